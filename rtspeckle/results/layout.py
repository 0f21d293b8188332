"""The files of a run folder, and the lock that keeps a folder to one run."""

import enum
import fcntl
import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.results.files import check_version

SUMMARY = "summary.json"
MAPS = "result.fits"
CONTRAST = "contrast.ecsv"
CONTRAST_CSV = "contrast.csv"
CANDIDATES = "candidates.ecsv"
FRAMES = "frames.ecsv"
PROCESSES = "processes.json"
CONFIG = "config.toml"
LOG = "run.log"
CHECKPOINT = "checkpoint.npz"
RESULT = "result.npz"
STATUS = "status.npz"
ADDRESS = "address.json"
JOURNAL = "frames.journal"
WAVEFRONTS = "wavefronts.fits"
WAVEFRONT_JOURNAL = "wavefronts.journal"
RECORD = "record"
NEXT_RECORDS = "record.next"
SPOOL = "spool"
TARGETS = "targets"
NIGHT = "targets.json"
LOCK = ".lock"
FAILED_LOG = "failed.log"
REPLACED = ".replaced"
"""Holds the earlier run while the one that is to replace it goes."""
_MOVING = ".moving"
"""The same folder while files move in or out, when none beside it is the new run's."""

RESULT_FILES = (MAPS, CONTRAST, CONTRAST_CSV, CANDIDATES, FRAMES, RESULT, "report.html", "plots")
"""What a finished accumulation leaves, beside its summary and checkpoint."""
ACCUMULATION_FILES = (
    *RESULT_FILES,
    *(WAVEFRONTS, WAVEFRONT_JOURNAL, RECORD, JOURNAL, SUMMARY, CHECKPOINT),
)
_RUN_FILES = (
    *ACCUMULATION_FILES,
    *(PROCESSES, CONFIG, LOG, FAILED_LOG, STATUS, ADDRESS, NIGHT, NEXT_RECORDS, SPOOL, TARGETS),
)
_LOCK_WAIT_S = 3.0  # The children of a run that was just killed need a moment to exit.


@contextmanager
def claim(folder: Path, resume: bool = False, overwrite: bool = False) -> Iterator[None]:
    """Hold a folder for one run.

    With `overwrite` an earlier run is only set aside. It comes back if the new one fails before it
    has used a frame.
    """
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite, not both")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; --out takes a folder")
    is_run = (folder / LOCK).exists() or (folder / CHECKPOINT).exists()
    if resume and not is_run:
        raise InputError(f"{folder} holds no run to resume; give that run's folder with --out")
    if not is_run and folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} holds other files; give a new or empty folder with --out")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / LOCK).open("ab") as lock:
        deadline = time.monotonic() + _LOCK_WAIT_S
        while not _take(lock.fileno(), fcntl.LOCK_EX):
            if time.monotonic() > deadline:
                raise InputError(f"{folder} is in use by another run")
            time.sleep(0.05)
        _move_back(folder)
        if not resume:
            _keep_the_better_run(folder)  # After a run that was killed.
            _make_room(folder, overwrite)
        try:
            yield
        except RtspeckleError as error:
            if _keep_the_better_run(folder, keep_log=not isinstance(error, InputError)):
                cause = str(error).replace(f"/{LOG}", f"/{FAILED_LOG}").rstrip(".")
                raise type(error)(f"{cause}. The earlier run in {folder} is kept.") from error
            raise
        except BaseException:
            _keep_the_better_run(folder)
            raise
        shutil.rmtree(folder / REPLACED, ignore_errors=True)


def is_claimed(folder: Path) -> bool:
    """Whether a run holds the folder now."""
    try:
        with (folder / LOCK).open("rb") as lock:
            return not _take(lock.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False


def read_addresses(folder: Path) -> dict[str, str]:
    """Where the folder's run listens: `local`, and `network` if it has such an address."""
    try:
        fields = json.loads((folder / ADDRESS).read_bytes())
    except (OSError, ValueError):
        return {}
    check_version(fields, folder / ADDRESS)
    return {name: fields[name] for name in ("local", "network") if name in fields}


def holds_frames(folder: Path) -> bool:
    """Whether a run has left anything here that it would hurt to lose."""
    progress = _progress(folder)
    return (folder / CHECKPOINT).exists() if progress is None else progress > _Progress.NO_FRAMES


def holds_spool(folder: Path) -> bool:
    """Whether frames wait there to be fitted."""
    return any(folder.glob(f"{SPOOL}/*/*"))


def remove(folder: Path, names: tuple[str, ...] = _RUN_FILES) -> None:
    """Remove a run's own files, and no others."""
    for name in names:
        if (folder / name).is_dir():
            shutil.rmtree(folder / name)
        else:
            (folder / name).unlink(missing_ok=True)
        (folder / f".{name}.partial").unlink(missing_ok=True)


class _Progress(enum.IntEnum):
    NO_FRAMES = enum.auto()
    ALL_REJECTED = enum.auto()
    GATHERED = enum.auto()


def _progress(folder: Path) -> _Progress | None:
    """How far the folder's run came; None if it has no summary that can be read."""
    if (folder / TARGETS).exists() or _holds_records(folder) or holds_spool(folder):
        return _Progress.GATHERED
    try:
        frames = json.loads((folder / SUMMARY).read_bytes())["frames"]
        if frames["used"]:
            return _Progress.GATHERED
        return _Progress.ALL_REJECTED if frames["rejected"] else _Progress.NO_FRAMES
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _holds_records(folder: Path) -> bool:
    patterns = (f"{RECORD}/*", f"{TARGETS}/*/{RECORD}/*", f"{NEXT_RECORDS}/**/*")
    return any(path.is_file() for pattern in patterns for path in folder.glob(pattern))


def _make_room(folder: Path, overwrite: bool) -> None:
    if _holds_records(folder):
        raise InputError(
            f"{folder} holds recorded frames, which are never overwritten; give another --out, "
            "or continue the run with --resume"
        )
    if not holds_frames(folder):
        # The configuration may be the user's only copy, so it stays until the run writes its own.
        remove(folder, tuple(name for name in _RUN_FILES if name != CONFIG))
        return
    if not overwrite:
        raise InputError(
            f"{folder} already holds a run; give another --out, continue it with --resume, or "
            "replace it with --overwrite"
        )
    (folder / _MOVING).mkdir()
    for name in _RUN_FILES:
        if os.path.lexists(folder / name):
            (folder / name).rename(folder / _MOVING / name)
    (folder / _MOVING).rename(folder / REPLACED)


def _keep_the_better_run(folder: Path, keep_log: bool = False) -> bool:
    """Remove the run that was set aside, or else put it back and return True."""
    earlier = folder / REPLACED
    if not earlier.exists():
        return False
    if (_progress(folder) or _Progress.NO_FRAMES) >= (_progress(earlier) or _Progress.GATHERED):
        shutil.rmtree(earlier)
        return False
    if keep_log and (folder / LOG).exists():
        (folder / LOG).replace(earlier / FAILED_LOG)
    remove(folder)
    earlier.rename(folder / _MOVING)
    _move_back(folder)
    return True


def _move_back(folder: Path) -> None:
    if (folder / _MOVING).exists():
        for path in list((folder / _MOVING).iterdir()):
            path.rename(folder / path.name)
        (folder / _MOVING).rmdir()


def _take(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True

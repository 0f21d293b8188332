"""The status as the run folder keeps it, for monitors that get no answer."""

import contextlib
import dataclasses
import time
from pathlib import Path

from rtspeckle.detection.result import Event
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results import layout
from rtspeckle.results.files import read_tree, write_json, write_tree
from rtspeckle.stream.wire.status import ENDED_STATES, Counts, Status


def write_status(folder: Path, status: Status) -> None:
    """Store the status."""
    write_tree(folder / layout.STATUS, {"status": to_plain(status)}, durable=False)


def read_status(folder: Path) -> Status:
    """The last status that was stored."""
    path = folder / layout.STATUS
    try:
        if path.exists():
            return from_plain(Status, read_tree(path)["status"])
        if (folder / layout.SUMMARY).exists():
            return _from_results(folder)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{folder} holds a damaged status or summary: {error}") from error
    return Status("starting", time_s=time.time())


def mark_failed(folder: Path, reason: str) -> None:
    """Note a failure that the accumulator could not, as far as the disk allows."""
    from rtspeckle.results.folder import read_run

    with contextlib.suppress(RtspeckleError):
        status = read_status(folder)
        if not status.ended:
            write_status(folder, dataclasses.replace(status, state="failed", detail=reason))
            summary = read_run(folder).summary
            if status.state != "starting" and summary["state"] not in ENDED_STATES:
                write_json(folder / layout.SUMMARY, summary | {"state": "failed", "detail": reason})


def _from_results(folder: Path) -> Status:
    """For a folder that no stream of frames wrote, such as a merged one."""
    from rtspeckle.results.folder import read_run  # A monitor starts faster without these.
    from rtspeckle.stream.accumulator.gauges import findings

    run = read_run(folder)
    names = ("state", "detail", "target", "elapsed_s", "rejected_reasons", "dropped_reasons")
    return Status(
        **{name: run.summary[name] for name in names},
        time_s=(folder / layout.SUMMARY).stat().st_mtime,
        simulated=run.summary.get("simulated", False),
        frames=from_plain(Counts, run.summary["frames"]),
        findings=findings(run.result, run.config),
        warnings=tuple(run.summary["warnings"]),
        events=from_plain(tuple[Event, ...], run.summary.get("events", ())),
        star_px=tuple((run.summary.get("star") or {}).values()),
        saturated_share=run.summary.get("saturated_share"),
    )

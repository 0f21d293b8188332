"""A place for compiled kernels and font lists where the install and the home are read-only."""

import atexit
import contextlib
import os
import stat
import sys
from pathlib import Path


def provide_caches() -> None:
    """Point numba and matplotlib to a temporary folder, if they would find none to write to.

    numba tries NUMBA_CACHE_DIR, the kernel's own folder and the user's cache. This must run before
    a kernel is defined. Child processes inherit its choice.
    """
    with contextlib.suppress(OSError):  # With no room there either, kernels are compiled each time.
        _provide_caches()


def _provide_caches() -> None:
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 (Path raises for an unknown user)
    cache, settings = (
        Path(os.environ.get(f"XDG_{kind.upper()}_HOME") or home / f".{kind}")
        for kind in ("cache", "config")
    )
    if sys.platform == "darwin":
        cache = home / "Library" / "Caches"
    beside_kernels = Path(__file__).with_name("__pycache__")
    tried = (os.environ.get("NUMBA_CACHE_DIR"), beside_kernels, cache / "numba")
    if not any(_can_write(Path(folder)) for folder in tried if folder):
        os.environ["NUMBA_CACHE_DIR"] = str(_temporary_folder() / "numba")
        if "numba" in sys.modules:
            sys.modules["numba"].core.config.reload_config()
    if not all(_can_write(folder / "matplotlib") for folder in (cache, settings)):
        os.environ.setdefault("MPLCONFIGDIR", str(_temporary_folder() / "matplotlib"))


def _can_write(folder: Path) -> bool:
    """Whether the folder can be written to, or made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def _temporary_folder() -> Path:
    """The same from run to run, unless others can write to it: numba executes what it finds."""
    import shutil  # These two are slow to import, and come before Ctrl-C can be caught.
    import tempfile

    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"rtspeckle-cache-{os.getuid()}"
        if not os.path.lexists(folder):
            folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        is_own = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
        if is_own and not status.st_mode & 0o077:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="rtspeckle-cache-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder

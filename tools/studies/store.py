"""A folder of finished jobs, so that a command that was stopped goes on where it was."""

import functools
import hashlib
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtspeckle.results.files import replacing

ROOT = Path(__file__).parents[2]
SOURCES = (
    "rtspeckle/**/*.py",
    "bench_sim/*.py",
    "configs/*.toml",
    "tools/recorders/*.py",
    "tools/checks/*.py",
)


@functools.cache
def code_digest() -> str:
    """Of the product, the simulators and their configurations."""
    files = (path for pattern in SOURCES for path in sorted(ROOT.glob(pattern)))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


@dataclass(frozen=True, eq=False)
class Job:
    """A call of a module's function. Its arguments' `repr` must tell all that they hold."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    @functools.cached_property
    def name(self) -> str:
        call = repr((self.function.__module__, self.arguments))
        return f"{self.function.__name__}-{hashlib.sha256(call.encode()).hexdigest()[:12]}"

    @property
    def code(self) -> str:
        """Changes with `code_digest`, and with the function's own module."""
        return code_digest() + _module_digest(self.function.__module__)


@dataclass(frozen=True)
class Finished:
    """What a job returned, the CPU time that it took, and the `Job.code` that made it."""

    value: Any
    seconds: float
    code: str


class Store:
    """Work that other code made is not used, unless `keep_outdated` is set."""

    def __init__(self, folder: Path, keep_outdated: bool = False) -> None:
        self._folder, self._keep_outdated = folder / "work", keep_outdated
        self._folder.mkdir(parents=True, exist_ok=True)

    def read(self, job: Job) -> Finished | None:
        path = self._folder / f"{job.name}.pickle"
        if not path.exists():
            return None
        with path.open("rb") as file:
            # The code comes first, as other code's classes may no longer load.
            is_usable = pickle.load(file) == job.code or self._keep_outdated
            return pickle.load(file) if is_usable else None

    def write(self, job: Job, finished: Finished) -> None:
        with replacing(self._folder / f"{job.name}.pickle", durable=False) as file:
            pickle.dump(finished.code, file)
            pickle.dump(finished, file)


@functools.cache
def _module_digest(name: str) -> str:
    path = getattr(sys.modules[name], "__file__", None)
    return hashlib.sha256(Path(path).read_bytes() if path else b"").hexdigest()

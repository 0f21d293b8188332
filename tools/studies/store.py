"""A folder of finished pieces of work, so that a study that was stopped goes on where it was."""

import functools
import hashlib
import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import bench_sim
import rtspeckle
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results.files import read_tree, write_tree

T = TypeVar("T")
NUMERICS = (
    "optics",
    "sensor",
    "air",
    "retrieval",
    "detection",
    "instrument",
    "frame",
    "learning",
    "interferometry",
    "pipeline",
)


@functools.cache
def code_digest() -> str:
    """Of the numerics and the simulator."""
    folders = [Path(rtspeckle.__file__).parent / name for name in NUMERICS]
    files = (sorted(folder.glob("*.py")) for folder in [*folders, Path(bench_sim.__file__).parent])
    return hashlib.sha256(b"".join(f.read_bytes() for group in files for f in group)).hexdigest()


@dataclass(frozen=True)
class Entry:
    """One piece of work, named after everything that it depends on but the code."""

    store: "Store"
    path: Path

    def read(self, kind: type[T]) -> T | None:
        if not self.path.exists() or (self.store.again and self.path not in self.store.seconds):
            return None
        tree = read_tree(self.path)
        self.store.seconds[self.path] = tree["seconds"]
        if tree["code"] != self.store.code:
            self.store.outdated.add(self.path)
        return from_plain(kind, tree["value"])

    def write(self, value: Any, seconds: float) -> None:
        """`seconds` of CPU were spent since it was last read or written."""
        total = self.store.seconds[self.path] = self.store.seconds.get(self.path, 0.0) + seconds
        code = "mixed" if self.path in self.store.outdated else self.store.code
        write_tree(self.path, {"code": code, "seconds": total, "value": to_plain(value)})
        print(f"{self.path.stem}: {total:.0f} s", file=sys.stderr, flush=True)


class Store:
    """With `again`, what earlier commands left is replaced."""

    def __init__(self, folder: Path, again: bool = False) -> None:
        self.folder, self.again, self.code = folder, again, code_digest()
        self.seconds: dict[Path, float] = {}
        """The CPU time of each entry that was read or written."""
        self.outdated: set[Path] = set()
        """Those of them that other code made."""
        (folder / "work").mkdir(parents=True, exist_ok=True)

    def entry(self, name: str, inputs: Any) -> Entry:
        digest = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:12]
        return Entry(self, self.folder / "work" / f"{name}-{digest}.npz")

    def keep(self, name: str, inputs: Any, kind: type[T], work: Callable[[], T]) -> T:
        """The dataclass that `work` returns, from the folder if it is there."""
        entry = self.entry(name, inputs)
        if (value := entry.read(kind)) is None:
            started = time.process_time()
            value = work()
            entry.write(value, time.process_time() - started)
        return value

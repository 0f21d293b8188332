"""The account of every frame: counted once, and written to frames.ecsv in the order of the ids."""

import functools
import math
import os
import shutil
from collections import Counter
from pathlib import Path
from typing import Any

from rtspeckle.errors import InputError
from rtspeckle.results import layout
from rtspeckle.results.files import FORMAT_VERSION, replacing, writing
from rtspeckle.text import printable

COLUMNS = {
    "id": "datatype: int64, description: The frame's number in the run",
    "time_s": "unit: s, datatype: float64, description: Unix time of the exposure",
    "outcome": "datatype: string, description: Used or rejected or dropped",
    "reason": "datatype: string, description: Why the frame was not used",
    "flux_e": "unit: electron, datatype: float64, description: The star's flux",
    "r0_m": "unit: m, datatype: float64, description: The seeing as the Fried parameter",
    "goodness": "datatype: float64, description: Goodness of fit; near 1 for a good one",
    "evaluations": "datatype: int64, description: Evaluations of the cost",
    "seconds": "unit: s, datatype: float64, description: The worker's time",
    "digest": "datatype: int64, description: Checksum of the science image; 0 if none",
}
HEADER = (
    "# %ECSV 1.0\n# ---\n# datatype:\n"
    + "".join(f"# - {{name: {name}, {text}}}\n" for name, text in COLUMNS.items())
    + f"# meta: {{format_version: {FORMAT_VERSION}}}\n# schema: astropy-2.0\n"
    + " ".join(COLUMNS)
    + "\n"
)


class Ledger:
    """Counts and rows. Rows go to a journal on disk as soon as all earlier frames are settled."""

    def __init__(self, folder: Path, tree: dict[str, Any] | None = None) -> None:
        """A new ledger, or the one that `to_plain` described: later rows are then cut off."""
        tree = tree or {}
        self.received: int = tree.get("received", 0)
        self.watermark: int = tree.get("watermark", 0)
        """All frames below this id are settled."""
        self.used: int = tree.get("used", 0)
        self.rejected = Counter[str](tree.get("rejected", {}))
        self.dropped = Counter[str](tree.get("dropped", {}))
        self._early: dict[int, str] = dict(tree.get("early", ()))
        self._folder, self._path = folder, folder / layout.JOURNAL
        self._rows = [] if tree else [HEADER]
        self._bytes: int = tree.get("journal_bytes", 0)
        self._has_digests: bool = tree.get("has_digests", not tree)
        """False in a table that an older release began."""
        self._reopen()

    def is_settled(self, frame_id: int) -> bool:
        """Whether the frame has been counted."""
        return frame_id < self.watermark or frame_id in self._early

    def settled_early(self) -> list[int]:
        """The settled ids above the watermark."""
        return list(self._early)

    def settle(
        self,
        id: int,
        time_s: float | None,
        outcome: str,
        reason: str,
        flux_e: float = math.nan,
        r0_m: float = math.nan,
        goodness: float = math.nan,
        evaluations: int = 0,
        seconds: float = math.nan,
        digest: int = 0,
    ) -> None:
        """Count a frame that is not yet settled. The arguments are the table's columns."""
        if outcome == "used":
            self.used += 1
        else:
            (self.rejected if outcome == "rejected" else self.dropped)[reason] += 1
        self._early[id] = (
            f"{id} {math.nan if time_s is None else time_s:.6f} {outcome} {_quoted(reason)} "
            f"{flux_e:.6g} {r0_m:.5g} {goodness:.5g} {evaluations:.0f} {seconds:.4g}"
            + (f" {digest}\n" if self._has_digests else "\n")
        )
        self.received = max(self.received, id + 1)
        while self.watermark in self._early:
            self._rows.append(self._early.pop(self.watermark))
            self.watermark += 1
        if len(self._rows) >= 4096:
            self._flush()

    def counts(self) -> dict[str, int]:
        """The `frames` of summary.json."""
        return {
            "received": self.received,
            "used": self.used,
            "rejected": self.rejected.total(),
            "dropped": self.dropped.total(),
        }

    def to_plain(self) -> dict[str, Any]:
        """The state for a checkpoint, which is valid once `sync` has followed."""
        self._flush()
        return {
            "received": self.received,
            "watermark": self.watermark,
            "used": self.used,
            "rejected": dict(self.rejected),
            "dropped": dict(self.dropped),
            "early": list(self._early.items()),
            "journal_bytes": self._bytes,
            "has_digests": self._has_digests,
        }

    def sync(self) -> None:
        """Wait until the journal is on the disk. Another thread may call this."""
        with writing(self._path), self._path.open("ab") as file:
            os.fsync(file.fileno())

    def publish(self) -> None:
        """Turn the journal into frames.ecsv. No frame can be settled afterwards."""
        self._flush()
        self.sync()
        with writing(self._path):
            self._path.replace(self._folder / layout.FRAMES)

    def _flush(self) -> None:
        text = "".join(self._rows).encode()
        with writing(self._path), self._path.open("ab") as file:
            file.truncate(self._bytes)  # An earlier write may have broken off.
            file.write(text)
        self._rows.clear()
        self._bytes += len(text)

    def _reopen(self) -> None:
        table = self._folder / layout.FRAMES
        if self._bytes and not self._path.exists() and table.exists():
            with table.open("rb") as rows, replacing(self._path) as journal:
                shutil.copyfileobj(rows, journal)
        if self._bytes and (not self._path.exists() or self._path.stat().st_size < self._bytes):
            raise InputError(f"{self._path} is missing or shorter than the checkpoint says")
        with writing(self._path), self._path.open("ab") as file:
            file.truncate(self._bytes)


@functools.lru_cache(maxsize=256)
def _quoted(text: str) -> str:
    return '"' + printable(text).replace('"', '""') + '"'

"""Which frames a run has counted, so that a merge counts none twice."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.plain import from_plain
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import Checkpoint
from rtspeckle.results.folder import RunFolder

if TYPE_CHECKING:
    from astropy.table import Table

MERGED_FROM = "merged_from"
"""The key of summary.json under which a merged run lists its origins."""
_RECORDING = "the science recording"
_STREAK = 8
"""Frames in a row. The seeing of so many, to five digits each, does not recur by chance."""


@dataclass(frozen=True)
class Origin:
    """A run that was not itself merged. It took frames first to end - 1 of its source."""

    folder: str
    run_id: str
    source: str
    """A recording's digest, a simulation's seed, or else the id of the live run."""
    first: int
    end: int

    def shared_with(self, other: "Origin") -> str:
        """What both have counted, as a phrase; empty if nothing."""
        if self.run_id == other.run_id:
            return f"the same run ({Path(self.folder).name})"
        first, end = max(self.first, other.first), min(self.end, other.end)
        if self.source == other.source and first < end:
            return f"frames {first} to {end - 1} of {self.source}"
        return ""


def origins_of(run: RunFolder, checkpoint: Checkpoint) -> list[Origin]:
    """The run itself, or all that were merged into it."""
    if MERGED_FROM in run.summary:
        try:
            return [from_plain(Origin, entry) for entry in run.summary[MERGED_FROM]]
        except (TypeError, ValueError) as error:
            raise InputError(f"{run.path / layout.SUMMARY} is damaged: {error}") from error
    config, first, end = run.config, 0, checkpoint.ledger["received"]
    source = f"run {checkpoint.run_id}"
    if _RECORDING in checkpoint.fingerprint:
        source = f"recording {checkpoint.fingerprint[_RECORDING][:16]}"
        first, *stated_end = list(config.source.range or (0,))
        end = min([first + end + run.summary["unpaired"], *stated_end])
    elif config.source.kind == "simulated":
        source = f"the simulation with seed {config.simulation.seed}"
    return [Origin(str(run.path.absolute()), checkpoint.run_id, source, first, end)]


def share_frames(one: "Table", other: "Table") -> bool:
    """Whether two tables show the same exposures, as a live run and a replay of its record do.

    Exposures are the same when their times and their fluxes agree, or when the sensor, which has no
    memory, measured the same seeing for a streak of them.
    """
    (times, fluxes, seeing), (other_times, other_fluxes, other_seeing) = (
        [np.asarray(table[name], float) for name in ("time_s", "flux_e", "r0_m")]
        for table in (one, other)
    )
    _, here, there = np.intersect1d(times, other_times, return_indices=True)
    alike = np.isclose(fluxes[here], other_fluxes[there], rtol=0.01)
    alike &= np.isclose(seeing[here], other_seeing[there], rtol=1e-3, atol=0, equal_nan=True)
    judged = np.isfinite(fluxes[here] + other_fluxes[there]).sum()
    # A coarse clock gives several frames one time, and so cannot tell them apart.
    alike &= all(
        len(np.unique(each, equal_nan=False)) == len(each) for each in (times, other_times)
    )
    return bool(alike.sum() > judged / 2 or np.isin(_streaks(seeing), _streaks(other_seeing)).any())


def _streaks(seeing: Array) -> Array:
    """A hash of each streak of measured values in which the value always changes."""
    values = seeing[np.isfinite(seeing)]
    # Without turbulence the sensor gives one value for every frame, which tells nothing.
    values = values[np.diff(values, prepend=np.nan) != 0]
    bits, count = np.rint(values * 1e9).astype(np.uint64), max(len(values) - _STREAK + 1, 0)
    hashes = np.zeros(count, np.uint64)
    for lag in range(_STREAK):
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + bits[lag : lag + count]
    return hashes

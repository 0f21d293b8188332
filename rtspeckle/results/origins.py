"""Which frames a run has counted, so that a merge counts none twice."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.pipeline.repeats import SHORT_DIGESTS
from rtspeckle.plain import from_plain
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import Checkpoint
from rtspeckle.results.folder import RunFolder
from rtspeckle.sources.subjects import NAME_KEYS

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
    subject: dict[str, str] = field(default_factory=dict)
    """The OBJECT and FILTER of a recording whose headers state them."""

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
    subject = {key: name for key, name in checkpoint.fingerprint.items() if key in NAME_KEYS}
    return [Origin(str(run.path.absolute()), checkpoint.run_id, source, first, end, subject)]


def count_shared_images(one: Array, other: Array) -> int:
    """How many science images two runs' digests have in common, whatever file held them.

    Release 0.2.0 kept short digests of its latest frames. Those agree by chance, so against them
    only two images in a row count.
    """
    one, other = one[one > 0], other[other > 0]
    shared = len(np.intersect1d(one[one > SHORT_DIGESTS], other[other > SHORT_DIGESTS]))
    if shared or not any((each <= SHORT_DIGESTS).any() for each in (one, other)):
        return shared
    pairs = len(np.intersect1d(_checksum_pairs(one), _checksum_pairs(other)))
    return pairs and pairs + 1


def _checksum_pairs(digests: Array) -> Array:
    checksums = ((digests - (digests <= SHORT_DIGESTS)) % SHORT_DIGESTS).astype(np.uint64)
    return checksums[:-1] * np.uint64(SHORT_DIGESTS) + checksums[1:]


def share_frames(one: Array, other: Array) -> bool:
    """Whether two arrays of `rows.EXPOSURE` show the same exposures, even if cropped otherwise.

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

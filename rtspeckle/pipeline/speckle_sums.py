"""The sums of the statistics that need no confirmed wavefront."""

from dataclasses import dataclass, field

from rtspeckle.detection.bootstrap import BiasSums
from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.significance import Significance
from rtspeckle.detection.sums import Sums
from rtspeckle.detection.throughput import ThroughputSums
from rtspeckle.frame.speckles import Score, SpeckleScores
from rtspeckle.frames import Array
from rtspeckle.interferometry.answer import LEAST_FRAMES
from rtspeckle.interferometry.sums import SpeckleSums

MOST_THROUGHPUT_ERROR = 0.3
"""A statistic whose response to a companion is known less well can give no limit."""


@dataclass
class ScoreSums:
    """One statistic's sums, with what its injections gave back."""

    sums: Sums = field(default_factory=Sums)
    throughput: ThroughputSums = field(default_factory=ThroughputSums)

    def add(self, grid: OffsetGrid, score: Score | None) -> None:
        if score is not None:
            self.sums.add(score.maps)
            if score.recovery is not None:
                self.throughput.add(grid, score.recovery)

    def merge(self, later: "ScoreSums") -> None:
        self.sums.merge(later.sums)
        self.throughput.merge(later.throughput)

    def significance(
        self,
        grid: OffsetGrid,
        threshold_snr: float,
        tail: float = 1.0,
        static_ratio: Array | float = 0.0,
    ) -> Significance | None:
        """None while there are too few frames to measure the noise or the throughput."""
        if self.sums.frames < LEAST_FRAMES:
            return None
        throughput = self.throughput.result(grid, self.sums.frames, sensed=True)
        if throughput is None or throughput.relative_error > MOST_THROUGHPUT_ERROR:
            return None
        return Significance(
            grid, self.sums, BiasSums(), throughput, None, threshold_snr, tail, static_ratio
        )


@dataclass
class SpeckleTotals:
    """All that the frames have given without a confirmed wavefront."""

    spectrum: SpeckleSums = field(default_factory=SpeckleSums, metadata={"key": "sums"})
    used: dict[str, int] = field(default_factory=dict)
    """The frames that were used without a confirmed wavefront, by the fit's reason."""
    weighted: ScoreSums = field(default_factory=ScoreSums)
    unconfirmed: ScoreSums = field(default_factory=ScoreSums)
    beside_fit: int = 0
    """The frames that are in these sums, and in those of the confirmed fit too."""
    photons: float = 0.0
    """Of the frames that `used` counts."""

    @property
    def frames_used(self) -> int:
        return sum(self.used.values())

    def add(self, grid: OffsetGrid, scores: SpeckleScores, reason: str) -> None:
        """`reason` says why the frame has no confirmed fit, and is empty if it has one."""
        self.weighted.add(grid, scores.weighted)
        self.unconfirmed.add(grid, scores.unconfirmed)
        if scores.correlations is not None:
            self.spectrum.add(scores.correlations)
        if reason:
            self.photons = self.total_photons() + scores.flux_e
            self.used[reason] = self.used.get(reason, 0) + 1
        else:
            self.beside_fit += 1

    def total_photons(self) -> float:
        """Sums of 0.2.0 have `photons` in the power spectrum alone."""
        return self.photons or (
            self.spectrum.total().flux if self.used and self.spectrum.blocks else 0.0
        )

    def merge(self, later: "SpeckleTotals") -> None:
        self.photons = self.total_photons() + later.total_photons()
        self.spectrum.merge(later.spectrum)
        self.weighted.merge(later.weighted)
        self.unconfirmed.merge(later.unconfirmed)
        self.beside_fit += later.beside_fit
        for reason, count in later.used.items():
            self.used[reason] = self.used.get(reason, 0) + count

"""Slow learning during a run, from what a share of the frames report."""

from dataclasses import dataclass, field, replace

import numpy as np

from rtspeckle.air.winds import LaggedSpectra
from rtspeckle.frame.evidence import Evidence
from rtspeckle.frame.sensitivity import Equations
from rtspeckle.frame.sky_evidence import SkyEvidence
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Conditions, Learned
from rtspeckle.instrument.stated import Instrument
from rtspeckle.instrument.tolerances import alignment_spread, bounded, optics_spread
from rtspeckle.learning.flat import FlatSums
from rtspeckle.learning.readout import ReadoutSums
from rtspeckle.learning.sky_updates import flow_from, follow_sky
from rtspeckle.learning.static_phase import smooth_static

MEMORY = 0.7
"""The weight that earlier evidence keeps at each update."""
ENOUGH_FRAMES = 6


@dataclass
class EvidenceSums:
    """Sums of frames' evidence, in which the older fades."""

    static_frames: float = 0.0
    static_sum: Array | None = None
    probed_frames: float = 0.0
    alignment: Equations | None = None
    optics: Equations | None = None
    recent: list[list[float]] = field(default_factory=list)
    """Since the last update: the star's x and y, then the conditions."""
    sky: list[SkyEvidence] = field(default_factory=list)
    """Since the last update."""
    lagged: LaggedSpectra | None = None
    lagged_pairs: float = 0.0
    """Of consecutive frames, since the winds were last estimated."""
    readout: ReadoutSums = field(default_factory=ReadoutSums)
    flat: FlatSums = field(default_factory=FlatSums)

    def add(self, evidence: Evidence) -> None:
        if self.static_sum is None or self.static_sum.shape != evidence.static_phase_rad.shape:
            self.static_frames, self.static_sum = 0.0, np.zeros(evidence.static_phase_rad.shape)
        self.static_frames += 1
        self.static_sum += evidence.static_phase_rad
        self.recent.append([*evidence.star_px, *vars(evidence.conditions).values()])
        self.readout.add(evidence.readout)
        if evidence.flat is not None:
            self.flat.add(evidence.flat)
        if evidence.sky is not None:
            self.sky.append(evidence.sky)
        if (lagged := evidence.lagged) is not None:
            is_alike = self.lagged and self.lagged.products.shape == lagged.products.shape
            self.lagged = self.lagged + lagged if self.lagged and is_alike else lagged
            self.lagged_pairs += float(lagged.pairs[1])
        if evidence.alignment is not None and evidence.optics is not None:
            self.probed_frames += 1
            self.alignment = (
                evidence.alignment + self.alignment if self.alignment else evidence.alignment
            )
            self.optics = evidence.optics + self.optics if self.optics else evidence.optics

    def update(self, instrument: Instrument, learned: Learned) -> Learned:
        """`learned`, updated in each part for which there is enough evidence."""
        if len(self.recent) >= 3:
            x, y, *conditions = np.median(self.recent, axis=0).tolist()
            learned = replace(learned, star_px=(x, y), conditions=Conditions(*conditions))
            self.recent = []
        if self.lagged and self.lagged_pairs >= ENOUGH_FRAMES and learned.sky.flow:
            flow = flow_from(Bench(instrument, learned), self.lagged) or learned.sky.flow
            learned = replace(learned, sky=replace(learned.sky, flow=flow))
            self.lagged, self.lagged_pairs = self.lagged.scaled(MEMORY), 0.0
        if len(self.sky) >= 3:
            learned, self.sky = follow_sky(instrument, learned, self.sky), []
        learned = self.readout.update(instrument, learned)
        flat = self.flat.flat(instrument.resolution_px, learned.flat is not None)
        learned = replace(learned, flat=flat)
        self.flat.fade(MEMORY)
        fitting = (
            self.static_sum is not None and self.static_sum.shape == learned.static_phase_rad.shape
        )
        if self.static_sum is not None and fitting and self.static_frames >= ENOUGH_FRAMES:
            static = smooth_static(
                instrument, self.static_sum / self.static_frames, self.static_frames
            )
            learned = replace(learned, static_phase_rad=static)
            self.static_frames *= MEMORY
            self.static_sum *= MEMORY
        if self.alignment and self.optics and self.probed_frames >= ENOUGH_FRAMES:
            values = self.alignment.solve(learned.alignment.vector(), alignment_spread(instrument))
            optics = self.optics.solve(learned.optics.vector(), optics_spread(instrument))
            alignment = learned.alignment.with_vector(values)
            learned = replace(learned, alignment=alignment, optics=bounded(instrument, optics))
            self.probed_frames *= MEMORY
            self.alignment, self.optics = self.alignment.scaled(MEMORY), self.optics.scaled(MEMORY)
        return learned

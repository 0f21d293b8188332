"""Slow learning during a run, from what a share of the frames report."""

from dataclasses import dataclass, field, replace

import numpy as np

from rtspeckle.calibration.bench import Conditions, Learned
from rtspeckle.calibration.corrections import (
    Equations,
    OpticsProbe,
    alignment_equations,
    alignment_slopes,
    alignment_spread,
    bounded,
    optics_spread,
    smooth_static,
)
from rtspeckle.calibration.frame_model import FrameModel
from rtspeckle.calibration.instrument import Instrument
from rtspeckle.calibration.solve import Solution
from rtspeckle.frames import Array

MEMORY = 0.7
"""The weight that earlier lessons keep at each update."""
ENOUGH_FRAMES = 6


@dataclass(frozen=True)
class Lesson:
    """What one frame shows of the bench, whatever it was fitted with."""

    star_px: tuple[float, ...]
    static_phase_rad: Array
    conditions: Conditions
    alignment: Equations | None = None
    optics: Equations | None = None


def draw_lesson(model: FrameModel, solution: Solution, probe: OpticsProbe | None) -> Lesson:
    """With a probe, it includes the alignment and the optics, which cost a third of a fit."""
    sighting, fit, learned = solution.sighting, solution.fit, model.learned
    shift_px, residual = model.split_tilt(fit.phase - sighting.prior.centre)
    r0_m = learned.conditions.r0_m if sighting.sensed is None else sighting.sensed.r0_m
    noise = max(fit.background, 0) + float(np.median(sighting.exposure.variance[::8, ::8]))
    lesson = Lesson(
        tuple((sighting.star_px + shift_px).tolist()),
        learned.static_phase_rad + residual,
        Conditions(r0_m, fit.flux, noise, solution.goodness),
    )
    if probe is None:
        return lesson
    alignment = alignment_equations(model, alignment_slopes(model, sighting), residual)
    optics = probe.equations(sighting, fit, with_companions=False)
    return replace(lesson, alignment=alignment, optics=optics.scaled(1 / max(solution.goodness, 1)))


@dataclass
class Lessons:
    """Sums of lessons, in which the older ones fade."""

    static_frames: float = 0.0
    static_sum: Array | None = None
    probed_frames: float = 0.0
    alignment: Equations | None = None
    optics: Equations | None = None
    recent: list[list[float]] = field(default_factory=list)
    """Since the last update: the star's x and y, then the conditions."""

    def add(self, lesson: Lesson) -> None:
        if self.static_sum is None or self.static_sum.shape != lesson.static_phase_rad.shape:
            self.static_frames, self.static_sum = 0.0, np.zeros(lesson.static_phase_rad.shape)
        self.static_frames += 1
        self.static_sum += lesson.static_phase_rad
        self.recent.append([*lesson.star_px, *vars(lesson.conditions).values()])
        if lesson.alignment is not None and lesson.optics is not None:
            self.probed_frames += 1
            self.alignment = (
                lesson.alignment + self.alignment if self.alignment else lesson.alignment
            )
            self.optics = lesson.optics + self.optics if self.optics else lesson.optics

    def teach(self, instrument: Instrument, learned: Learned) -> Learned:
        """`learned`, updated in each part for which there are enough lessons."""
        if len(self.recent) >= 3:
            x, y, *conditions = np.median(self.recent, axis=0).tolist()
            learned = replace(learned, star_px=(x, y), conditions=Conditions(*conditions))
            self.recent = []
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

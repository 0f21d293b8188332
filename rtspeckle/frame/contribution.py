"""What a worker returns for a frame."""

import math
from dataclasses import dataclass, field

import numpy as np

from rtspeckle.detection.result import Example
from rtspeckle.detection.sums import Maps
from rtspeckle.detection.throughput import Recovery
from rtspeckle.frame.evidence import Evidence
from rtspeckle.frame.predict import place_in_frame
from rtspeckle.frame.records import Solution
from rtspeckle.frame.sighting import Sighting
from rtspeckle.frame.speckles import SpeckleScores
from rtspeckle.frame.wavefront import FittedPhase
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.retrieval.likelihood import weights_of


@dataclass(frozen=True)
class FrameRecord:
    """A frame's row in the run's table. Numbers are NaN where they are not known."""

    id: int
    time_s: float
    outcome: str
    """Either "used" or "rejected"."""
    reason: str = ""
    flux_e: float = math.nan
    r0_m: float = math.nan
    goodness: float = math.nan
    evaluations: int = 0
    seconds: float = math.nan
    star_x_px: float = math.nan
    star_y_px: float = math.nan
    saturated_share: float = math.nan
    """Of the pixels of the fitted window."""
    tracked: bool = False
    """Whether its wavefront was found without a sensor's image."""
    digest: int = 0
    """A checksum of the science image, by which a repeat is known; 0 if there is none."""
    shape: tuple[int, ...] = ()
    """That of the science image, where it is not the run's."""


@dataclass(frozen=True)
class Contribution:
    """A fitted frame has `maps`. A share of those has each of the next four parts."""

    record: FrameRecord
    maps: Maps | None = None
    bias_draw: Array | None = None
    recovery: Recovery | None = None
    evidence: Evidence | None = field(default=None, metadata={"key": "lesson"})
    example: Example | None = None
    speckles: SpeckleScores | None = None
    """Where speckle interferometry runs. With these, a frame that the fit rejected is used too."""
    wavefront: FittedPhase | None = None
    sighting: Sighting | None = None
    """These two come only if they are wanted."""

    @classmethod
    def rejected(cls, frame_id: int, time_s: float | None, reason: str) -> "Contribution":
        return cls(
            FrameRecord(frame_id, math.nan if time_s is None else time_s, "rejected", reason)
        )


def record_of(bench: Bench, solution: Solution, reason: str) -> FrameRecord:
    """The row of a fitted frame, which is rejected if there is a `reason`."""
    observation, instrument = solution.observation, bench.instrument
    frame = observation.prepared.frame
    x, y = place_in_frame(bench, observation, solution.fit.phase).tolist()
    (left, top), window = observation.origin_px, bench.learned.sampling.window_px
    raw = frame.science[max(top, 0) : top + window, max(left, 0) : left + window]
    return FrameRecord(
        id=frame.id,
        time_s=math.nan if frame.time_s is None else frame.time_s,
        outcome="rejected" if reason else "used",
        reason=reason,
        flux_e=solution.fit.flux * instrument.config.camera.excess_noise_factor**2,
        r0_m=observation.prepared.r0_m or math.nan,
        goodness=solution.goodness,
        evaluations=solution.evaluations,
        tracked=observation.prepared.tracked is not None,
        star_x_px=x,
        star_y_px=y,
        saturated_share=instrument.detector(frame.science.shape).saturated_share(
            raw, bench.learned.readout.levels
        ),
    )


def example_of(bench: Bench, solution: Solution) -> Example:
    """The frame beside its fit, for the console and the report."""
    exposure, expected = solution.observation.exposure, solution.fit.expected
    frame, sensor = solution.observation.prepared.frame, bench.instrument.sensor
    residual = (exposure.electrons - expected) * np.sqrt(weights_of(exposure, expected))
    spots = None if sensor is None or frame.wfs is None else np.array(frame.wfs)
    lenslets = None if sensor is None else sensor.lenslets_px
    return Example(frame.id, exposure.electrons.copy(), expected, residual, spots, lenslets)

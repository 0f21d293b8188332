"""What each step hands to the next."""

from dataclasses import dataclass

from rtspeckle.frames import Array, Frame
from rtspeckle.optics.scene import Scene
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.likelihood import Exposure
from rtspeckle.retrieval.prior import Prior
from rtspeckle.sensor.wavefront import Measurement


@dataclass(frozen=True)
class Tracked:
    """A wavefront found from the science frames alone."""

    phase: Array
    """On the pupil grid, with the static phase and without tilt."""
    star_px: Array
    """The star's (x, y) in the frame."""
    r0_m: float


@dataclass(frozen=True)
class Prepared:
    """A frame with what its sensor saw, if the bench has one."""

    frame: Frame
    sensed: Measurement | None
    tracked: Tracked | None = None
    problem: str = ""
    """Why there is no wavefront to start from, if there should be one."""

    @property
    def r0_m(self) -> float | None:
        measured = self.sensed or self.tracked
        return measured.r0_m if measured else None


@dataclass(frozen=True)
class Observation:
    """A frame cut to its window, with all that is known of it before the fit."""

    prepared: Prepared
    exposure: Exposure
    scene: Scene
    prior: Prior
    origin_px: Array
    """The (x, y) of the window's first pixel in the frame."""
    star_px: Array
    """What the prediction takes for `Learned.star_px`."""
    match: float = 1.0
    """The correlation of the predicted speckles with the measured ones, once they are compared."""


@dataclass(frozen=True)
class Solution:
    """A frame's fit."""

    observation: Observation
    """Without the pixels that the fit showed to be outliers."""
    fit: Fit
    goodness: float
    evaluations: int
    """Over all tries."""

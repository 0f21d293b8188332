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
    """(n, n), in radians. It includes the static phase, and has no tilt."""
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
    """The (x, y) in the frame at which a wavefront without tilt would put the star. It is this
    frame's value of `Learned.star_px`."""
    match: float = 1.0
    """The correlation of the predicted speckles with the measured ones, once they are compared."""


@dataclass(frozen=True)
class Solution:
    """A frame's fit."""

    observation: Observation
    """The observation, with the outliers that the fit revealed masked."""
    fit: Fit
    goodness: float
    """The reduced chi-square of the core, from `goodness_of_fit`."""
    evaluations: int
    """The evaluations of the cost, summed over all tries."""

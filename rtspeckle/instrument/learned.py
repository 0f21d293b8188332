"""What is known about the bench at one stage of a run."""

from dataclasses import dataclass, field, replace

import numpy as np

from rtspeckle.air.flow import Flow
from rtspeckle.frames import Array
from rtspeckle.instrument.departures import Departures
from rtspeckle.instrument.flat import LearnedFlat
from rtspeckle.instrument.readout import Readout
from rtspeckle.interferometry.weighted import SpeckleFilter
from rtspeckle.optics.pupil import ILLUMINATION_MODES
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Companion

HALF_LIGHT = 0.5
"""The radius that holds half of a short exposure's light, in lambda / r0."""
RIVAL_SHARE = 0.35
"""Companions with this much of the light cannot be taken out of a frame."""


@dataclass(frozen=True)
class Optics:
    """The camera's and the pupil's true values, which the configuration states roughly."""

    pixel_scale_mas: float
    blur_variance_px2: float
    obscuration: float
    spider_width_m: float
    spider_angle_deg: float
    illumination: tuple[float, ...] = (0.0,) * ILLUMINATION_MODES

    def vector(self) -> Array:
        shape = (self.obscuration, self.spider_width_m, self.spider_angle_deg)
        return np.array([self.pixel_scale_mas, self.blur_variance_px2, *shape, *self.illumination])

    def blurred(self, variance_px2: float) -> "Optics":
        return replace(self, blur_variance_px2=variance_px2)

    @classmethod
    def from_vector(cls, vector: Array) -> "Optics":
        scale, blur, obscuration, width, angle, *illumination = vector.tolist()
        return cls(scale, blur, obscuration, width, angle, tuple(illumination))


@dataclass(frozen=True)
class Alignment:
    """How the sensor's phase s, as configured, maps onto the camera's pupil:

        phase(p) = gain s(magnification R(turn_deg) M p + offset)

    for a point p of the pupil in metres, where M negates y if `mirrored`.
    """

    gain: float = 1.0
    turn_deg: float = 0.0
    magnification: float = 1.0
    offset_x_m: float = 0.0
    offset_y_m: float = 0.0
    mirrored: bool = False

    def vector(self) -> Array:
        offset = (self.offset_x_m, self.offset_y_m)
        return np.array([self.gain, self.turn_deg, self.magnification, *offset])

    def with_vector(self, vector: Array) -> "Alignment":
        gain, turn, magnification, offset_x, offset_y = vector.tolist()
        return Alignment(gain, turn, magnification, offset_x, offset_y, self.mirrored)


@dataclass(frozen=True)
class Conditions:
    """The typical frame."""

    r0_m: float
    """From the sensor or, without one, that of a turbulence as strong as the residual phase."""
    flux_e: float
    noise_variance_e2: float
    """Of a pixel far from the star."""
    goodness: float = 1.0


@dataclass(frozen=True)
class SkyModel:
    """What the air does beyond a frozen phase. The defaults leave each effect out of the fit."""

    scintillation_share: float = 0.0
    """The share of the turbulence that lies aloft."""
    fresnel_m: float = 0.0
    """sqrt(wavelength x its distance)."""
    flow: Flow | None = None
    """With one, the wavefront is fitted as a movie."""
    motion_rad2: float = 0.0
    """The variance of the phase about its mean in an exposure, without its tilt, as fitted."""
    dispersion_px: tuple[float, ...] = ()
    """`Wavefront.dispersion_px`, row by row."""
    first_goodness: float = 0.0
    """With which the frames fitted when these effects were chosen; 0 if they never were."""

    @property
    def blue_to_red_px(self) -> complex:
        """The dispersion across the band, as x + iy."""
        return complex(*self.dispersion_px[:2])


@dataclass(frozen=True)
class Learned:
    """Everything that a worker needs, beside the configuration, to fit a frame."""

    frame_shape: tuple[int, ...]
    sampling: Sampling
    star_px: tuple[float, ...]
    """The (x, y) at which the star falls when the sensor sees no tilt."""
    static_phase_rad: Array
    """What the camera sees and the sensor does not, on the pupil grid, without tilt."""
    optics: Optics
    alignment: Alignment
    conditions: Conditions
    companions: tuple[Companion, ...] = ()
    """Those bright enough to be in the image model, at sky angle 0."""
    run_frames: int = 1
    """So many consecutive frames are processed together, since each one's fit uses the others'."""
    sky: SkyModel = SkyModel()
    lock_misfit: float = 0.0
    """Without a sensor, the `Lock.misfit` up to which a frame's wavefront counts as found; 0 where
    no search is needed, because there is a sensor or the image has a steady core."""
    readout: Readout = field(default_factory=Readout)
    findings: tuple[str, ...] = ()
    """Sentences on what the first frames showed to be wrong, and learning could not mend."""
    rough_scale_mas: float | None = None
    """The pixel scale that the speckles' spectrum showed and a lock confirmed, where it takes the
    place of the stated one."""
    is_faint_lock: bool = False
    """Whether the frames lock only together. Their wavefronts lean on the prior and are too smooth,
    so they teach neither the optics nor r0."""
    departures: Departures = field(default_factory=Departures)
    misfits: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """For each departure that this run found, the reduced chi-square without it and with it."""
    flat: LearnedFlat | None = None


@dataclass(frozen=True)
class Speckles:
    """What the first frames show of their speckles without a fit. It teaches the bench nothing."""

    frame_shape: tuple[int, ...]
    window_px: int
    halo_px: float
    """The radius that holds half of the star's light."""
    flux_e: float
    filter: SpeckleFilter
    gain_e_per_adu: float | None = None
    """As in `Levels`."""
    companions: tuple[Companion, ...] = ()
    """Those bright enough to be taken out of the frames, at sky angle 0."""
    is_steady: bool = False
    """Whether the image has a steady core. Its speckles never average away, and the weighted
    statistic would take them for companions."""
    fits: bool = False
    """Whether frames without a confirmed wavefront are fitted all the same."""
    blur_variance_px2: float = 0.0
    """With which that fit imitates speckles that are softer than its own."""
    departures: Departures = field(default_factory=Departures)

    @property
    def d_over_r0(self) -> float:
        return max(self.halo_px / self.filter.resolution_px / HALF_LIGHT, 2.0)

    @property
    def spectrum_only(self) -> bool:
        """Whether speckle interferometry has the power spectrum alone."""
        return self.is_steady or self.has_bright_pair

    @property
    def has_bright_pair(self) -> bool:
        return sum(each.flux_ratio for each in self.companions) > RIVAL_SHARE


@dataclass(frozen=True)
class BenchModel:
    """What was learned, or why nothing could be."""

    learned: Learned | None = None
    problem: str = ""
    """The short phrase with which frames are rejected while `learned` is None."""
    advice: str = ""
    """What is most likely wrong and what to try, in sentences."""
    frames_used: int = 0
    """By the run so far. Bootstrap, injection and learning take a smaller share as it grows."""
    speckles: Speckles | None = None
    """For speckle interferometry, where it runs."""
    notices: tuple[str, ...] = ()
    """Sentences on light in the frames that no candidate will stand for."""
    doubt: str = ""
    """Why no result from these frames can be trusted."""

    @property
    def departures(self) -> Departures:
        known = self.learned or self.speckles
        return known.departures if known else Departures()

    @property
    def run_frames(self) -> int:
        return self.learned.run_frames if self.learned else 1

"""What a run has found so far."""

import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from rtspeckle.errors import InputError
from rtspeckle.frames import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WAVEFRONT_FIT = "wavefront fit"
INTERFEROMETRY = "speckle interferometry"


def delta_mag(flux_ratio: Array | float) -> Array:
    """The magnitude difference of a companion that has this share of all the light.

    That is -2.5 log10(ratio / (1 - ratio)). It is NaN where the share is not between 0 and 1.
    """
    ratio = np.asarray(flux_ratio, float)
    ratio = np.where((ratio > 0) & (ratio < 1), ratio, np.nan)
    return -2.5 * np.log10(ratio / (1 - ratio))


@dataclass(frozen=True)
class Candidate:
    """A peak of the S/N map, with the evidence that tells a companion from an artefact."""

    dx_px: float
    """The offset from the star along x, in science pixels at sky angle 0."""
    dy_px: float
    """The same along y."""
    position_error_px: float
    """1 sigma along each axis."""
    separation_mas: float
    """From the star, in milliarcseconds."""
    separation_error_mas: float
    """1 sigma, with `sky.scale_error_mas` if that is stated."""
    position_angle_deg: float
    """East of north; from the detector's +y axis unless `sky.north_angle_deg` is stated."""
    position_angle_error_deg: float
    """1 sigma, with `sky.north_error_deg` if that is stated."""
    snr: float
    """Its signal-to-noise ratio."""
    flux_ratio: float
    """Its share of all the light, corrected for what the fit absorbs. Equal stars have 0.5."""
    flux_ratio_error: float
    """1 sigma."""
    false_alarm_probability: float
    """The chance that noise alone makes such a peak anywhere in the area searched."""
    growth_frames: tuple[int, ...]
    """Counts of used frames, in rising order."""
    growth_snr: tuple[float, ...]
    """S/N after each count of `growth_frames`. A companion's grows as the square root."""
    halves_snr: tuple[float, ...]
    """S/N in the first and in the second half of the run."""
    halves_difference_sigma: float
    """How far the two halves' flux ratios differ, in units of the noise."""
    turns_with_sky: bool | None
    """False for a spot fixed on the detector; None when the sky rotated too little to tell."""
    injected: bool = False
    """Whether `detection.inject` planted it."""
    method: str = WAVEFRONT_FIT
    """The method that shows it best: "wavefront fit" or "speckle interferometry"."""
    ambiguous: bool = False
    """Whether it may as well lie on the opposite side of the star."""
    snr_by_method: dict[str, float] = field(default_factory=dict, hash=False)
    """Its S/N by each method that searched its place. `snr` combines them."""
    uncorrected_flux_ratio: float | None = None
    """`flux_ratio` before its correction for anisoplanatism; None if it has had none."""
    others_flux_ratio: float = 0.0
    """The sum of the other candidates' flux ratios, which is not the star's light either."""

    def __post_init__(self) -> None:
        if not self.snr_by_method:
            object.__setattr__(self, "snr_by_method", {self.method: self.snr})

    @property
    def delta_mag(self) -> float:
        """How many magnitudes it is fainter than its star."""
        return float(delta_mag(self.flux_ratio / max(1 - self.others_flux_ratio, 1e-9)))

    @property
    def delta_mag_error(self) -> float:
        """1 sigma of `delta_mag`."""
        if not 0 < self.flux_ratio < 1:
            return math.nan
        slope = 2.5 / math.log(10) / (self.flux_ratio * (1 - self.flux_ratio))
        return slope * self.flux_ratio_error


@dataclass(frozen=True)
class Contrast:
    """Azimuthal medians against separation."""

    separation_px: Array
    """From the star, in science pixels."""
    separation_mas: Array
    """The same in milliarcseconds."""
    limit: Array
    """The flux ratio that gives S/N 5."""
    photon_limit: Array
    """The same if the wavefront were known exactly: 5 / sqrt(VARIANCE)."""
    throughput: Array
    """The share of a companion's statistic that the fit and the filter leave."""
    limit_by_method: dict[str, Array] = field(default_factory=dict)
    """`limit` by each method alone, where both ran."""

    @property
    def limit_mag(self) -> Array:
        """`limit` as a magnitude difference; NaN where nothing can be detected."""
        return delta_mag(self.limit)


@dataclass(frozen=True)
class Depth:
    """The 5 sigma limit at one separation, as the frames added up."""

    separation_mas: float
    """From the star, in milliarcseconds."""
    frames: Array
    """Counts of used frames."""
    limit: Array
    """The flux ratio that gives S/N 5 after each count."""


@dataclass(frozen=True)
class Example:
    """One used frame beside its fit, in electrons, over the pixels that were fitted."""

    frame_id: int
    """Its number in the run, from 0."""
    image: Array
    """The frame, [y, x]."""
    model: Array
    """What the fit expects in each pixel."""
    residual_sigma: Array
    """Their difference over the noise; 0 at pixels that were left out."""
    spots: Array | None = None
    """The sensor's raw image."""
    lenslets_px: Array | None = None
    """The (x, y) of each reference spot on it."""


@dataclass(frozen=True)
class Wavefront:
    """One frame's fitted wavefront. Its images are square, [y, x], and span the diameter."""

    id: int
    """The frame's number in the run, from 0."""
    time_s: float | None
    """Unix time of the exposure, where it is known."""
    confirmed: bool
    """Whether it explains the frame well enough to be used. If not, it may be wrong."""
    phase_rad: Array
    """The phase that the camera sees in mid-exposure, at the central wavelength. It has no piston,
    and is 0 where `aperture` is. Its tilt is 0 for a star on the frame's centre pixel."""
    zernike_rad: Array
    """Its Zernike coefficients in Noll's order and norm, from 2 (tilt along x) to 36. They are
    fitted together, over the pupil."""
    aperture: Array
    """The stated pupil's amplitude, from 0 to 1."""
    pupil_x_m: Array
    """The places of the images' columns and rows, in metres from the centre."""


@dataclass(frozen=True)
class Event:
    """Something that changed during a run."""

    frame: int
    """The number of the frame at which it happened."""
    time_s: float | None
    """Unix time, where the frames have one."""
    kind: str
    """One word, such as "cloud" or "relearning"."""
    text: str
    """A sentence."""


@dataclass(frozen=True)
class Layer:
    """A part of the turbulence that moves as one."""

    speed_m_s: float
    """Across the pupil."""
    direction_deg: float
    """Towards which it blows, from +x towards +y. Without a sensor, all may blow the other way."""
    share: float
    """Of the phase's variance."""


@dataclass(frozen=True)
class SkyState:
    """What the air did beyond a frozen phase. Each is 0 when the frames do not show the effect."""

    scintillation_index: float = 0.0
    """Variance of the intensity at a point of the pupil, over its mean squared."""
    motion_rad: float = 0.0
    """Rms change of the phase within one exposure, without tilt."""
    dispersion_mas: float = 0.0
    """How far the image moves from the band's blue edge to its red."""
    dispersion_angle_deg: float = 0.0
    """The direction of that on the detector, from +x towards +y."""
    coherence_time_ms: float | None = None
    """0.314 r0 over the 5/3 mean of the wind speeds, at the central wavelength and at the run's
    end. It is None unless the frames have times and follow each other without a pause."""
    winds: tuple[Layer, ...] = ()
    """Strongest first; empty where `coherence_time_ms` is not known."""


class Exporter(Protocol):
    """What plots and saves a result. It knows of the run, and of files."""

    @property
    def simulated(self) -> bool: ...

    def plot(self, result: "Result", path: str | os.PathLike[str] | None) -> "Figure": ...

    def save(self, result: "Result", folder: Path, overwrite: bool) -> Path: ...


@dataclass(frozen=True)
class Result:
    """Maps, candidates and limits.

    The maps are square and odd-sized, in science pixels at sky angle 0, with the star on the
    centre pixel. Where nothing can be detected, as on the star, `snr` is 0 and `limit` infinite.
    """

    frames_used: int
    """The number of frames in the maps, by either method."""
    photons: float
    """The star's detected photons in those frames."""
    pixel_scale_mas: float
    """Milliarcseconds a pixel, as learned from the frames or stated in `sky.scale_mas`."""
    resolution_px: float
    """lambda/D in pixels."""
    snr: Array
    """The map of S/N, [y, x]."""
    flux_ratio: Array
    """The map of the share of all the light that a companion there would have."""
    limit: Array
    """The map of the flux ratio that gives S/N 5."""
    statistic: Array
    """The paper's statistic, summed over the frames, before any filter."""
    bias: Array
    """The bootstrap's estimate of that sum's bias."""
    variance: Array
    """The variance that photon and read noise would give that sum."""
    empty_sky: Array
    """True where `snr` should be standard normal: from 2 lambda/D out, away from candidates."""
    contrast: Contrast
    """The limit against separation."""
    depth: Depth
    """The limit against the number of frames."""
    candidates: tuple[Candidate, ...]
    """Strongest first."""
    warnings: tuple[str, ...]
    """Sentences on rejected frames, and on what limits the result."""
    example: Example | None = None
    """One frame beside its fit; None for speckle interferometry."""
    doubt: str = ""
    """Why the maps must not be trusted; empty when they can be."""
    sky: SkyState | None = None
    """Scintillation, motion and dispersion; None where they were not measured."""
    method: str = WAVEFRONT_FIT
    """The method that leads: "wavefront fit", or "speckle interferometry" where that is deeper or
    no wavefront is confirmed. `statistic`, `bias` and `variance` are its own."""
    method_reason: str = ""
    """Why it leads; empty for a fit that starts from a sensor or behind adaptive optics."""
    observed_s: tuple[float, ...] = ()
    """The Unix times of the first and the last frame. Frames without dates leave only the one in
    their recording's header, or none."""
    bootstrap_gain: float = 1.0
    """The median factor by which the limit would be higher without the bootstrap."""
    locked_share: float | None = None
    """With a camera alone, the share of the frames whose wavefront was found. None where there is
    no search: with a sensor, or behind adaptive optics."""
    run: Exporter | None = field(default=None, repr=False)
    """What `plot` and `save` call on. Its content is not public."""
    frames_by_method: dict[str, int] = field(default_factory=dict)
    """The number of frames that each method had."""
    notices: tuple[str, ...] = ()
    """Sentences on light that is neither a point-like star nor a candidate: a star beyond the
    maps, a pair too close to be measured, a resolved star. They are among the `warnings` too."""
    events: tuple[Event, ...] = ()
    """What changed during the run, in the order of the frames."""
    wavefronts: tuple[Wavefront, ...] = field(default=(), repr=False)
    """One for each fitted frame, if `analyse` was asked for them."""
    picture: Array | None = None
    """The object at the diffraction limit, on the maps' grid, with a peak of 1. It is for looking:
    `snr` decides what is there. None if the frames are too faint for it."""
    static_zernike_rad: tuple[float, ...] = ()
    """What the camera sees and the sensor does not, in radians rms, in Noll's order from 4 (focus).
    Empty without a sensor."""
    instrument_maps: dict[str, Array] = field(default_factory=dict, repr=False)
    """What the fit learned. "pupil" is the amplitude, with a peak of 1, on a square whose side is
    the diameter. With a sensor, "static_phase_rad" is on that square too. Where the frames showed
    them, "flat" is the response of the pixels about the star, and "response_adu" has two rows:
    values above the offset, and what a linear camera would have given."""
    pixel_aspect: float = 1.0
    """The sky that a pixel of the maps spans along x, over that along y. `pixel_scale_mas` is the
    root of their product."""

    def __post_init__(self) -> None:
        if len(listed := self.candidates) > 1 or any(each.others_flux_ratio for each in listed):
            others = [sum(c.flux_ratio for c in listed if c is not each) for each in listed]
            shared = (replace(c, others_flux_ratio=o) for c, o in zip(listed, others, strict=True))
            object.__setattr__(self, "candidates", tuple(shared))
        if not self.frames_by_method:
            object.__setattr__(self, "frames_by_method", {self.method: self.frames_used})

    @property
    def searched_mas(self) -> tuple[float, ...]:
        """The least and the greatest separation with a limit; empty if there is none."""
        known = self.contrast.separation_mas[self.contrast.limit <= 0.5]
        return (float(known[0]), float(known[-1])) if len(known) else ()

    @property
    def resolution_mas(self) -> float:
        """lambda/D in milliarcseconds."""
        return self.resolution_px * self.pixel_scale_mas

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the 5 sigma limit in magnitudes against arcseconds, with the S/N map inset.

        Args:
            path: A file to write the figure to, such as `limit.pdf` or `limit.png`.

        Returns:
            The Matplotlib figure. A notebook shows it.
        """
        return self._exporter().plot(self, path)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the maps, the tables, the summary and the report, as a run does.

        The folder loads with `load_result`. It holds no sums, so it cannot be resumed or merged.

        Args:
            folder: A new or empty folder.
            overwrite: Whether to replace a result that was saved there before.

        Returns:
            The folder.

        Raises:
            InputError: The folder holds other files, or a run.
        """
        return self._exporter().save(self, Path(folder), overwrite)

    def _exporter(self) -> Exporter:
        if self.run is None:
            raise InputError(
                "only a result of rtspeckle.analyse or rtspeckle.load_result can do that"
            )
        return self.run

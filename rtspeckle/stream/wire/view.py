"""What the view to align by shows."""

from dataclasses import dataclass

from rtspeckle.frames import Array


@dataclass(frozen=True)
class Glimpse:
    """The newest frame, as the source sees it."""

    science: Array
    """Shrunk, and in ADU."""
    shape: tuple[int, ...]
    peak_adu: float
    full_adu: float | None
    """At which the pixels saturate, if that is known."""
    star_px: tuple[float, ...]
    """The (x, y) of the light's centre; empty if no star shows."""
    wfs: Array | None = None
    """Whole on its way to the accumulator, and shrunk from there."""
    wfs_peak_adu: float | None = None


@dataclass(frozen=True)
class Modes:
    """The mean of some frames' Zernike coefficients, from focus to spherical aberration."""

    name: str
    mean_rad: Array
    scatter_rad: float
    """Of one frame's focus about the mean."""
    age_s: float


@dataclass(frozen=True)
class Registration:
    """How the sensor lies on the camera's pupil, in the terms of the configuration."""

    rotation_deg: float
    shift_m: tuple[float, ...]
    """The (x, y) of the camera's pupil that the sensor sees at its centre."""
    age_s: float


@dataclass(frozen=True)
class View:
    """Numbers are means over a moment. An age counts from the arrival of the newest frame in it."""

    glimpse: Glimpse | None = None
    glimpse_age_s: float = 0.0
    model: Array | None = None
    residual_sigma: Array | None = None
    """Both are shrunk, and cover the fitted window."""
    fit_age_s: float = 0.0
    goodness: float | None = None
    modes: tuple[Modes, ...] = ()
    registration: Registration | None = None
    has_twin: bool = False
    """Whether the even modes may have the other sign."""

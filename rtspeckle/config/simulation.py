"""The [simulation] section."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rtspeckle.config.section import Section

Side = Annotated[int, Field(ge=16, le=2048)]
Slope = Annotated[float, Field(ge=-3, le=3)]
FluxRatio = Annotated[float, Field(gt=0, le=0.5)]
Layer = tuple[
    Annotated[float, Field(ge=0, le=1e5)],
    Annotated[float, Field(gt=0)],
    Annotated[float, Field(ge=0, le=200)],
    float,
]


class Simulation(Section):
    """The simulated bench: its sky, and how it departs from what the other sections state."""

    seed: int = Field(1, ge=0)
    """Seeds every random draw. A frame depends only on the settings and on its number."""
    frames: int | None = Field(None, ge=1)
    """Number of frames after which the source ends. By default it never does."""
    frame_rate_hz: float | None = Field(None, gt=0)
    """Deliver frames at this rate, as a camera does. By default the source waits for workers."""
    pool_frames: int | None = Field(None, ge=1, le=1024)
    """The source makes this many frames and then repeats them, for tests of load. Useless for
    science: repeated noise adds up like a companion."""
    shape_px: tuple[Side, Side] = (256, 256)
    """Rows and columns of a science frame."""

    photons: float = Field(1e7, gt=0, le=1e12)
    """Photons in a science frame, including those that fall beyond its edge."""
    photons_drift_to: float | None = Field(None, ge=0, le=1e12)
    """The flux swings between `photons` and this."""
    photons_drift_frames: int = Field(1700, ge=1)
    """Frames in which the flux goes from one extreme to the other."""
    background_e: float = Field(0.0, ge=0, le=1e9)
    """Sky background in a science pixel."""
    companions: tuple[tuple[float, float, FluxRatio], ...] = ()
    """Each as `[dx_px, dy_px, flux_ratio]`, at sky angle 0."""
    sky_angle_deg: float = 0.0
    """How far the sky is rotated in the first frame."""
    sky_turn_deg_per_frame: float = 0.0
    """How fast the sky rotates, from +x towards +y."""
    blank_share: float = Field(0.0, ge=0, le=1)
    """The share of frames in which no light reaches either camera."""
    cloud_share: float = Field(0.0, ge=0, le=1)
    """The share of frames that a cloud dims."""
    cloud_transmission: float = Field(1e-3, ge=0, le=1)
    """The share of the light that passes a cloud."""

    r0_m: float = Field(0.15, gt=0)
    """The Fried parameter at `camera.wavelength_nm`."""
    r0_drift_to_m: float | None = Field(None, gt=0)
    """The Fried parameter swings between `r0_m` and this."""
    r0_drift_frames: int = Field(2500, ge=1)
    """Frames in which the Fried parameter goes from one extreme to the other."""
    turbulence: Literal["von-karman", "kolmogorov", "none"] = "von-karman"
    """The spectrum of the phase."""
    outer_scale_m: float = Field(25.0, gt=0, le=1e6)
    """The outer scale of von Karman turbulence."""
    layers: tuple[Layer, ...] = Field((), max_length=32)
    """Layers that blow, boil and scintillate, each as `[distance_m, share of the turbulence,
    wind_m_s, direction_deg]`, with directions from +x towards +y."""
    boiling_s: float = Field(0.15, ge=1e-6)
    """The time in which a layer's turbulence is renewed."""
    wind_m_s: float = 0.0
    """Without `layers`, the speed of one frozen flow towards +x. With neither, every frame has an
    independent screen."""
    interval_s: float | None = Field(None, gt=0, le=1e6)
    """The time for which the wind blows from one frame to the next. By default that of
    `frame_rate_hz`, or else 10 ms."""
    exposure_s: float = Field(0.0, ge=0)
    """The time for which the wind moves the phase within a frame."""
    scintillation_index: float = Field(0.0, ge=0, le=1)
    """Without `layers`, the variance of the intensity at a point of the pupil, over its mean
    squared."""
    scintillation_height_m: float = Field(1e4, ge=100)
    """Distance of the layer that scintillates, which sets the size of its pattern."""
    dispersion_mas: float = Field(0.0, ge=0)
    """How far the air moves the image from the band's blue edge to its red."""
    dispersion_drift_to_mas: float | None = Field(None, ge=0)
    """The dispersion swings between `dispersion_mas` and this."""
    dispersion_drift_frames: int = Field(2500, ge=1)
    """Frames in which the dispersion goes from one extreme to the other."""
    dispersion_angle_deg: float = 0.0
    """Its direction on the detector in the first frame, from +x towards +y."""
    dispersion_turn_deg_per_frame: float = 0.0
    """How fast that direction rotates."""
    ao_actuators: float | None = Field(None, ge=1)
    """Simulates adaptive optics with this many actuators across the pupil."""

    star_offset_px: tuple[float, float] = (0.0, 0.0)
    """The star's (x, y) from the pixel at half the frame's size, rounded down."""
    static_phase_rad: float = Field(0.0, ge=0)
    """Rms of a smooth phase that the science camera sees and the sensor does not."""
    scale_error: float = Field(0.0, ge=-0.5, le=0.5)
    """`camera.pixel_scale_mas` is too large by this share of the true scale."""
    blur_px: float | None = Field(None, ge=0, le=5)
    """The true blur, where it differs from `camera.blur_px`."""
    obscuration: float | None = Field(None, ge=0, le=0.9)
    """The true obscuration, where it differs from `telescope.obscuration`."""
    spiders: int | None = Field(None, ge=0, le=24)
    """The true number of vanes, where it differs from `telescope.spiders`."""
    spider_width_m: float | None = Field(None, ge=0)
    """Their true width, where it differs from `telescope.spider_width_m`."""
    spider_angle_deg: float | None = None
    """Their true angle, where it differs from `telescope.spider_angle_deg`."""
    pupil: Path | None = None
    """An image of the true pupil, where it differs from the stated one. See `telescope.pupil`."""
    illumination_slope: tuple[Slope, Slope] = (0.0, 0.0)
    """By how much the logarithm of the pupil's intensity rises from centre to rim, along (x, y)."""
    illumination_rim: float = Field(1.0, ge=1e-3, le=10)
    """The intensity at the rim over that at the centre, for a Gaussian beam."""

    flat_rms: float = Field(0.0, ge=0, le=0.2)
    """Scatter of the science pixels' sensitivities."""
    dark_e: float = Field(0.0, ge=0, le=1e9)
    """Dark current of a science pixel in one frame."""
    hot_pixels: int = Field(0, ge=0)
    """Pixels with 200 to 3000 electrons of dark current, which the dark shows."""
    unknown_hot_pixels: int = Field(0, ge=0)
    """Such pixels that the dark does not show."""
    dead_pixels: int = Field(0, ge=0)
    """Pixels that see no light, which the flat shows."""
    cosmic_rays: float = Field(0.0, ge=0, le=1000)
    """Mean number of hits in a science frame, each a track of 1 to 4 pixels."""
    nan_pixels: int = Field(0, ge=0)
    """Pixels of each science frame, at changing places, that are NaN."""

    wfs_photons: float = Field(1e6, gt=0, le=1e12)
    """Photons in a sensor frame. They drift in proportion to `photons`."""
    lenslets: float = Field(26.0, ge=2, le=128)
    """Lenslets across the pupil. The pitch is `wfs.pupil_diameter_px` divided by this."""
    lenslet_grid: Literal["square", "hexagonal"] = "square"
    """How the lenslets are packed."""
    lenslet_angle_deg: float = 0.0
    """The direction of the lenslets' rows on the sensor image."""
    missing_lenslets: int = Field(0, ge=0)
    """Lenslets in the pupil that pass no light."""
    wfs_gain_error: float = Field(0.0, ge=-0.5, le=0.5)
    """Spots move further by this share than `wfs.pixel_scale_mas` says."""
    wfs_rotation_error_deg: float = 0.0
    """The true rotation is `wfs.rotation_deg` plus this."""
    wfs_mirror_error: bool = False
    """Whether `wfs.mirror` states the opposite of the truth."""
    wfs_offset_px: tuple[float, float] = (0.0, 0.0)
    """The pupil's (x, y) from the centre of the lenslet array and of the sensor image."""
    wfs_misregistration_m: tuple[float, float] = (0.0, 0.0)
    """The point (x, y) of the camera's wavefront that the sensor sees at its pupil's centre."""

    @model_validator(mode="after")
    def _scene_is_possible(self) -> Self:
        half_px = max(self.shape_px) / 2
        if max(map(abs, self.star_offset_px)) > half_px:
            raise ValueError(f"star_offset_px = {list(self.star_offset_px)} is outside the frame")
        for dx, dy, _ in self.companions:
            if math.hypot(dx, dy) > half_px:
                raise ValueError(
                    f"companions has one at ({dx}, {dy}), further than half of shape_px from the "
                    "star; give offsets from the star in pixels"
                )
        if sum(ratio for _, _, ratio in self.companions) >= 1:
            raise ValueError("companions leave no light for the star; lower their flux ratios")
        return self

    @model_validator(mode="after")
    def _air_is_stated_once(self) -> Self:
        for key in ("exposure_s", "interval_s"):
            if getattr(self, key) and not (self.wind_m_s or self.layers):
                raise ValueError(f"{key} has no effect without wind; set wind_m_s or layers too")
        for key in ("wind_m_s", "scintillation_index"):
            if self.layers and getattr(self, key):
                raise ValueError(f"layers have their own winds and scintillation; remove {key}")
        if self.interval_s is not None and self.exposure_s > self.interval_s:
            raise ValueError(
                f"exposure_s = {self.exposure_s} is longer than interval_s = {self.interval_s}"
            )
        return self

    @model_validator(mode="after")
    def _faults_fit_the_frame(self) -> Self:
        for key in ("hot_pixels", "unknown_hot_pixels", "dead_pixels", "nan_pixels"):
            if getattr(self, key) > math.prod(self.shape_px):
                raise ValueError(f"{key} = {getattr(self, key)} is more than a frame has pixels")
        return self

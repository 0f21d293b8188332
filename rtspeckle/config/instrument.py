"""The sections that describe the bench."""

from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from rtspeckle.config.section import Section


class Telescope(Section):
    """The pupil, as the science camera sees it."""

    diameter_m: float = Field(gt=0)
    """Outer diameter."""
    obscuration: float = Field(0.0, ge=0, le=0.9)
    """The central obscuration as a fraction of the diameter."""
    spiders: int = Field(0, ge=0, le=24)
    """Number of equally spaced radial vanes."""
    spider_width_m: float = Field(0.0, ge=0)
    """Width of a vane."""
    spider_angle_deg: float = 0.0
    """Direction of the first vane, from +x towards +y."""
    pupil: Path | None = None
    """An image of the pupil's intensity, centred, whose width spans `diameter_m`. It replaces the
    obscuration and the vanes."""

    @model_validator(mode="after")
    def _vanes_leave_light(self) -> Self:
        if self.spiders * self.spider_width_m >= self.diameter_m:
            raise ValueError(
                f"spider_width_m = {self.spider_width_m} leaves no light between {self.spiders} "
                f"vanes on {self.diameter_m} m; give the width in metres"
            )
        return self


class Detector(Section):
    """What turns a camera's ADU into electrons."""

    gain_e_per_adu: float = Field(1.0, gt=0)
    """electrons = (ADU - offset) x gain. For an EMCCD, electrons before multiplication."""
    read_noise_e: float = Field(1.0, ge=0)
    """Read noise of a pixel, rms."""
    offset_adu: float = 0.0
    """The level of a pixel with no light. A dark replaces it."""
    dark: Path | None = None
    """A dark image in ADU, including the offset."""


class Camera(Detector):
    """The science camera."""

    wavelength_nm: float = Field(ge=100, le=30000)
    """Centre of the band."""
    bandwidth_nm: float = Field(0.0, ge=0)
    """Full width of the band; 0 is monochromatic."""
    spectrum: Path | None = None
    """Two columns: wavelength in nm, and detected photons per nm. It is cut to the band, unless
    `bandwidth_nm` is 0. Without it the band is flat in photons."""
    dispersion_mas: float | None = Field(None, ge=0)
    """A first guess at how far the atmosphere moves the band's red edge from its blue."""
    dispersion_angle_deg: float | None = None
    """The direction from blue to red on the detector, from +x towards +y."""
    pixel_scale_mas: float = Field(gt=0)
    """The angle that one pixel spans on the sky. It need only be right to 3 %."""
    flat: Path | None = None
    """A flat field, of any normalisation, without the offset."""
    bad_pixels: Path | None = None
    """An image that is non-zero at the pixels to ignore."""
    saturation_adu: float | None = None
    """Pixels at this level or above are ignored. By default, the largest value of an integer
    type."""
    excess_noise_factor: float = Field(1.0, ge=1, le=3)
    """1.41 for an EMCCD at high gain, which doubles the photon variance."""
    blur_px: float = Field(0.0, ge=0, le=2)
    """A first guess at the Gaussian sigma of the detector's blur."""
    integrate_pixels: bool = True
    """Whether pixels integrate over their area, or sample the image at a point."""

    @model_validator(mode="after")
    def _band_is_possible(self) -> Self:
        if self.bandwidth_nm > 0.6 * self.wavelength_nm:
            raise ValueError(
                f"bandwidth_nm = {self.bandwidth_nm} is more than 60 % of wavelength_nm; "
                "give the band's full width in nm"
            )
        return self


class Sensor(Detector):
    """The Shack-Hartmann sensor. Leave this section out if you have a camera alone."""

    reference: Path | None = None
    """The sensor's image of a flat wavefront, in ADU with the offset. Required, unless the source
    supplies it, as the simulated bench does."""
    pixel_scale_mas: float = Field(gt=0)
    """Tilt on the sky that moves a spot by one pixel."""
    pupil_diameter_px: float = Field(gt=0)
    """The pupil's diameter on the sensor image."""
    pupil_centre_px: tuple[float, float] | None = None
    """The pupil's centre (x, y) on the sensor image, counted from 0. By default the middle of the
    reference's spots, which is wrong if a lamp that overfills the pupil made the reference."""
    rotation_deg: float = 0.0
    """The direction on the sensor image along which the science camera's +x lies."""
    mirror: bool = False
    """Whether the camera's +y lies at `rotation_deg` - 90 on the sensor image, rather than + 90."""
    design_matrix: Path | None = None
    """A measured response of the spots to known wavefronts, which replaces the geometric one."""

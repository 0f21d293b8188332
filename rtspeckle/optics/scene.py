"""What an image depends on: the wavefront, which is fitted, and the scene, which is given."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.band import Band
from rtspeckle.optics.pixels import GRADIENT_TOLERANCE, TOLERANCE, Stencil, design_stencil
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.shutter import GLOBAL_SHUTTER, Shutter, timing


@dataclass(frozen=True)
class Wavefront:
    """The light at the pupil. Arrays are float32, on the pupil grid."""

    phase: Array
    """(n, n), in radians at the central wavelength: the mean over the exposure."""
    log_amplitude: Array | None = None
    """(n, n): the natural logarithm of the scintillation's amplitude, equal at all wavelengths."""
    motion: Array | None = None
    """(moments, 2, n, n): the departures of the log amplitude and of the phase from their means, at
    each of the times that `moments_of` gives. None means a frozen wavefront."""
    dispersion_px: Array | None = None
    """(2, 2): the (x, y) of each of the two terms of `Band.dispersion`."""


@dataclass(frozen=True)
class Companion:
    """A point source beside the star."""

    dx_px: float
    dy_px: float
    flux_ratio: float
    """Its share of all the light."""

    def turned(self, angle_deg: float) -> "Companion":
        """The companion after a rotation about the star, from +x towards +y."""
        at = complex(self.dx_px, self.dy_px) * np.exp(1j * np.radians(angle_deg))
        return Companion(float(at.real), float(at.imag), self.flux_ratio)


@dataclass(frozen=True)
class PixelResponse:
    """How the camera turns intensity into pixel values. Lengths are in samples of the intensity."""

    oversampling: int
    cutoff: float
    """The image's highest frequency, in cycles a sample."""
    box: float
    """The width over which a pixel integrates; 0 for point sampling."""
    blur_variance: float
    tolerance: float = TOLERANCE
    gradient_tolerance: float = GRADIENT_TOLERANCE

    def stencil(self, source: Companion, for_gradient: bool = False) -> Stencil:
        """The filter that turns the intensity of an on-axis source into this source's pixels."""
        step = self.oversampling
        shift_x, shift_y = (step * shift - (step - 1) / 2 for shift in (source.dx_px, source.dy_px))
        gain = source.flux_ratio * step**2
        tolerance = self.gradient_tolerance if for_gradient else self.tolerance
        return design_stencil(
            self.cutoff,
            shift_x,
            shift_y,
            gain,
            self.box,
            self.blur_variance,
            tolerance,
        )


@dataclass(frozen=True, eq=False)
class Scene:
    """The aperture, the camera's response and the sources."""

    aperture: Array
    """(n, n): the pupil's amplitude, whose squares sum to 1."""
    response: PixelResponse
    companions: tuple[Companion, ...] = ()
    """At offsets on the detector. The star keeps the rest of the light."""
    shutter: Shutter = GLOBAL_SHUTTER

    @classmethod
    def of_star(
        cls,
        sampling: Sampling,
        band: Band,
        aperture: Array,
        resolution_px: float,
        blur_variance_px2: float = 0.0,
        integrate: bool = True,
    ) -> "Scene":
        """The scene of a star with no companion.

        Args:
            sampling: The model's grids.
            band: The spectrum, whose shortest wavelength sets the image's highest frequency.
            aperture: (n, n), the pupil's amplitude in any normalisation.
            resolution_px: lambda/D at the central wavelength.
            blur_variance_px2: The variance of the camera's Gaussian blur along each axis.
            integrate: Whether a pixel integrates over its area, rather than sampling a point.
        """
        step = sampling.oversampling
        cutoff = 1 / (resolution_px * step * band.shortest)
        response = PixelResponse(step, cutoff, float(step * integrate), blur_variance_px2 * step**2)
        return cls(aperture / np.float32(np.linalg.norm(aperture)), response)

    def with_companions(self, companions: tuple[Companion, ...]) -> "Scene":
        return self if companions == self.companions else replace(self, companions=companions)

    def timing(self, moments: int, size: int) -> Array:
        """The shutter's factors for so many moments, on an intensity of this size."""
        return timing(self.shutter, self.response.oversampling, moments, size)

    @functools.cached_property
    def stencils(self) -> Array:
        """One row of `Stencil.packed` for the star, and then one for each companion."""
        return np.array([self.response.stencil(source).packed() for source in self._sources])

    @functools.cached_property
    def adjoint_stencils(self) -> Array:
        stencils = [self.response.stencil(source, for_gradient=True) for source in self._sources]
        return np.array([each.adjoint().packed() for each in stencils])

    @property
    def _sources(self) -> tuple[Companion, ...]:
        star = Companion(0.0, 0.0, 1 - sum(companion.flux_ratio for companion in self.companions))
        return (star, *self.companions)

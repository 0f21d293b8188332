"""The image of a star and its known companions for a pupil phase, and the adjoint of that map."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics import kernels
from rtspeckle.optics.band import Band
from rtspeckle.optics.pixels import GRADIENT_TOLERANCE, TOLERANCE, Stencil, design_stencil


@dataclass(frozen=True)
class Sampling:
    """The model's grids. Both are square and even-sized, with the optical axis at their centres."""

    window_px: int
    """The side of the image."""
    pupil_size: int
    """The side of the pupil grid."""
    period_px: float
    """A phase slope of one turn a sample moves the star this far, at the central wavelength."""
    oversampling: int = 1
    """Samples of the intensity along a pixel; more than 1 for cameras near or below Nyquist."""
    wavelengths: int = 1


@dataclass(frozen=True)
class Companion:
    """A point source beside the star."""

    dx_px: float
    dy_px: float
    flux_ratio: float
    """Its share of all the light."""

    def turned(self, angle_deg: float) -> "Companion":
        at = complex(self.dx_px, self.dy_px) * np.exp(1j * np.radians(angle_deg))
        return Companion(float(at.real), float(at.imag), self.flux_ratio)


class _Wavelength:
    """The transform at one wavelength, and the fields that its adjoint needs."""

    def __init__(self, sampling: Sampling, wavenumber: float, weight: float) -> None:
        pupil, image = sampling.pupil_size // 2, sampling.window_px * sampling.oversampling // 2
        period = sampling.period_px * sampling.oversampling / wavenumber
        angle = 2 * np.pi * np.outer(np.arange(image) + 0.5, np.arange(pupil) + 0.5) / period
        matrices = np.array([np.cos(angle), np.sin(angle)]) * weight**0.25 / period**0.5
        self.wavenumber = float(wavenumber)
        self.outward = matrices.astype(np.float32)
        self.inward = np.ascontiguousarray(self.outward.transpose(0, 2, 1))
        self.pupil_field = np.empty((2, 2 * pupil, 2 * pupil), np.float32)
        self.image_field = np.empty((2, 2, image, 2, image), np.float32)
        self.image_rows = self.image_field.reshape(2, 2, image, 2 * image)


class ImageModel:
    """P = response * sum over wavelengths of weight |F[aperture exp(i phase lambda0/lambda)]|^2.

    The image has unit flux over the infinite plane. Phases are float32 radians at the central
    wavelength. The arrays that methods return are overwritten by the next call.
    """

    def __init__(self, sampling: Sampling, band: Band) -> None:
        self.sampling = sampling
        self._shortest = band.shortest
        nodes, weights = band.quadrature(sampling.wavelengths)
        self._band = [_Wavelength(sampling, *line) for line in zip(nodes, weights, strict=True)]
        size, fine = sampling.pupil_size, sampling.window_px * sampling.oversampling
        self._folded = np.empty((2, 2, size // 2, 2, size // 2), np.float32)
        self._folded_rows = self._folded.reshape(2, 2 * size, size // 2)
        self._halfway = np.empty((2, 2, size // 2, fine), np.float32)
        self._halfway_rows = self._halfway.reshape(2, 2 * size, fine // 2)
        self._returned = np.empty((2, size, size), np.float32)
        self._gradient = np.empty((size, size), np.float32)
        self._intensity, self._by_intensity = np.empty((2, fine, fine), np.float32)
        self._image = np.empty((sampling.window_px,) * 2, np.float32)
        self._fine = np.empty_like(self._intensity) if sampling.oversampling > 1 else self._image
        self.set_optics(np.ones((size, size), np.float32), resolution_px=3.0)

    def set_optics(
        self,
        aperture: Array,
        resolution_px: float,
        blur_variance_px2: float = 0.0,
        integrate: bool = True,
    ) -> None:
        """Set the aperture's amplitude, lambda/D and the pixels' response. Clears companions."""
        self.aperture = aperture / np.float32(np.linalg.norm(aperture))
        step = self.sampling.oversampling
        self._cutoff = 1 / (resolution_px * step * self._shortest)
        self._response = (float(step * integrate), blur_variance_px2 * step**2)
        self.set_companions(())

    def set_companions(self, companions: tuple[Companion, ...]) -> None:
        """Put companions in the image, at offsets on the detector. The star keeps the rest."""
        star = Companion(0.0, 0.0, 1 - sum(companion.flux_ratio for companion in companions))
        self.companions, sources = companions, (star, *companions)
        self._stencils = [self._stencil(source) for source in sources]
        self._adjoints = [self._stencil(source, GRADIENT_TOLERANCE).adjoint() for source in sources]

    def forward(self, phase: Array) -> Array:
        """The image, (window_px, window_px)."""
        for index, line in enumerate(self._band):
            kernels.fold_pupil(
                self.aperture, phase, line.wavenumber, line.pupil_field, self._folded
            )
            np.matmul(self._folded_rows, line.inward, out=self._halfway_rows)
            np.matmul(line.outward, self._halfway, out=line.image_rows)
            kernels.add_intensity(line.image_field, index == 0, self._intensity)
        for index, stencil in enumerate(self._stencils):
            stencil.apply(self._intensity, self._fine, overwrite=index == 0)
        if (step := self.sampling.oversampling) > 1:
            self._image[:] = self._fine[::step, ::step]
        return self._image

    def point_image(self, dx_px: float = 0.0, dy_px: float = 0.0) -> Array:
        """A new array with the image of one source of unit flux, for the last `forward`."""
        image = np.empty_like(self._intensity)
        self._stencil(Companion(dx_px, dy_px, 1.0)).apply(self._intensity, image)
        step = self.sampling.oversampling
        return np.ascontiguousarray(image[::step, ::step])

    def backward(self, weights: Array) -> Array:
        """The gradient of sum(weights x image) in the phase. Once after each `forward`."""
        self._gradient.fill(0)
        spread = self._spread(weights)
        for line in self._band:
            returned = self._return(line, spread)
            kernels.add_phase_gradient(line.pupil_field, returned, line.wavenumber, self._gradient)
        return self._gradient

    def project(self, weights: Array) -> Array:
        """conj(pupil field) x F^-1[weights x image field], summed over the band, as complex.

        Once after a `forward`, in place of `backward`.
        """
        spread = self._spread(weights)
        total = np.zeros(self.aperture.shape, np.complex64)
        for line in self._band:
            real, imaginary = self._return(line, spread)
            total += (line.pupil_field[0] - 1j * line.pupil_field[1]) * (real + 1j * imaginary)
        return total

    def _stencil(self, source: Companion, tolerance: float = TOLERANCE) -> Stencil:
        step = self.sampling.oversampling
        shift_x, shift_y = (step * shift - (step - 1) / 2 for shift in (source.dx_px, source.dy_px))
        gain = source.flux_ratio * step**2
        return design_stencil(self._cutoff, shift_x, shift_y, gain, *self._response, tolerance)

    def _spread(self, weights: Array) -> Array:
        if (step := self.sampling.oversampling) > 1:
            self._fine.fill(0)
            self._fine[::step, ::step] = weights
            weights = self._fine
        for index, adjoint in enumerate(self._adjoints):
            adjoint.apply(weights, self._by_intensity, overwrite=index == 0)
        return self._by_intensity

    def _return(self, line: _Wavelength, weights: Array) -> Array:
        kernels.weigh_field(weights, line.image_field)
        np.matmul(line.inward, line.image_rows, out=self._halfway)
        np.matmul(self._halfway_rows, line.outward, out=self._folded_rows)
        kernels.unfold_pupil(self._folded, self._returned)
        return self._returned

"""The image of a scene through a wavefront, and the adjoint of that map."""

import itertools

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics import kernels
from rtspeckle.optics.band import Band
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Companion, Scene, Wavefront


class _Wavelength:
    """The transform at one wavelength, and each moment's fields, which its adjoint needs."""

    def __init__(self, sampling: Sampling, wavenumber: float, weight: float) -> None:
        pupil, image = sampling.pupil_size // 2, sampling.window_px * sampling.oversampling // 2
        period = sampling.period_px * sampling.oversampling / wavenumber
        angle = 2 * np.pi * np.outer(np.arange(image) + 0.5, np.arange(pupil) + 0.5) / period
        matrices = np.array([np.cos(angle), np.sin(angle)]) * weight**0.25 / period**0.5
        self.wavenumber = float(wavenumber)
        self.outward = matrices.astype(np.float32)
        self.inward = np.ascontiguousarray(self.outward.transpose(0, 2, 1))
        self.pupil_fields = np.empty((2, 2, 2 * pupil, 2 * pupil), np.float32)
        self.image_fields = np.empty((2, 2, 2, image, 2, image), np.float32)
        self.image_rows = self.image_fields.reshape(2, 2, 2, image, 2 * image)


class ImageModel:
    """P = response * mean over wavelengths and moments of |F[E]|^2, where

        E = aperture exp(log amplitude + i (phase + dispersion's tilt) lambda0 / lambda).

    It holds work arrays and nothing else, and belongs to one caller.
    """

    def __init__(self, sampling: Sampling, band: Band, zoom: float = 1.0) -> None:
        """`zoom` is the sampling's pixels along one of those in `Wavefront.dispersion_px`."""
        self.sampling, self.band, self.zoom = sampling, band, zoom
        nodes, weights = band.quadrature(sampling.wavelengths)
        self._band = [_Wavelength(sampling, *line) for line in zip(nodes, weights, strict=True)]
        size, fine = sampling.pupil_size, sampling.window_px * sampling.oversampling
        self._folded = np.empty((2, 2, size // 2, 2, size // 2), np.float32)
        self._folded_rows = self._folded.reshape(2, 2 * size, size // 2)
        self._halfway = np.empty((2, 2, size // 2, fine), np.float32)
        self._halfway_rows = self._halfway.reshape(2, 2 * size, fine // 2)
        self._returned = np.empty((2, size, size), np.float32)
        self._gradients = np.empty((2, 2, size, size), np.float32)
        self._amplitude, self._after, self._before, self._by_motion = np.empty(
            (4, size, size), np.float32
        )
        self._tilts = (band.dispersion(nodes).T * 2 * np.pi * zoom / sampling.period_px).astype(
            np.float32
        )
        self._intensity, self._by_intensity = np.empty((2, fine, fine), np.float32)
        self._image = np.empty((sampling.window_px,) * 2, np.float32)
        self._fine = np.empty_like(self._intensity) if sampling.oversampling > 1 else self._image
        self._evaluations = 0

    def evaluate(self, wavefront: Wavefront, scene: Scene) -> "Evaluation":
        """The evaluation borrows the work arrays, and refuses to answer after the next call."""
        moments, amplitude = self._split(wavefront, scene.aperture)
        dispersion_px = (
            np.zeros((2, 2)) if wavefront.dispersion_px is None else wavefront.dispersion_px
        )
        tilts, first = (self._tilts @ dispersion_px).astype(np.float32), True
        for line, tilt in zip(self._band, tilts, strict=True):
            for index, phase in enumerate(moments):
                field = line.pupil_fields[index]
                kernels.fold_pupil(amplitude, phase, line.wavenumber, tilt, field, self._folded)
                np.matmul(self._folded_rows, line.inward, out=self._halfway_rows)
                np.matmul(line.outward, self._halfway, out=line.image_rows[index])
                kernels.add_intensity(line.image_fields[index], first, self._intensity)
                first = False
        for index, stencil in enumerate(scene.stencils):
            stencil.apply(self._intensity, self._fine, overwrite=index == 0)
        if (step := self.sampling.oversampling) > 1:
            self._image[:] = self._fine[::step, ::step]
        self._evaluations += 1
        return Evaluation(self, scene, len(moments))

    def image(self, wavefront: Wavefront, scene: Scene) -> Array:
        """A new array with the image alone."""
        return self.evaluate(wavefront, scene).image.copy()

    def _split(self, wavefront: Wavefront, aperture: Array) -> tuple[list[Array], Array]:
        """The phase at each moment, and the amplitude of each."""
        if wavefront.log_amplitude is not None:
            np.exp(wavefront.log_amplitude, out=self._amplitude)
            aperture = np.multiply(self._amplitude, aperture, out=self._amplitude)
        if wavefront.motion is None:
            return [wavefront.phase], aperture
        np.add(wavefront.phase, wavefront.motion, out=self._after)
        np.subtract(wavefront.phase, wavefront.motion, out=self._before)
        halved = np.multiply(aperture, np.float32(np.sqrt(0.5)), out=self._amplitude)
        return [self._after, self._before], halved


class Evaluation:
    """One wavefront's image of one scene, with the adjoint of that map."""

    def __init__(self, model: ImageModel, scene: Scene, moments: int) -> None:
        self._work, self.scene, self._number = model, scene, model._evaluations
        self._moments, self._has_fields = moments, True

    @property
    def image(self) -> Array:
        """(window_px, window_px) float32, of unit flux over the infinite plane. It is borrowed."""
        return self._model._image

    def point_image(self, dx_px: float = 0.0, dy_px: float = 0.0) -> Array:
        """A new array with the image of one source of unit flux."""
        model = self._model
        image = np.empty_like(model._intensity)
        self.scene.response.stencil(Companion(dx_px, dy_px, 1.0)).apply(model._intensity, image)
        step = model.sampling.oversampling
        return np.ascontiguousarray(image[::step, ::step])

    def adjoint(self, weights: Array) -> Wavefront:
        """The gradient of sum(weights x image) in each part of the wavefront, in borrowed arrays.

        It uses up the image-plane fields, so an evaluation gives one adjoint or one projection.
        """
        model, spread = self._model, self._spread(weights)
        by_tilt, gradients = np.zeros((len(model._band), 2), np.float32), model._gradients
        for number, line in enumerate(model._band):
            for index in range(self._moments):
                returned, field = self._return(line, index, spread), line.pupil_fields[index]
                by_tilt[number] += kernels.add_pupil_gradient(
                    field, returned, line.wavenumber, number == 0, gradients[index]
                )
        by_motion = None
        if self._moments == 2:
            by_motion = np.subtract(gradients[0, 0], gradients[1, 0], out=model._by_motion)
            gradients[0] += gradients[1]
        return Wavefront(gradients[0, 0], gradients[0, 1], by_motion, model._tilts.T @ by_tilt)

    def project(self, weights: Array) -> Array:
        """conj(pupil field) x F^-1[weights x image field], summed over the band, as complex."""
        spread = self._spread(weights)
        total = np.zeros(self.scene.aperture.shape, np.complex64)
        for line, index in itertools.product(self._model._band, range(self._moments)):
            (real, imaginary), field = self._return(line, index, spread), line.pupil_fields[index]
            total += (field[0] - 1j * field[1]) * (real + 1j * imaginary)
        return total

    @property
    def _model(self) -> ImageModel:
        if self._work._evaluations != self._number:
            raise RuntimeError("a later evaluation has taken over this one's work arrays")
        return self._work

    def _spread(self, weights: Array) -> Array:
        model = self._model
        if not self._has_fields:
            raise RuntimeError("this evaluation has already given its adjoint")
        self._has_fields = False
        if (step := model.sampling.oversampling) > 1:
            model._fine.fill(0)
            model._fine[::step, ::step] = weights
            weights = model._fine
        for index, adjoint in enumerate(self.scene.adjoint_stencils):
            adjoint.apply(weights, model._by_intensity, overwrite=index == 0)
        return model._by_intensity

    def _return(self, line: _Wavelength, moment: int, weights: Array) -> Array:
        model = self._work
        kernels.weigh_field(weights, line.image_fields[moment])
        np.matmul(line.inward, line.image_rows[moment], out=model._halfway)
        np.matmul(model._halfway_rows, line.outward, out=model._folded_rows)
        kernels.unfold_pupil(model._folded, model._returned)
        return model._returned

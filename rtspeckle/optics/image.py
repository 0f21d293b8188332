"""The image of a scene through a wavefront, and the adjoint of that map."""

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.band import Band
from rtspeckle.optics.fields import make_fields, propagate, propagate_back
from rtspeckle.optics.kernels import kernel
from rtspeckle.optics.pixels import apply_packed
from rtspeckle.optics.planes import as_grid
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Companion, Scene, Wavefront
from rtspeckle.optics.shutter import moments_of

MOST_LOG_AMPLITUDE = 10.0
"""Keeps the cost of a wild trial step finite."""


class ImageModel:
    """The image P = response * (mean over wavelengths and moments of |F[E]|^2), where

        E = aperture exp(log amplitude + i (phase + dispersion's tilt) lambda0 / lambda).

    It holds work arrays, so threads must not share one.

    Args:
        sampling: The sizes of the pupil grid and of the window.
        band: The spectrum, which is integrated with `sampling.wavelengths` nodes.
        zoom: The model's pixels along one camera pixel. It is below 1 for a coarser draft model,
            and scales `Wavefront.dispersion_px`.
        moments: The number of moments whose fields are kept for the adjoint.
    """

    def __init__(self, sampling: Sampling, band: Band, zoom: float = 1.0, moments: int = 1) -> None:
        self.sampling, self.band, self.zoom = sampling, band, zoom
        nodes, weights = band.quadrature(sampling.wavelengths)
        self._fields = make_fields(sampling, nodes, weights, moments)
        self._wavenumbers, self._untilted = nodes, np.zeros((len(nodes), 2))
        size, fine = sampling.pupil_size, sampling.window_px * sampling.oversampling
        self._gradients = np.empty((2, size, size), np.float32)
        self._tilts = band.dispersion(nodes).T * 2 * np.pi * zoom / sampling.period_px
        self._intensity, self._fine = np.empty((2, fine, fine), np.float32)
        self._by_intensity = np.empty_like(self._intensity)
        self._image = np.empty((sampling.window_px,) * 2, np.float32)
        self._evaluations = 0

    def evaluate(self, wavefront: Wavefront, scene: Scene) -> "Evaluation":
        """Compute the image of a scene through a wavefront. Their maps must be (n, n).

        The result borrows this model's work arrays, and raises RuntimeError if it is used after the
        next evaluation.
        """
        if not scene.aperture.shape == wavefront.phase.shape == self._gradients.shape[1:]:
            raise ValueError("the wavefront or the aperture is not on the model's pupil grid")
        tilts = self.tilts_of(wavefront.dispersion_px)
        moments = _moments(wavefront)
        timing = scene.timing(len(moments), len(self._intensity))
        for index, (share, log_amplitude, phase) in enumerate(moments):
            amplitude = scene.aperture
            if log_amplitude is not None:
                amplitude = np.exp(np.minimum(log_amplitude, MOST_LOG_AMPLITUDE)) * amplitude
            maps = as_grid(amplitude), as_grid(phase), share, index == 0 or len(timing) > 0
            light = self._fine if len(timing) else self._intensity
            propagate(self._fields, *maps, self._wavenumbers, tilts, light)
            if len(timing):
                add_product(light, timing[index], index == 0, self._intensity)
        detect(scene.stencils, self._intensity, self._fine, self._image)
        self._evaluations += 1
        return Evaluation(self, scene, is_still=wavefront.motion is None)

    def tilts_of(self, dispersion_px: Array | None) -> Array:
        """The phase slopes [wavelength, (x, y)], in radians a sample, that a
        `Wavefront.dispersion_px` adds."""
        return self._untilted if dispersion_px is None else self._tilts @ dispersion_px

    def by_dispersion(self, by_tilts: Array) -> Array:
        """The adjoint of `tilts_of`."""
        return self._tilts.T @ by_tilts

    def image(self, wavefront: Wavefront, scene: Scene) -> Array:
        """A new (window, window) image, whose flux over the infinite plane is 1."""
        return self.evaluate(wavefront, scene).image.copy()


@kernel
def add_product(image: Array, factors: Array, first: bool, target: Array) -> None:
    """Add image x factors to `target`, or overwrite it if `first`."""
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            product = image[y, x] * factors[y, x]
            target[y, x] = product if first else target[y, x] + product


@kernel
def detect(stencils: Array, intensity: Array, fine: Array, image: Array) -> None:
    """Overwrite `image` with the pixel values of the oversampled `intensity`.

    `stencils` are a `Scene`'s, and `fine` is a work array of the intensity's shape.
    """
    step = len(intensity) // len(image)
    apply_packed(stencils, intensity, fine if step > 1 else image)
    for y in range(len(image) if step > 1 else 0):
        for x in range(len(image)):
            image[y, x] = fine[step * y, step * x]


@kernel
def detect_back(adjoints: Array, weights: Array, fine: Array, by_intensity: Array) -> None:
    """The adjoint of `detect`, into `by_intensity`."""
    step = len(by_intensity) // len(weights)
    if step > 1:
        fine.fill(0)
        for y in range(len(weights)):
            for x in range(len(weights)):
                fine[step * y, step * x] = weights[y, x]
    apply_packed(adjoints, fine if step > 1 else weights, by_intensity)


def _moments(wavefront: Wavefront) -> list[tuple[float, Array | None, Array]]:
    """The share of the light, the log amplitude and the phase at each moment."""
    phase, log_amplitude = wavefront.phase, wavefront.log_amplitude
    if wavefront.motion is None:
        return [(1.0, log_amplitude, phase)]
    shares = moments_of(len(wavefront.motion))[1].tolist()
    return [
        (share, None if log_amplitude is None else log_amplitude + change[0], phase + change[1])
        for share, change in zip(shares, wavefront.motion, strict=True)
    ]


class Evaluation:
    """One wavefront's image of one scene, with the adjoint of that map."""

    def __init__(self, model: ImageModel, scene: Scene, is_still: bool) -> None:
        self._work, self.scene, self._number = model, scene, model._evaluations
        self._is_still = is_still

    @property
    def image(self) -> Array:
        """(window, window), with a flux of 1 over the infinite plane. It is the model's own array,
        which the next evaluation overwrites."""
        return self._model._image

    def point_image(self, dx_px: float = 0.0, dy_px: float = 0.0) -> Array:
        """A new (window, window) image of one source of unit flux at this offset from the star."""
        model = self._model
        image = np.empty_like(model._intensity)
        self.scene.response.stencil(Companion(dx_px, dy_px, 1.0)).apply(model._intensity, image)
        step = model.sampling.oversampling
        return np.ascontiguousarray(image[::step, ::step])

    def adjoint(self, weights: Array) -> Wavefront:
        """The gradient of sum(weights x image) with respect to each part of the wavefront.

        `weights` is (window, window). The next call overwrites the result's maps.
        """
        model = self._model
        by_tilts = self._return(weights, model._wavenumbers)
        by_amplitude, by_phase = model._gradients
        return Wavefront(by_phase, by_amplitude, None, model.by_dispersion(by_tilts))

    def project(self, weights: Array) -> Array:
        """The projection step of Gerchberg-Saxton, as a complex (n, n) map:

        conj(pupil field) x F^-1[weights x image field], summed over the band.
        """
        model = self._model
        self._return(weights, np.ones_like(model._wavenumbers))
        return (model._gradients[0] + 1j * model._gradients[1]) / 2

    @property
    def _model(self) -> ImageModel:
        if self._work._evaluations != self._number:
            raise RuntimeError("a later evaluation has taken over this one's work arrays")
        return self._work

    def _return(self, weights: Array, wavenumbers: Array) -> Array:
        if not self._is_still:
            raise ValueError("only a MovieModel has the adjoint for a wavefront in motion")
        model = self._model
        detect_back(self.scene.adjoint_stencils, as_grid(weights), model._fine, model._by_intensity)
        return propagate_back(model._fields, model._by_intensity, wavenumbers, model._gradients)

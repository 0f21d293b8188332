"""A pupil's field from its image alone, by relaxed averaged alternating reflections (Luke 2005).

A gradient fit of the phase needs a start within about a radian. This search needs none: it moves a
complex field, in which a wrong turn of 2 pi costs nothing, and it does not stop in local minima.
It knows one wavelength, no motion and no scintillation, so a fit has to follow it.
"""

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import splu

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import float32, kernel
from rtspeckle.optics.scene import Scene
from rtspeckle.retrieval.likelihood import Exposure

SAMPLES_PER_RESOLUTION = 2.1
"""The image is resampled to just above Nyquist's rate, which loses nothing."""
SETTLING = 4
"""Plain projections at the end, which take the field from its orbit to the nearest solution."""
PAIR_DAMPING = 0.03
"""Keeps the division by a pair's fringes finite where two equal stars cancel."""


class Reflections:
    """The search, for images whose side is the period of the pupil's grid. It holds work arrays.

    Args:
        aperture: (n, n), the pupil's amplitude on the grid of `coarse_sampling`.
        window_px: The side of the images.
    """

    def __init__(self, aperture: Array, window_px: int) -> None:
        self._window_px, size = window_px, len(aperture)
        lit = aperture > 0.15 * aperture.max()
        diameter = np.count_nonzero(lit.any(axis=0))
        wanted = max(int(SAMPLES_PER_RESOLUTION * diameter), size)
        self._side = min(2 * fft.next_fast_len(-(-wanted // 2), real=True), window_px)
        self._amplitude = np.zeros((self._side,) * 2, np.float32)
        self._amplitude[:size, :size] = aperture * lit
        # The optical axis lies between the window's middle pixels.
        ramp = np.exp(1j * np.pi * np.arange(size) * (window_px - 1) / window_px)
        self._centring = np.outer(ramp, ramp).astype(np.complex64)
        self._unwrap = _Unwrapper(aperture)

    def modulus(self, exposure: Exposure, scene: Scene) -> Array:
        """The measured modulus of the image field, of unit norm, on the search's grid.

        It is the root of the frame after the companions and the pixels' response are divided out.
        """
        image, valid = exposure.electrons, exposure.valid
        if not valid.all():
            near, weight = (ndimage.gaussian_filter(each, 0.8) for each in (image, valid))
            image = np.where(valid, image, near / (weight + 0.01))
        frequency = fft.fftfreq(self._window_px)
        x, y = frequency[None, : self._side // 2 + 1], frequency[:, None]
        response = 1 + sum(
            each.flux_ratio * (np.exp(-2j * np.pi * (x * each.dx_px + y * each.dy_px)) - 1)
            for each in scene.companions
        )
        response = response * np.sinc(x * scene.response.box) * np.sinc(y * scene.response.box)
        spectrum = fft.rfft2(image)[:, : self._side // 2 + 1]
        damping = PAIR_DAMPING * bool(scene.companions) * (1 - np.abs(response))
        spectrum = spectrum * np.conj(response) / (np.abs(response) ** 2 + damping)
        half = self._side // 2
        image = fft.irfft2(np.vstack([spectrum[:half], spectrum[-half:]]), (self._side,) * 2)
        image = np.maximum(image - np.percentile(image, 10), 0)
        return np.sqrt(image / max(image.sum(), 1e-30)).astype(np.float32)

    def field_of(self, phase: Array) -> Array:
        """The complex pupil field, padded to the search's grid, of an (n, n) phase in radians."""
        field, size = self._amplitude.astype(np.complex64), len(phase)
        field[:size, :size] *= np.exp(1j * phase) * self._centring
        return field

    def iterate(self, field: Array, modulus: Array, iterations: int, relaxation: float) -> None:
        """Advance `field` in place. A `relaxation` nearer 1 explores further, and settles less."""
        for _ in range(iterations):
            _reflect(field, self._project(field, modulus), self._amplitude, relaxation)

    def phase_of(self, field: Array, modulus: Array) -> Array:
        """The unwrapped (n, n) phase, in radians, of the solution nearest to `field`."""
        for _ in range(SETTLING):
            field = self._project(field, modulus)
            _impose(field, self._amplitude)
        size = len(self._centring)
        return self._unwrap(field[:size, :size] * self._centring.conj())

    def _project(self, field: Array, modulus: Array) -> Array:
        image_field = fft.fft2(field, norm="ortho")
        _impose(image_field, modulus)
        return fft.ifft2(image_field, norm="ortho", overwrite_x=True)


class _Unwrapper:
    """The phase whose steps between lit samples best match a field's, continued smoothly."""

    def __init__(self, aperture: Array) -> None:
        size = len(aperture)
        step = sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)
        same = sparse.eye_array(size)
        steps = sparse.vstack([sparse.kron(same, step), sparse.kron(step, same)]).tocsr()
        self._weights = self._pairs(np.clip(aperture / aperture.max(), 0, 1)) ** 2
        normal = steps.T @ sparse.diags_array(self._weights + 1e-3) @ steps
        self._solve = splu((normal + 1e-7 * sparse.eye_array(size * size)).tocsc()).solve
        self._to_samples = steps.T.tocsr()

    def __call__(self, field: Array) -> Array:
        steps = self._weights * np.angle(self._pairs(field))
        return self._solve(self._to_samples @ steps).reshape(field.shape).astype(np.float32)

    @staticmethod
    def _pairs(grid: Array) -> Array:
        return np.append(grid[:, 1:] * grid[:, :-1].conj(), grid[1:] * grid[:-1].conj())


@kernel
def _impose(field: Array, modulus: Array) -> None:
    parts, wanted = field.ravel().view(np.float32), modulus.ravel()
    for i in range(len(wanted)):
        real, imaginary = parts[2 * i], parts[2 * i + 1]
        scale = wanted[i] / np.sqrt(real * real + imaginary * imaginary + float32(1e-20))
        parts[2 * i], parts[2 * i + 1] = real * scale, imaginary * scale


@kernel
def _reflect(field: Array, projected: Array, amplitude: Array, relaxation: float) -> None:
    """x = beta (x + Pupil(2 p - x) - p) + (1 - beta) p, for p = Image(x)."""
    x, p, wanted = (
        field.ravel().view(np.float32),
        projected.ravel().view(np.float32),
        amplitude.ravel(),
    )
    beta, rest = float32(relaxation), float32(1 - 2 * relaxation)
    for i in range(len(wanted)):
        real, imaginary = float32(2) * p[2 * i] - x[2 * i], float32(2) * p[2 * i + 1] - x[2 * i + 1]
        scale = wanted[i] / np.sqrt(real * real + imaginary * imaginary + float32(1e-20))
        x[2 * i] = beta * (x[2 * i] + scale * real) + rest * p[2 * i]
        x[2 * i + 1] = beta * (x[2 * i + 1] + scale * imaginary) + rest * p[2 * i + 1]

"""The detection statistic of one frame and its variance, at every offset from the star."""

import sys

import numpy as np
from scipy import fft

from rtspeckle.frames import Array

# pyFFTW imports Dask's arrays if it can, which takes half a second of every process's start.
_HIDE_DASK = "dask.array.fft" not in sys.modules
if _HIDE_DASK:
    sys.modules["dask.array.fft"] = None  # type: ignore[assignment]
try:
    import pyfftw
finally:
    if _HIDE_DASK:
        del sys.modules["dask.array.fft"]


class Statistic:
    """With star image m, weights w, residual r and template t = m(x - q) - m(x):

        S[q] = sum t w r        V[q] = sum t^2 w = (m^2 * w)[q] - 2 (m * m w)[q] + (m^2 * w)[0]

    where (a * c)[q] = sum a(x - q) c(x). S / V estimates a companion's flux ratio. Maps are float32
    and reach `reach` pixels from their centre pixel.
    """

    def __init__(self, window_px: int, reach: int) -> None:
        size = 16 * fft.next_fast_len(-(-(window_px + reach) // 16), real=True)
        self._window, self._kept = window_px, np.arange(-reach, reach + 1) % size
        half = size // 2 + 1
        self._padded = pyfftw.zeros_aligned((window_px, size), np.float32)
        self._rows = pyfftw.zeros_aligned((size, half), np.complex64)
        self._spectrum = pyfftw.zeros_aligned((size, half), np.complex64)
        self._kept_rows = pyfftw.zeros_aligned((len(self._kept), half), np.complex64)
        self._map_rows = pyfftw.zeros_aligned((len(self._kept), size), np.float32)
        self._scale = np.float32(1 / size**2)

        # Estimated plans, unlike measured ones, round alike in every process.
        def plan(source: Array, target: Array, axis: int, direction: str) -> pyfftw.FFTW:
            return pyfftw.FFTW(source, target, (axis,), direction, ("FFTW_ESTIMATE",))

        # Rows that hold only padding, and rows of the map that are not kept, are never transformed.
        self._forward_rows = plan(self._padded, self._rows[:window_px], 1, "FFTW_FORWARD")
        self._forward_columns = plan(self._rows, self._spectrum, 0, "FFTW_FORWARD")
        self._backward_columns = plan(self._spectrum, self._spectrum, 0, "FFTW_BACKWARD")
        self._backward_rows = plan(self._kept_rows, self._map_rows, 1, "FFTW_BACKWARD")

    def score(self, star: Array, weighted_residual: Array) -> Array:
        """S, from m and w r."""
        return self._score(self._transform(star).conj(), weighted_residual)

    def score_and_variance(
        self, star: Array, weighted_residual: Array, weights: Array
    ) -> tuple[Array, Array]:
        """S and V, from m, w r and w."""
        template = self._transform(star).conj()
        score = self._score(template, weighted_residual)
        squared = star * star
        spectrum = self._transform(squared).conj()
        spectrum *= self._transform(weights)
        template *= self._transform(star * (-2 * weights))
        np.add(spectrum, template, out=self._spectrum)
        variance = self._invert()
        # The two correlations sum to minus the constant term at q = 0, where V vanishes.
        variance -= variance[len(variance) // 2, len(variance) // 2]
        return score, np.maximum(variance, 0, out=variance)

    def _score(self, template: Array, weighted_residual: Array) -> Array:
        self._transform(weighted_residual)
        self._spectrum *= template
        score = self._invert()
        score -= score[len(score) // 2, len(score) // 2]
        return score

    def _transform(self, image: Array) -> Array:
        self._padded[:, : self._window] = image
        self._forward_rows.execute()
        self._forward_columns.execute()
        return self._spectrum

    def _invert(self) -> Array:
        self._backward_columns.execute()
        np.take(self._spectrum, self._kept, axis=0, out=self._kept_rows)
        self._backward_rows.execute()
        return self._map_rows.take(self._kept, axis=1) * self._scale

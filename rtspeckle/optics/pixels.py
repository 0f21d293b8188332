"""The detector's response and sub-pixel shifts, as short separable stencils."""

import functools
from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import float32, kernel
from rtspeckle.optics.lanes import LANES, element, filled, load, store
from rtspeckle.optics.planes import as_grid, load_four, store_four

TOLERANCE = 2e-7
"""A stencil's rms error, as a fraction of the star's speckles. The error is itself a stencil, so
it acts as faint false sources just beyond the last tap, of up to half that flux ratio."""
GRADIENT_TOLERANCE = 2e-4
"""An error of the gradient alone moves no fit away from the truth, so its stencil is shorter."""
MAX_TAPS = 32


@dataclass(frozen=True)
class Stencil:
    """A separable filter on a square image, with zeros beyond its edges."""

    taps: Array
    """(2, count) float32, for y and for x."""
    start_y: int
    start_x: int

    def apply(self, source: Array, target: Array, overwrite: bool = True) -> None:
        """Filter `source` into `target`, or add to it."""
        _correlate(as_grid(source), self.taps, self.start_y, self.start_x, overwrite, target)

    def packed(self) -> Array:
        """One row of a fixed length, as `apply_packed` takes it."""
        row = np.zeros(3 + 2 * MAX_TAPS, np.float32)
        row[: 3 + self.taps.size] = self.taps.shape[1], self.start_y, self.start_x, *self.taps.flat
        return row

    def adjoint(self) -> "Stencil":
        last = 1 - self.taps.shape[1]
        return Stencil(self.taps[:, ::-1].copy(), last - self.start_y, last - self.start_x)


def design_stencil(
    cutoff: float,
    shift_x: float = 0.0,
    shift_y: float = 0.0,
    gain: float = 1.0,
    box: float = 0.0,
    blur_variance: float = 0.0,
    tolerance: float = TOLERANCE,
) -> Stencil:
    """The shortest stencil that shifts, scales, integrates over a box and blurs an image.

    A few taps, fitted by least squares, can replace the exact response because the image is
    band-limited.

    Args:
        cutoff: The image's highest frequency, in cycles a sample.
        shift_x: The shift along x, in samples.
        shift_y: The shift along y, in samples.
        gain: The factor by which the flux is multiplied.
        box: The width of a pixel's sensitive area, in samples; 0 for point sampling.
        blur_variance: The variance of a Gaussian blur along each axis, in samples squared.
        tolerance: The largest rms error, as a share of the unscaled image.
    """
    for count in range(4, MAX_TAPS + 1, 4):
        (taps_y, start_y, error_y), (taps_x, start_x, error_x) = (
            _fit_taps(cutoff, shift, box, blur_variance, count) for shift in (shift_y, shift_x)
        )
        if abs(gain) * max(error_x, error_y) < tolerance:
            break
    return Stencil(np.array([taps_y * gain, taps_x], np.float32), start_y, start_x)


@functools.lru_cache(maxsize=256)
def _fit_taps(
    cutoff: float, shift: float, box: float, blur_variance: float, count: int
) -> tuple[Array, int, float]:
    start = int(np.floor(-shift)) + 1 - count // 2
    frequency = np.linspace(-1, 1, 97) * min(cutoff, 0.5)
    # The amplitude of speckles falls towards the cutoff; the total flux must be exact.
    weight = 1.02 - np.abs(frequency) / cutoff + 30 * (frequency == 0)
    wanted = np.sinc(box * frequency) * np.exp(-2 * np.pi**2 * blur_variance * frequency**2)
    design = np.exp(2j * np.pi * np.outer(frequency, start + shift + np.arange(count)))
    design = np.concatenate([design.real, design.imag]) * np.tile(weight, 2)[:, None]
    wanted = np.concatenate([wanted * weight, np.zeros_like(wanted)])
    taps = np.linalg.lstsq(design, wanted, rcond=1e-11)[0]
    return taps, start, float(np.linalg.norm(design @ taps - wanted) / np.sqrt(len(frequency) / 3))


@kernel
def apply_packed(stencils: Array, source: Array, target: Array) -> None:
    """Overwrite `target` with the sum of `source` under each of these `Stencil.packed` rows."""
    for index in range(len(stencils)):
        row = stencils[index]
        taps = row[3 : 3 + 2 * int(row[0])].reshape(2, -1)
        _correlate(source, taps, int(row[1]), int(row[2]), index == 0, target)


@kernel
def _correlate(
    source: Array, taps: Array, start_y: int, start_x: int, first: bool, target: Array
) -> None:
    """target[y, x] += sum of taps[0, j] taps[1, i] source[y + start_y + j, x + start_x + i].

    The source is 0 beyond its edges. `first` overwrites the target.
    """
    size, count, zero = len(source), taps.shape[1], filled(0)
    pad, whole = abs(start_x) + count, size - size % (4 * LANES)
    line = np.zeros(size + 2 * pad, np.float32)
    pixels, results, factors = source.ravel(), target.reshape(-1), taps.ravel()
    for y in range(size):
        top = y + start_y
        low, high = max(-top, 0), min(size - top, count)
        for along_x in range(2):
            values, at, step, out, to = pixels, top * size, size, line, pad
            if along_x:
                values, at, step, out, to = line, pad + start_x - count, 1, results, y * size
                low, high = count, 2 * count
            adding = along_x and not first
            for x in range(0, whole, 4 * LANES):
                a, b, c, d = load_four(out, to + x, LANES) if adding else (zero, zero, zero, zero)
                for j in range(low, high):
                    p, q, r, s = load_four(values, at + j * step + x, LANES)
                    tap = element(factors, j)
                    a, b, c, d = a + tap * p, b + tap * q, c + tap * r, d + tap * s
                store_four(out, to + x, LANES, (a, b, c, d))
            for x in range(whole, size - LANES + 1, LANES):
                a = load(out, to + x) if adding else zero
                for j in range(low, high):
                    a += element(factors, j) * load(values, at + j * step + x)
                store(out, to + x, a)
            for x in range(size - size % LANES, size):
                value = out[to + x] if adding else float32(0)
                for j in range(low, high):
                    value += factors[j] * values[at + j * step + x]
                out[to + x] = value

"""Where the speckles of a predicted image lie in a measured one."""

import functools

import numpy as np
from scipy import fft

from rtspeckle.frames import Array


def correlate_speckles(measured: Array, predicted: Array, resolution_px: float) -> Array:
    """The correlation coefficient of two square images' fine structure, at every circular shift.

    Both images and the result are (size, size), and zero shift is at the index size // 2. The peak
    lies at the offset of `measured` from `predicted`. The seeing halo would match any frame, so it
    is filtered out with the help of lambda/D, `resolution_px`.
    """
    size = len(measured)
    spectra = fft.rfft2(np.stack([measured, predicted])) * _speckle_band(size, resolution_px)
    # Half of each spectrum is stored, and its first column's double weight is slight.
    power = [2 * np.vdot(spectrum, spectrum).real / size**2 for spectrum in spectra]
    correlation = fft.irfft2(spectra[0] * spectra[1].conj(), (size, size))
    return fft.fftshift(correlation) / max(float(np.sqrt(power[0]) * np.sqrt(power[1])), 1e-30)


def find_peak(correlation: Array) -> tuple[Array, float]:
    """The highest peak of a square map: its (x, y) in pixels from the index size // 2, refined by
    parabolas, and its highest pixel's value."""
    size = len(correlation)
    y, x = divmod(int(np.argmax(correlation)), size)
    height = float(correlation[y, x])

    def vertex(before: float, after: float) -> float:
        return (after - before) / max(2 * (2 * height - before - after), 1e-12)

    along_x = vertex(correlation[y, x - 1], correlation[y, (x + 1) % size])
    along_y = vertex(correlation[y - 1, x], correlation[(y + 1) % size, x])
    return np.array([x + along_x, y + along_y], float) - size // 2, height


@functools.lru_cache(maxsize=8)
def _speckle_band(size: int, resolution_px: float) -> Array:
    frequency = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size)) * resolution_px
    return ((1 - np.exp(-((frequency / 0.2) ** 2))) * (frequency < 0.9)).astype(np.float32)

"""The telescope's aperture, on a grid that is too coarse for its edges."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.frames import Array

FINE = 3
"""The aperture is drawn this much finer than the model's grid."""
ROLL_OFF = 0.3
ILLUMINATION_MODES = 6


@dataclass(frozen=True)
class Pupil:
    """An aperture's shape. Lengths are fractions of its diameter."""

    obscuration: float = 0.0
    """The diameter of the central hole."""
    spiders: int = 0
    spider_width: float = 0.0
    spider_angle_deg: float = 0.0
    illumination: tuple[float, ...] = (0.0,) * ILLUMINATION_MODES
    """The log amplitude in x, y, r^2, x^2 - y^2, 2xy and r^4, with r = 1 at the edge."""
    image: Array | None = None
    """An intensity image whose width spans the diameter. It replaces the hole and the vanes."""
    stretch: float = 0.0
    """ln(width / height) of the pupil on the grid. It is not 0 if the pixels are oblong."""
    shade: Array | None = None
    """A factor of the amplitude, as a map whose side spans the diameter."""


def sample_aperture(pupil: Pupil, diameter: float, size: int) -> Array:
    """The aperture's amplitude on a square grid, as (size, size) float32 that is 1 where it is
    open.

    It is low-pass filtered rather than averaged over each sample. The transform of such samples
    equals that of the sharp aperture up to near the grid's Nyquist frequency, at the price of a
    little ringing, negative in places, within three samples of an edge.

    Args:
        pupil: The shape, which is centred on (size - 1) / 2.
        diameter: The pupil's diameter in samples.
        size: The grid's side in samples.
    """
    axis = ((np.arange(size * FINE) - (size * FINE - 1) / 2) / FINE).astype(np.float32)
    wider = np.float32(np.exp(pupil.stretch / 2))
    x, y = axis[None, :] / wider, axis[:, None] * wider
    if pupil.image is None:
        fine = _draw(pupil, np.float32(diameter), x, y)
    else:
        fine = _resample(pupil.image, diameter * FINE, size * FINE, float(wider))
    if any(pupil.illumination):
        u, v = x / np.float32(diameter / 2), y / np.float32(diameter / 2)
        r2 = np.minimum(u * u + v * v, 1.2)
        modes = (u, v, r2 - 0.5, u * u - v * v, 2 * u * v, r2 * (r2 - 1))
        weights = np.array(pupil.illumination, np.float32)
        fine = fine * np.exp(sum(a * mode for a, mode in zip(weights, modes, strict=True)))
    if pupil.shade is not None:
        side = len(pupil.shade)
        places = np.broadcast_arrays(*(each * side / diameter + (side - 1) / 2 for each in (y, x)))
        fine = fine * ndimage.map_coordinates(pupil.shade, places, order=1, mode="nearest")
    low_pass = _low_pass(size)
    return np.ascontiguousarray(low_pass @ fine @ low_pass.T, np.float32)


def _draw(pupil: Pupil, diameter: np.float32, x: Array, y: Array) -> Array:
    def inside(distance: Array) -> Array:
        return np.clip(distance * FINE + 0.5, 0, 1)

    radius = np.sqrt(x * x + y * y)
    fine = inside(diameter / 2 - radius)
    if pupil.obscuration > 0:
        fine *= inside(radius - np.float32(pupil.obscuration) * diameter / 2)
    half_width = np.float32(pupil.spider_width) * diameter / 2
    for index in range(pupil.spiders):
        angle = np.float32(np.radians(pupil.spider_angle_deg + 360 * index / pupil.spiders))
        across = y * np.cos(angle) - x * np.sin(angle)
        vane = inside(across + half_width) - inside(across - half_width)
        fine *= 1 - vane * inside(x * np.cos(angle) + y * np.sin(angle))
    return fine


def _resample(intensity: Array, diameter: float, size: int, wider: float) -> Array:
    amplitude = np.sqrt(np.clip(intensity / intensity.max(), 0, None))
    step = amplitude.shape[1] / diameter
    if step > 1:
        amplitude = ndimage.gaussian_filter(amplitude, 0.3 * step, mode="constant")
    steps = step * np.array([wider, 1 / wider])
    offset = (np.array(amplitude.shape) - 1) / 2 - steps * (size - 1) / 2
    return ndimage.affine_transform(
        amplitude, steps, offset, (size, size), np.float32, order=1, mode="grid-constant"
    )


@functools.lru_cache(maxsize=8)
def _low_pass(size: int) -> Array:
    """(size, size x FINE): a raised-cosine filter that also undoes the drawing's own softness."""
    frequency = (np.arange(128) + 0.5) / 128
    edge = np.clip((frequency - 0.5) / ROLL_OFF, -0.5, 0.5)
    response = (0.5 - 0.5 * np.sin(np.pi * edge)) / np.sinc(frequency / FINE)
    reach = 8 * FINE
    lag = np.arange(-reach, reach + FINE) - (FINE - 1) / 2
    taps = np.cos(2 * np.pi * np.outer(lag / FINE, frequency)) @ response
    matrix = np.zeros((size, size * FINE + 2 * reach), np.float32)
    for row in range(size):
        matrix[row, row * FINE : row * FINE + len(taps)] = taps / taps.sum()
    return matrix[:, reach:-reach].copy()

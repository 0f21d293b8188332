"""The noise of the map of fringe amplitudes, measured three ways from the map itself."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtspeckle.config.instrument import Telescope
from rtspeckle.detection.grid import local_mean
from rtspeckle.frames import Array
from rtspeckle.interferometry.fringes import Residuals
from rtspeckle.interferometry.lags import LagGrid

# Gaussian sigmas in lambda/D: narrow enough to follow the noise, wide enough to measure it.
PROFILE_WIDTH = 0.7
NEIGHBOURHOOD = 2.0
RING_WIDTH = 1.5
RING_WIDTH_SHARE = 0.25
"""Of its radius, for a ring far out."""
SPOKE_STEPS = (-5.0, -3.8, -2.6, -1.5, 1.5, 2.6, 3.8, 5.0)
"""In lambda/D, outwards from a pixel: where a diffraction spike through it would show too."""
SPOKE_SIGMA = 1.5
"""So much of the mean along a spoke is put down to chance."""
ROUGH_TAILS = 5.0
"""A few patterns of a few speckles have noise with long tails: their two brightest speckles look
like a pair of stars. The noise is raised by this times `Residuals.roughness`."""
LEAST_VANE = 0.015
"""As a share of the diameter. It stops the limit between 6 and 7 magnitudes."""


@dataclass(frozen=True)
class Noise:
    """Maps of 1 sigma of a fringe's amplitude."""

    random: Array
    """From the scatter of the blocks."""
    measured: Array
    """The same, raised to the scatter around each ring and by any spike through the pixel. That
    holds static errors, and what the blocks miss while they are shorter than the speckles' life."""


def spike_sigma(telescope: Telescope) -> float:
    """The noise at which the highest peaks along the vanes' spikes stay below S/N 3.

    Two vanes in line, with a share a of the pupil, make copies of the star of a^2 on either side,
    and the obscuration gathers those in beads of twice that. Few users know their vanes well, so
    they are taken to be at least `LEAST_VANE` wide.
    """
    width = max(telescope.spider_width_m / telescope.diameter_m, LEAST_VANE)
    return 1.4 * (4 / np.pi * width / (1 + telescope.obscuration)) ** 2


def measure_noise(
    grid: LagGrid,
    leftovers: Residuals,
    searched: Array,
    empty: Array,
    width_px: float,
    least: float,
) -> Noise:
    """`empty` is the `searched` area without the fitted peaks, `width_px` a peak's sigma, and
    `least` the static error that no number of frames removes."""
    total, shares = leftovers.blocks.sum(axis=0), leftovers.shares
    scatter = np.sum((leftovers.blocks - shares[:, None, None] * total) ** 2, axis=0)
    scatter = scatter / max(1 - np.sum(shares**2), 1e-3) + 1e-12 * scatter.max() + 1e-300
    # Each independent value covers this area, and appears on both sides of the star.
    cell_px2, resolution_px = 2 * np.pi * width_px**2, max(grid.resolution_px, width_px)

    # The noise falls steeply outwards, so its profile is taken out before it is averaged.
    ring = np.rint(grid.separation).astype(int)
    radii = np.arange(ring.max() + 1)
    counts = np.bincount(ring[searched], minlength=len(radii))
    means = np.bincount(ring[searched], scatter[searched], len(radii)) / counts.clip(1)
    narrow = np.full(radii.shape, PROFILE_WIDTH * resolution_px)
    logarithm, pixels = _ring_mean(counts * np.log(means + 1e-300), counts, narrow)
    profile = np.exp(np.interp(grid.separation, radii, logarithm))
    sigma_px = NEIGHBOURHOOD * resolution_px
    variance = profile * local_mean(scatter / profile, searched, sigma_px).clip(1e-3)
    cells = np.minimum(pixels / 2, 4 * np.pi * sigma_px**2) / cell_px2
    caution = _student((1 / np.sum(shares**2) - 1) * cells)

    counts = np.bincount(ring[empty], minlength=len(radii))
    squares = np.bincount(ring[empty], (total**2 / variance)[empty], len(radii))
    wide = np.maximum(RING_WIDTH * resolution_px, RING_WIDTH_SHARE * radii)
    excess, pixels = _ring_mean(squares, counts, wide)
    factor = np.maximum(np.sqrt(excess) * _student(pixels / (2 * cell_px2)), caution)
    factor *= 1 + ROUGH_TAILS * leftovers.roughness
    random = np.sqrt(variance / leftovers.information)
    sigma = np.hypot(random * np.interp(grid.separation, radii, factor), least)
    return Noise(random, np.hypot(sigma, _spikes(grid, leftovers.amplitude, sigma, empty)))


def _ring_mean(sums: Array, counts: Array, widths_px: Array) -> tuple[Array, Array]:
    """The Gaussian-weighted mean about each whole radius, and how many pixels it rests on."""
    radii = np.arange(len(sums))
    weights = np.exp(-0.5 * ((radii[:, None] - radii) / widths_px[:, None]) ** 2)
    total = weights @ counts + 1e-100
    return weights @ sums / total, total**2 / (weights**2 @ counts + 1e-200)


def _spikes(grid: LagGrid, amplitude: Array, sigma: Array, empty: Array) -> Array:
    """The mean or the scatter of the pixels inside and outside each one, beyond chance.

    A vane's spike is a row of faint copies of the speckles, each much like a companion. What the
    model misses of dispersion is a row of peaks and troughs.
    """
    weight = empty / sigma**2
    maps = weight * amplitude, weight, weight * amplitude**2, 1.0 * empty
    sums = np.zeros((len(maps), *amplitude.shape))
    for step in SPOKE_STEPS:
        stretch = 1 + step * grid.resolution_px / grid.separation.clip(1)
        at = np.array([grid.y, grid.x]) * stretch + grid.radius_px
        for total, values in zip(sums, maps, strict=True):
            total += (stretch > 0) * ndimage.map_coordinates(values, at, order=1)
    weighted, weights, chi_square, count = sums
    ridge = (weighted - SPOKE_SIGMA * np.sqrt(weights)).clip(0) / (weights + 1e-300)
    excess = (chi_square - count - SPOKE_SIGMA * np.sqrt(2 * count)).clip(0) / count.clip(1)
    return np.maximum(ridge, sigma * np.sqrt(excess))


def _student(draws: Array) -> Array:
    """By this factor, Student's t lies beyond the normal at 5 sigma, for so many draws."""
    return 1 + 6.5 / np.maximum(draws, 1.0)

"""The random noise of the filtered sums, from the scatter between blocks of frames."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from rtspeckle.detection.grid import OffsetGrid, local_mean
from rtspeckle.detection.levels import significant_level
from rtspeckle.frames import Array

LOCAL_DEGREES = 1500
"""The degrees of freedom behind each place's variance. They cost 0.4 % of S/N."""
PERSISTENCE_SIGMA = 2.5
"""The significance, in sigma, from which correlations between blocks raise the variance."""
SMOOTH_SAMPLES = 4.0
"""About how many independent values the whole map of a smooth part holds."""


@dataclass(frozen=True)
class Scatter:
    """The noise of the summed maps, as estimated from the scatter between blocks."""

    covariance: Array
    """(part, part, y, x), as multiples of the summed variance."""
    degrees: Array
    """The degrees of freedom of the sharp part's variance."""
    local: Array
    """That variance over its ring's."""
    measurable: Array
    """The pixels that every block covers."""
    patch_px2: float
    """The area of one independent value of the sharp part."""
    persistence: float = 1.0
    """The usual factor by which errors that frames share raise the sharp part's variance."""


def departures(blocks: Array, variances: Array) -> Array:
    """Each block less its share of the sum. `blocks` is (..., block, y, x).

    Their squares add up to the variance of the sum, however unequal the blocks are.
    """
    share = variances / np.maximum(variances.sum(axis=0), 1e-300)
    return (blocks - share * blocks.sum(axis=-3, keepdims=True)) / np.sqrt(1 - share + 1e-12)


def measure_scatter(
    grid: OffsetGrid, blocks: Array, variances: Array, share: Array, beam_px: float
) -> Scatter:
    """`blocks` is (part, block, y, x). `share` is the sharp part's share of a companion."""
    measurable, patch_px2 = variances.min(axis=0) > 0, max(np.pi * beam_px**2, 1.0)
    covariance = np.zeros((len(blocks), len(blocks), *measurable.shape))
    if len(variances) < 2 or not measurable.any():
        # One frame has no scatter. A fit takes the same share of the noise as of a signal.
        covariance[0, 0] = share.clip(1e-3)
        return Scatter(
            covariance, 20 * np.ones_like(share), np.ones_like(share), measurable, patch_px2
        )
    total = np.where(measurable, variances.sum(axis=0), np.inf)
    scatter = departures(blocks, variances) / np.sqrt(total)
    sizes = variances[:, measurable].mean(axis=1)
    degrees = max(sizes.sum() ** 2 / np.sum(sizes**2) - 1, 1.0)
    products = np.einsum("ibyx,jbyx->ijyx", scatter, scatter)

    width_px = 0.1 * grid.resolution_px + 0.12 * grid.rings_px

    def rings(values: Array) -> Array:
        return grid.spread(grid.ring_mean(values, measurable, width_px)[0])

    # A bright companion scatters more than its ring, and must not raise all of it.
    power, ceiling = products[0, 0], 1 + 4 * np.sqrt(2 / degrees) + 4 / degrees
    ring = rings(power)
    for _ in range(4):
        ring = rings(np.minimum(power, ceiling * ring)).clip(1e-12)
    for i, j in np.ndindex(covariance.shape[:2]):
        covariance[i, j] = rings(products[i, j]) + 1e-12 * (i == j) if i or j else ring
    # Wind and dispersion make some directions noisier than others.
    reach_px = np.sqrt(LOCAL_DEGREES * patch_px2 / (4 * np.pi * degrees))
    reach_px = min(max(reach_px, 1.2 * grid.resolution_px, 1.5), grid.radius_px / 2)
    beyond = measurable & (grid.separation >= 1.5 * grid.resolution_px)
    local = local_mean(power / ring, beyond if beyond.any() else measurable, reach_px)
    local = np.where(local > 0, local.clip(0.2), 1)
    local_degrees = 4 * np.pi * reach_px**2 / patch_px2 * degrees
    ring_degrees = grid.spread(grid.ring_mean(power, measurable, width_px)[1]) / patch_px2 * degrees

    spreads = np.sqrt(np.einsum("iiyx->iyx", covariance) * local)
    weights = np.sqrt(np.maximum(variances, 1e-300) / total + 1e-300)
    factors, slow_degrees = _persistence(
        grid, scatter / (spreads[:, None] * weights), measurable, patch_px2
    )
    covariance *= local * np.sqrt(factors * factors[:, None])
    inverse = 1 / np.minimum(local_degrees, ring_degrees.clip(1)) + 1 / slow_degrees
    usual = float(np.median(factors[0][grid.separation <= grid.radius_px / 2]))
    return Scatter(covariance, 1 / inverse, local, measurable, patch_px2, usual)


def _persistence(
    grid: OffsetGrid, scatter: Array, measurable: Array, patch_px2: float
) -> tuple[Array, Array]:
    """By how much the likeness of nearby blocks raises each part's variance; at least 1. Also the
    degrees of freedom of the sharp part's factor.

    In a wind, consecutive frames share their wavefront and so the model's errors, most of all near
    the star. The sum is the slowest term of the blocks' cosine series, and is as noisy as the next
    slowest ones.
    """
    count, shape = scatter.shape[1], measurable.shape
    factors, degrees = np.ones((len(scatter), *shape)), np.full(shape, np.inf)
    if count < 6:
        return factors, degrees
    power = fft.dct(scatter * measurable, axis=1, norm="ortho")[:, 1:] ** 2
    counted = measurable & (grid.separation >= grid.resolution_px)
    width_px = 0.5 * grid.resolution_px + 0.35 * grid.rings_px
    overall, pixels = grid.ring_mean(power[0].mean(axis=0), counted, width_px)
    for terms in sorted({count // 3, max(count // 8, 2), 2}, reverse=True):
        slow = power[:, :terms].mean(axis=1)
        samples = np.maximum(pixels / patch_px2, 1) * terms
        ratio = grid.ring_mean(slow[0], counted, width_px)[0] / (overall + 1e-300)
        factor = grid.spread(significant_level(ratio, samples, PERSISTENCE_SIGMA))
        degrees = np.where(factor > factors[0] * 1.01, grid.spread(samples), degrees)
        factors[0] = np.maximum(factors[0], factor)
        for part in range(1, len(scatter)):
            ratio = slow[part].sum() / (power[part].mean(axis=0).sum() + 1e-300)
            factor = significant_level(ratio, SMOOTH_SAMPLES * terms, PERSISTENCE_SIGMA)
            factors[part] = np.maximum(factors[part], factor)
    return factors, degrees

"""The flat: found by how a pixel's residual follows its speckles, and measured by its mean.

A regression with an intercept decides whether there is a flat, since no light that stands still can
imitate that. The flat itself must take up the mean residuals, or they would be a static error. It
then takes up a faint companion's halo too, so such a run measures a companion by its speckles.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from rtspeckle.frames import Array
from rtspeckle.instrument.flat import DetectorMap, LearnedFlat

SMOOTH_WIDTH = 2.5
"""The Gaussian sigma, in lambda/D, of what the decision leaves out. The prior lowers the fitted
speckles' contrast, which looks like a response that varies on the halo's scale."""
LEAST_SIGMA = 6.0
"""How clearly two halves of the frames must agree."""
LEAST_RMS = 0.005
"""A flat that varies less is not worth its own noise."""
LEAST_PHOTONS = 20.0
"""In a pixel of a frame, for it to count in the decision. A fit follows the noise of fainter ones,
so their residuals rise with the model without any flat."""
SPECTRUM_WIDTH = 2.0
"""The flat's power spectrum is smoothed over so many of its samples."""
MOST_EXCESS, HALO_SHAPES = 0.7, 2


@dataclass
class FlatSums:
    """The sums of `flat_evidence`, in two halves that take turns."""

    halves: DetectorMap | None = None
    turn: int = 0

    def add(self, evidence: DetectorMap) -> None:
        size = evidence.values.shape[-1]
        if self.halves is None:
            self.halves = DetectorMap(evidence.origin_px, np.zeros((2, 5, size, size), np.float32))
        origin_px, kept = self.halves.origin_px, self.halves.values.shape[-1]
        if np.abs(np.subtract(evidence.origin_px, origin_px)).max() > kept / 4:
            origin_px = evidence.origin_px  # The star has drifted.
            self.halves = DetectorMap(origin_px, self.halves.within(origin_px, kept))
        self.halves.values[self.turn] += evidence.within(origin_px, kept)
        self.turn = 1 - self.turn

    def fade(self, memory: float) -> None:
        if self.halves is not None:
            self.halves.values[...] *= memory

    def flat(self, resolution_px: float, is_known: bool) -> LearnedFlat | None:
        """The likeliest flat under the spectrum on which the halves agree. None unless the speckles
        show one, or it `is_known` that there is one."""
        if self.halves is None or not (is_known or self._shows_flat(resolution_px)):
            return None
        _, lit, weights, _, weighted = self.halves.values.swapaxes(0, 1).astype(float)
        weighted -= weights * _halo_part(weighted.sum(axis=0), weights.sum(axis=0))
        shared = weights.prod(axis=0) / (weights.sum(axis=0) + 1e-30)
        first, second = weighted / (weights + 1e-30) * np.sqrt(shared / (shared.sum() + 1e-30))
        power = np.real(fft.fft2(first) * fft.fft2(second).conj())
        power = ndimage.gaussian_filter(power, SPECTRUM_WIDTH, mode="wrap").clip(0)
        excess = _wiener(weighted.sum(axis=0), weights.sum(axis=0), power)
        excess = excess.clip(-MOST_EXCESS, MOST_EXCESS).astype(np.float32)
        # A bright pixel's mean of w m^2 is its light, and that of w m is 1.
        light = np.vdot(shared, weights.sum(axis=0)) / (np.vdot(shared, lit.sum(axis=0)) + 1e-30)
        variance = max(float(np.vdot(first, second)), 0.0)
        return LearnedFlat(
            DetectorMap(self.halves.origin_px, excess), variance**0.5, variance * float(light)
        )

    def _shows_flat(self, resolution_px: float) -> bool:
        assert self.halves is not None
        (first, first_weight), (second, second_weight) = (
            _slopes(each.astype(float), SMOOTH_WIDTH * resolution_px) for each in self.halves.values
        )
        shared = first_weight * second_weight
        agreement = np.vdot(shared, first * second)
        # The halves' difference has their noise, and nothing of the flat.
        noise = np.linalg.norm(shared * (first - second) ** 2) / np.sqrt(12)
        return bool(agreement > LEAST_SIGMA * noise and agreement > LEAST_RMS**2 * shared.sum())


def _slopes(sums: Array, width_px: float) -> tuple[Array, Array]:
    """Each pixel's slope, less the smooth part of those; and its inverse variance."""
    weights, lit, squares, excess, products = sums
    mean = lit / (weights + 1e-30)
    information = np.maximum(squares - mean * lit - 1e-5 * squares, 0)
    information *= ndimage.gaussian_filter(mean, width_px / 2) > LEAST_PHOTONS
    weighted = (products - mean * excess) * (information > 0)
    smooth, norm = (ndimage.gaussian_filter(each, width_px) for each in (weighted, information))
    return weighted / (information + 1e-30) - smooth / (norm + 1e-30), information


def _halo_part(weighted: Array, weights: Array) -> Array:
    """What of a flat follows the halo's brightness alone. That cannot be told from the star's flux
    and its seeing, and would drift; nor does it reach the statistic."""
    level = np.log(weights / (weights.max() + 1e-30) + 1e-4)
    shapes = np.vander(level.ravel(), HALO_SHAPES)
    normal = shapes.T * weights.ravel() @ shapes
    return (shapes @ np.linalg.lstsq(normal, weighted.ravel() @ shapes, None)[0]).reshape(
        level.shape
    )


def _wiener(weighted: Array, weights: Array, power: Array) -> Array:
    """The x that minimises sum(weights x^2 - 2 weighted x) under a prior of this spectrum."""
    root = np.sqrt(power[:, : len(power) // 2 + 1])

    def coloured(white: Array) -> Array:
        return fft.irfft2(root * fft.rfft2(white.reshape(power.shape)), power.shape)

    def curvature(white: Array) -> Array:
        return white + coloured(weights * coloured(white)).ravel()

    operator = LinearOperator((power.size,) * 2, curvature, dtype=float)
    return coloured(cg(operator, coloured(weighted).ravel(), maxiter=60)[0])

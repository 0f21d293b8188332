"""The flat, from how each pixel's residual follows the speckles that move over it.

Each pixel's regression has an intercept. That takes up all light that does not follow the star's
speckles, such as a companion's halo or a fixed pattern, so the flat cannot absorb either.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from rtspeckle.frames import Array
from rtspeckle.instrument.flat import DetectorMap, LearnedFlat

SMOOTH_WIDTH = 2.5
"""The Gaussian sigma, in lambda/D, of what is left out of the flat. The prior lowers the fitted
speckles' contrast, which looks like a response that varies on the halo's scale."""
LEAST_SIGMA = 6.0
"""How clearly two halves of the frames must agree."""
LEAST_VARIANCE_SHARE = 0.02
"""A flat that adds less to the photon noise's variance is not worth its own noise."""
SPECTRUM_WIDTH = 2.0
"""The flat's power spectrum is smoothed over so many of its samples."""
MOST_EXCESS = 0.7


@dataclass
class FlatSums:
    """The sums of `flat_evidence`, in two halves that take turns."""

    halves: DetectorMap | None = None
    turn: int = 0

    def add(self, evidence: DetectorMap) -> None:
        size = evidence.values.shape[-1]
        if self.halves is None:
            self.halves = DetectorMap(evidence.origin_px, np.zeros((2, 5, size, size)))
        origin_px, kept = self.halves.origin_px, self.halves.values.shape[-1]
        if np.abs(np.subtract(evidence.origin_px, origin_px)).max() > kept / 4:
            origin_px = evidence.origin_px  # The star has drifted.
            self.halves = DetectorMap(origin_px, self.halves.within(origin_px, kept))
        self.halves.values[self.turn] += evidence.within(origin_px, kept)
        self.turn = 1 - self.turn

    def fade(self, memory: float) -> None:
        if self.halves is not None:
            self.halves.values[...] *= memory

    def flat(self, resolution_px: float) -> LearnedFlat | None:
        """The likeliest flat under the spectrum on which the halves agree; None if they do not."""
        if self.halves is None:
            return None
        (first, first_weight), (second, second_weight) = (
            _slopes(each, SMOOTH_WIDTH * resolution_px) for each in self.halves.values
        )
        shared = first_weight * second_weight
        products = shared * first * second
        if not products.sum() > LEAST_SIGMA * np.linalg.norm(products):
            return None
        lit, squares = self.halves.values.sum(axis=0)[1:3]
        variance = float(products.sum() / shared.sum())
        # A bright pixel's mean of w m^2 is its light, and that of w m is 1.
        share = variance * float(np.vdot(shared, squares) / np.vdot(shared, lit))
        if share < LEAST_VARIANCE_SHARE:
            return None
        taper = np.sqrt(shared)
        power = np.real(fft.fft2(taper * first) * fft.fft2(taper * second).conj()) / shared.sum()
        power = ndimage.gaussian_filter(power, SPECTRUM_WIDTH, mode="wrap").clip(0)
        weights = first_weight + second_weight
        excess = _wiener(first_weight * first + second_weight * second, weights, power)
        excess = excess.clip(-MOST_EXCESS, MOST_EXCESS).astype(np.float32)
        return LearnedFlat(DetectorMap(self.halves.origin_px, excess), variance**0.5, share)


def _slopes(sums: Array, width_px: float) -> tuple[Array, Array]:
    """Each pixel's slope, less the smooth part of those; and its inverse variance."""
    weights, lit, squares, excess, products = sums
    mean = lit / (weights + 1e-30)
    information = np.maximum(squares - mean * lit - 1e-5 * squares, 0)
    weighted = (products - mean * excess) * (information > 0)
    smooth, norm = (ndimage.gaussian_filter(each, width_px) for each in (weighted, information))
    return weighted / (information + 1e-30) - smooth / (norm + 1e-30), information


def _wiener(weighted: Array, weights: Array, power: Array) -> Array:
    """The x that minimises sum(weights x^2 - 2 weighted x) under a prior of this spectrum."""
    root = np.sqrt(power[:, : len(power) // 2 + 1])

    def coloured(white: Array) -> Array:
        return fft.irfft2(root * fft.rfft2(white.reshape(power.shape)), power.shape)

    def curvature(white: Array) -> Array:
        return white + coloured(weights * coloured(white)).ravel()

    operator = LinearOperator((power.size,) * 2, curvature, dtype=float)
    return coloured(cg(operator, coloured(weighted).ravel(), maxiter=60)[0])

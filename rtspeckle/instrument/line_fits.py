"""Weighted least squares along the rows, columns and rings of a window."""

import numpy as np

from rtspeckle.frames import Array

ONE = np.ones((1, 1), np.float32)
RING_PX = 4


def line_sums(residual: Array, weights: Array, axis: int, profile: Array = ONE) -> Array:
    """(2, lines): each line's least-squares multiple of `profile` is the first over the second."""
    weighted = weights * profile
    return np.array([(weighted * residual).sum(axis), (weighted * profile).sum(axis)])


def line_fit(
    residual: Array, weights: Array, axis: int, profile: Array = ONE, spread: float = 1e6
) -> Array:
    """Each line's multiple of `profile`, under a prior of this spread; ready to broadcast."""
    sums, norms = line_sums(residual, weights, axis, profile)
    return np.expand_dims(sums / (norms + np.float32(spread**-2)), axis) * profile


def ring_fit(residual: Array, weights: Array) -> Array:
    """The part of a residual that is round about the window's centre, where the star is."""
    axis = np.arange(len(residual), dtype=np.float32) - (len(residual) - 1) / 2
    ring = (np.sqrt(axis**2 + axis[:, None] ** 2) / RING_PX).astype(np.intp)
    totals, norms = (np.bincount(ring.ravel(), v.ravel()) for v in (weights * residual, weights))
    return (totals / (norms + 1e-12)).astype(np.float32)[ring]


def about_halo(
    electrons: Array, variance: Array, valid: Array, resolution_px: float
) -> tuple[Array, Array]:
    """A frame less its round halo, and weights that count the speckles as noise. No fit is needed.

    A speckle is as long as lambda/D, so it counts that many times in a line's sum.
    """
    halo = ring_fit(electrons, valid)
    residual, white = (electrons - halo) * valid, variance + np.maximum(halo, 0)
    weights = valid / (white + ring_fit(residual**2, valid))
    rest = residual - line_fit(residual, weights, 0)
    rest -= line_fit(rest, weights, 1)
    speckles = np.maximum(ring_fit(rest**2, valid) - white, 0)
    return residual, valid / (white + np.float32(resolution_px) * speckles)

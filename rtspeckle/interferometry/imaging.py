"""An image of the object from the power spectrum and the third moment, with no reference star.

A frame is a sum of copies of one speckle g, which is the object through the telescope. With G its
transform, and G2 that of g^2,

    power spectrum = |G|^2        transform of the third moment = G conj(G2)

The first gives the object's modulus, once it is divided by the power of a point's speckles. The
second gives its phase, but for that of G2, to which only its brightest parts contribute. The seeing
disc hides the lowest frequencies, and noise the highest: those are taken from a positive image.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from rtspeckle.detection.result import Candidate
from rtspeckle.frames import Array
from rtspeckle.interferometry.correlations import Correlations
from rtspeckle.interferometry.fringes import noise_floor
from rtspeckle.interferometry.lags import LagGrid, centred
from rtspeckle.interferometry.spectrum import annular_transfer

BEAM = 1 / 2.355
"""The Gaussian sigma, in lambda/D, whose full width at half height is lambda/D."""
SEEING_WIDTHS, LOWEST, HIGHEST = 1.2, (0.1, 0.25), 0.9
"""The modulus is trusted from this multiple of r0 / D, within these shares of the cut-off, and up
to the last."""
NULL = 0.5
"""The mean modulus of a ring has passed through 0 if it is under this share of a later ring's. That
of a pair never falls below 0.65 of it."""
STEPS, LEAST_SHARE = 40, 0.03
"""Of the fit of the positive image, which leaves out what is under this share of the peak."""


def image_of(
    grid: LagGrid,
    sums: Correlations,
    obscuration: float,
    d_over_r0: float,
    candidates: Sequence[Candidate],
) -> Array | None:
    """A map out to `grid.radius_px`, in any unit; None if noise hides all of the speckles."""
    shape = grid.size, grid.size
    modulus, trust = _modulus(grid, sums, obscuration, d_over_r0)
    if not (modulus * trust).any():
        return None
    third = fft.rfft2(fft.ifftshift(np.pad(sums.skew, grid.reach_px - grid.whole_px)))
    squared = (1 - sum(each.flux_ratio for each in candidates)) ** 2 + sum(
        each.flux_ratio**2 * np.exp(-2j * np.pi * (grid.fx * each.dx_px + grid.fy * each.dy_px))
        for each in candidates
    )
    phase = np.angle(third * squared * _signs(grid, modulus, trust))
    measured = trust * modulus * np.exp(1j * phase)
    least = LEAST_SHARE * fft.irfft2(measured, shape).max()
    image = earlier = np.zeros(shape)
    for step in range(STEPS):  # FISTA
        whole = measured + (1 - trust) * fft.rfft2(image + step / (step + 3) * (image - earlier))
        earlier, image = image, (fft.irfft2(whole, shape) - least).clip(0)
    beam = np.exp(-2 * (np.pi * BEAM * grid.resolution_px * grid.frequency) ** 2)
    return centred(fft.irfft2(whole * beam, shape), grid.radius_px)


def _modulus(
    grid: LagGrid, sums: Correlations, obscuration: float, d_over_r0: float
) -> tuple[Array, Array]:
    """The object's, and how far each frequency is trusted, from 0 to 1."""
    frequency = grid.frequency * grid.resolution_px
    power = sums.power / (np.abs(sums.power).mean(dtype=float) + 1e-300)
    floor = noise_floor(grid, power)
    light = power / grid.passed.clip(1e-3) - floor
    transfer, share = annular_transfer(frequency, obscuration), 0.435 / d_over_r0**2
    seeing = np.exp(-6.88 * (frequency * d_over_r0) ** (5 / 3) * (1 - np.cbrt(frequency)).clip(0))
    point = transfer**2 * (share / (share + transfer) + seeing)
    point *= (np.sinc(grid.fx) * np.sinc(grid.fy)) ** 2
    lowest = np.clip(SEEING_WIDTHS / d_over_r0, *LOWEST)
    highest = min(HIGHEST, 0.6 * grid.resolution_px)
    trust = (2 * frequency / lowest - 1).clip(0, 1) * ((highest - frequency) / 0.15).clip(0, 1)
    first = (frequency > lowest) & (frequency < lowest + 0.15)
    if not first.any() or not (level := light[first].sum() / point[first].sum()) > 0:
        return np.zeros_like(trust), trust
    # The noise leaves each frequency's power uncertain by floor / sqrt(frames).
    trust *= point**2 / (point**2 + (floor / level) ** 2 / sums.frames)
    return np.sqrt(light.clip(0) / (level * point + 1e-30)) * (trust > 0), trust


def _signs(grid: LagGrid, modulus: Array, trust: Array) -> Array:
    """Of G2 for a resolved disc. It changes sign with G, at each dark ring of the modulus."""
    ring = np.rint(grid.frequency * grid.size).astype(int)
    counts = np.bincount(ring.ravel()).clip(1)
    means, trusted = (np.bincount(ring.ravel(), each.ravel()) / counts for each in (modulus, trust))
    signs, rings = np.ones(len(means)), np.flatnonzero(trusted > 0.5)
    before, darkest = 0.0, None
    for index in rings:
        if darkest is None or means[index] < means[darkest]:
            before = max(before, means[index])
            darkest = index if means[index] < NULL * before else None
        elif NULL * means[index] > means[darkest]:
            signs[darkest:] *= -1
            before, darkest = means[index], None
    return signs[ring]

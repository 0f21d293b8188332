"""Speckles that are not round: those of a pair that is too close to be searched for, or smeared.

Noise and a round star give the same power all around a ring of frequencies. What differs around
the rings is held against the fringes of pairs, and against the transforms of lines.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from rtspeckle.frames import Array

BAND = (0.3, 0.85)
"""In shares of the cut-off. Below, the seeing of a few frames is not round either."""
ANGLES = np.exp(1j * np.radians(np.arange(0, 180, 10)))
SEPARATIONS, RATIOS = np.arange(0.4, 1.65, 0.1), (0.03, 0.06, 0.1, 0.15, 0.22, 0.32, 0.5)
LENGTHS = np.geomspace(0.3, 6, 22)
"""Separations and lengths are in lambda/D."""
FILL = 0.05
"""The share of the power that a band and the pixels leave in a dark fringe."""
MOST_FREQUENCIES = 1500


@dataclass(frozen=True)
class Elongation:
    """The pair that imitates it best, and the line."""

    pair_px: complex
    """x + iy, or its opposite."""
    flux_ratio: float
    line_px: float
    sigma: float
    """How clearly the better of the two fits better than round speckles,"""
    pair_sigma: float
    """and the pair better than the line."""


def elongation_of(images: Array, resolution_px: float) -> Elongation:
    """From (frame, y, x) images that have no background and fade to 0 at their edges."""
    size = images.shape[-1]
    frequency = (fft.rfftfreq(size) + 1j * fft.fftfreq(size)[:, None]) * resolution_px
    share, power = np.abs(frequency), np.abs(fft.rfft2(images)) ** 2
    kept = (frequency.real != 0) & (frequency.imag != 0)
    noise = np.mean(power[:, kept & (share > min(1.1, 0.85 * share.max()))], dtype=float)
    kept &= (share > BAND[0]) & (share < BAND[1])
    step = kept.sum() // MOST_FREQUENCIES + 1
    frequency, power = frequency[kept][::step], power[:, kept][:, ::step]
    ring = np.unique(np.rint(np.abs(frequency) * 20), return_inverse=True)[1]
    members = ring == np.arange(ring.max(initial=0) + 1)[:, None]
    averager = (members / members.sum(axis=1, keepdims=True).clip(1)).T
    total = (power.mean(axis=0) @ averager)[ring] + 1e-30
    seen, signal = power / total - 1, (1 - noise / total).clip(0)

    def best(transfers: Array) -> tuple[tuple[int, ...], Array]:
        """Its index, and what it takes off each frame's sum of squares."""
        transfers = transfers + FILL
        models = (transfers / (transfers @ averager)[..., ring] - 1) * signal
        squares = np.sum(models**2, axis=-1)
        at = np.unravel_index(np.argmax(2 * models @ seen.mean(axis=0) - squares), squares.shape)
        return tuple(map(int, at)), 2 * seen @ models[at] - squares[at]

    along, ratios = (ANGLES[:, None].conj() * frequency).real, np.reshape(RATIOS, (-1, 1, 1, 1))
    fringes = np.sin(np.pi * SEPARATIONS[:, None, None] * along) ** 2
    (ratio, separation, angle), pair = best(1 - 4 * ratios * (1 - ratios) * fringes)
    (length, _), line = best(np.sinc(LENGTHS[:, None, None] * along) ** 2)
    return Elongation(
        complex(SEPARATIONS[separation] * ANGLES[angle] * resolution_px),
        RATIOS[ratio],
        float(LENGTHS[length] * resolution_px),
        max(_sigma(pair), _sigma(line)),
        _sigma(pair - line),
    )


def _sigma(gains: Array) -> float:
    """A model that is right gains half of what its distance from the other one would give."""
    return float(2 * gains.mean() * math.sqrt(len(gains) - 1) / (gains.std() + 1e-30))

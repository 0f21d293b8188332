"""The 5 sigma limit, from the information that frames hold on a companion.

A companion adds a copy of the star's speckles. Where the copy is taken from, let those have the
power P1 in noise N1. Where it falls, let the star's own have P2 in noise N2. Correlating the two
places then has the information

    I = sum over places and frequencies of P1^2 / (k u P1 P2 + P1 N2 + u N1 P2 + N1 N2)

in each frame, and a flux ratio has the error 1 / sqrt(I x frames). u is the share of the star's
speckles that stays as noise, and k the number of frames that share them. A wavefront fit makes u
and N1 small, and pays for that with the part of the copy that its unknowns imitate.

The efficiencies below were fitted by least squares to 60 replays of recorded nights, from 2 to 13
lambda/D. `tools/studies/plan.py` checks them on other nights.
"""

import math

import numpy as np

from rtspeckle.detection.significance import OWN_LIGHT
from rtspeckle.frames import Array
from rtspeckle.observing.planning.speckles import RING_AREAS, Scene

WEIGHTED_EFFICIENCY = 0.79
"""Of speckle interferometry's filter and weights, beside the best ones."""
WEIGHTED_SPECKLES = 0.53
"""Its u. It is under 1 since the weights favour the gaps between the star's speckles."""
WEIGHTED_FLOOR = 6e-6
"""The share of the brightest speckles' power that it leaves at every place."""
UNCONFIRMED_GAIN = 1.37
"""The factor by which a fit without a lock adds to its information."""
FIT_GAIN, FIT_EXPONENT = 1.36, 0.088
"""A fit has the first times (1 + P2 / N2) to minus the second of the information. It gains by the
gaps between the speckles, and loses more as brighter speckles set more unknowns free."""
WIDE_BAND = 0.2
"""Streaks are more easily imitated than speckles. This band doubles that exponent."""
FIT_TEMPLATE_NOISE = 0.23
"""Of N1, since the model also draws on the sensor and on other frames."""
UNFITTED_MOTION, UNFITTED_EXPONENT, TRACKED_MOTION = 0.16, 4.4, 2.65
"""Until it nears 1, the fit's u is the first times the motion in r0 to the power of the second.
With a camera alone it is higher by the third."""
SENSOR_PHOTONS, TRACKED_PHOTONS = 24.0, 26.0
"""With so few on a lenslet, or on a speckle of a camera alone, a poor start makes u 1/2."""
PEDESTAL_WEIGHT = 0.066
"""Of the information in the companion's halo, which the fit uses beside its speckles."""
INNER, FIT_INNER = 2.8, 1.2
"""In lambda/D. Towards the star, each filter takes a companion out with the star's own rings."""
ANISOPLANATISM = 0.12
"""The logarithm of a companion's loss at 1 arcsecond, for r0 = 15 cm and the usual high layers."""
SCINTILLATION_PHOTONS = 500.0
"""From so many a speckle a run sees those layers, and allows for them in its limit."""

_EDGES = np.append(0, np.geomspace(0.05, 5, 24))
_ANGLES = np.exp(1j * np.pi * (np.arange(10) + 0.5) / 10)


def interferometry_information(scene: Scene, separation: Array) -> Array:
    """Of one frame, at these separations in lambda/D."""
    source, target, area = _places(scene, separation)
    left = WEIGHTED_SPECKLES * scene.power(target) + WEIGHTED_FLOOR * scene.power(np.zeros(1))
    density = _density(scene, source, target, scene.noise(source), left)
    kept = WEIGHTED_EFFICIENCY * -np.expm1(-((separation / INNER) ** 2))
    return kept * np.sum(density @ RING_AREAS * area, axis=(1, 2))


def fit_information(scene: Scene, separation: Array, lenslet_photons: float | None) -> Array:
    """The same for a confirmed fit. A camera alone has no `lenslet_photons`."""
    source, target, area = _places(scene, separation)
    unfitted = UNFITTED_MOTION * scene.motion**UNFITTED_EXPONENT
    if lenslet_photons is None:
        unfitted = TRACKED_MOTION * unfitted + (TRACKED_PHOTONS / scene.speckle_photons) ** 2
    else:
        unfitted += (SENSOR_PHOTONS / lenslet_photons) ** 3
    power, noise = scene.power(target), scene.noise(target)
    left = power * unfitted / (1 + unfitted)
    speckles = _density(scene, source, target, FIT_TEMPLATE_NOISE * scene.noise(source), left)
    halo = scene.light(source) ** 2 / (noise + left)[..., 0]
    halo *= PEDESTAL_WEIGHT * -np.expm1(-((separation / scene.d_over_r0) ** 2))[:, None, None]
    exponent = FIT_EXPONENT * min(1 + (scene.band / WIDE_BAND) ** 4, 3)
    density = (speckles @ RING_AREAS + halo) * (1 + power / noise)[..., 2] ** -exponent
    kept = FIT_GAIN * -np.expm1(-((separation / FIT_INNER) ** 2))
    return kept * np.sum(density * area, axis=(1, 2))


def anisoplanatism(scene: Scene, separation_mas: Array, r0_m: float) -> Array:
    """The factor by which a confirmed fit raises its limit for the companion's other air."""
    seen = scene.speckle_photons / (scene.speckle_photons + SCINTILLATION_PHOTONS)
    loss = seen * ANISOPLANATISM * (separation_mas / 1000 * 0.15 / r0_m) ** (5 / 3)
    return np.exp(np.minimum(loss, 3))


def limit_of(information: Array, frames: float, is_own_template: bool) -> Array:
    """The flux ratio that gives S/N 5. In few frames, a companion lowers its own weights."""
    lost = OWN_LIGHT * 5 / math.sqrt(frames) * is_own_template
    return 5 * (1 + lost) / np.sqrt(information * frames + 1e-300)


def _places(scene: Scene, separation: Array) -> tuple[Array, Array, Array]:
    """A polar grid about the companion, [separation, radius, angle]: each cell's distance from the
    companion and from the star, and its area."""
    edges = _EDGES * max(scene.d_over_r0, 2)
    radius = (edges[1:] + edges[:-1])[None, :, None] / 2
    area = np.diff(np.pi * edges**2)[:, None] / len(_ANGLES)
    return radius, np.abs(separation[:, None, None] + radius * _ANGLES), area


def _density(
    scene: Scene, source: Array, target: Array, template_noise: Array, left: Array
) -> Array:
    power, noise = scene.power(source), scene.noise(target)
    shared = np.minimum(scene.alike_frames(source), scene.alike_frames(target))
    return power**2 / (power * (shared * left + noise) + template_noise * (left + noise) + 1e-300)

"""The part of the pupil's amplitude that stands still, which scintillation does not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from rtspeckle.frame.records import Solution
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.departures import PUPIL_SAMPLES, Departures
from rtspeckle.optics.shutter import moments_of
from rtspeckle.optics.warp import warp
from rtspeckle.retrieval.likelihood import weights_of

STEADY = 0.5
"""The correlation that the first and the last frames' amplitudes must have. Under scintillation
alone it is within 0.25 of 0."""
KEPT_SIGMA = 2.5
"""A place changes if its mean stands so far above the frames' disagreement."""
LIT = 0.3
"""Of the stated pupil's highest amplitude. Dimmer places show nothing of their own."""
DARKEST = 0.02
"""Of the amplitude. A place with none would have no gradient to bring it back."""


def stands_still(bench: Bench, work: Workspace, solutions: Sequence[Solution]) -> bool:
    """Whether the first and the last of these frames ask for the same change of the pupil."""
    third = len(solutions) // 3
    if third < 2:
        return False
    first, last = (_asked(bench, work, part) for part in (solutions[:third], solutions[-third:]))
    return bool(np.vdot(first, last) > STEADY * np.linalg.norm(first) * np.linalg.norm(last))


def with_pupil_step(bench: Bench, work: Workspace, solutions: Sequence[Solution]) -> Departures:
    """The bench's departures, with what these frames agree on added to the pupil's map."""
    half, known = len(solutions) // 2, bench.learned.departures
    first, last = (_asked(bench, work, part) for part in (solutions[:half], solutions[half:]))
    mean, lit = (first + last) / 2, _stated(bench) > LIT
    variance = np.mean((first - last)[lit] ** 2) / 4
    step = mean * np.maximum(1 - KEPT_SIGMA**2 * variance / (mean**2 + 1e-20), 0)
    # The rim of the pupil goes on beyond its last lit sample.
    nearest = ndimage.distance_transform_edt(~lit, return_distances=False, return_indices=True)
    step = np.where(ndimage.binary_dilation(lit), step[tuple(nearest)], 0).astype(np.float32)
    diameter = bench.learned.sampling.period_px / bench.resolution_px
    matrix = np.diag(np.exp(np.array([0.5, -0.5]) * known.stretch)) * diameter / PUPIL_SAMPLES
    total = np.maximum(known.pupil_map() + warp(step, matrix, np.zeros(2), PUPIL_SAMPLES), DARKEST)
    return replace(known, pupil=tuple(total.ravel().astype(float).round(4).tolist()))


def _stated(bench: Bench) -> Array:
    """The pupil's amplitude without its map, as a share of the highest."""
    aperture = bench.changed(departures=replace(bench.learned.departures, pupil=())).star.aperture
    return np.asarray(aperture / aperture.max())


def _asked(bench: Bench, work: Workspace, solutions: Sequence[Solution]) -> Array:
    """The mean change of the map: what the fits took for scintillation, and a step for the rest."""
    stated, aperture = _stated(bench), bench.star.aperture
    lit, (taken, slope) = stated > LIT, np.zeros((2, *stated.shape), np.float32)
    for solution in solutions:
        exposure, fit = solution.observation.exposure, solution.fit
        wavefront, scene = fit.wavefront, solution.observation.scene
        fitted = 0 * taken if wavefront.log_amplitude is None else wavefront.log_amplitude
        pull = (exposure.electrons - fit.expected) * weights_of(exposure, fit.expected)
        changes = (
            np.zeros((1, 2, 1, 1), np.float32) if wavefront.motion is None else wavefront.motion
        )
        taken += fitted / len(solutions)
        for share, change in zip(moments_of(len(changes))[1].tolist(), changes, strict=True):
            maps = {"log_amplitude": fitted + change[0], "phase": wavefront.phase + change[1]}
            moment = work.optics.evaluate(replace(wavefront, motion=None, **maps), scene)
            slope += moment.adjoint(pull).log_amplitude * (share / len(solutions))
    clear = float(np.median(aperture[lit] / stated[lit]))
    shade = np.maximum(aperture / clear / np.maximum(stated, LIT), DARKEST)
    # A sample's information is 4 x its photons, of which the phase leaves about a third.
    change = shade * np.expm1(taken - np.median(taken[lit])) + 0.75 * slope / (clear**2 * shade)
    return np.asarray(change * lit)

"""Grouping consecutive frames into movies, and setting up a movie's fit."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from rtspeckle.air.winds import curvature_waves, inner_pupil
from rtspeckle.frame.gate import MIN_MATCH
from rtspeckle.frame.records import Observation
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.shutter import moments_of
from rtspeckle.optics.turbulence import kolmogorov_spectrum
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.movie_descent import Problem
from rtspeckle.retrieval.movie_start import from_rough_phases

MIN_LIKENESS = 0.35
"""Two frames are linked if the second shows at least this share of the phase that the winds predict
from the first. Frames on either side of a gap in the camera's stream show none."""
MOST_SAMPLES, FEWEST_FRAMES = 270_000, 6
"""A movie is cut so that it has at most this many pupil samples over all its moments, though not to
fewer frames than the second number. Its fit takes about 350 bytes for each sample."""


def sequences_of(
    bench: Bench, work: Workspace, observations: Sequence[Observation]
) -> list[list[Observation]]:
    """Split a run into sequences, each of which can be fitted as one movie.

    A sequence ends at a missing frame, where the wavefront does not continue, or at the limit on
    memory. Without known winds, each frame is its own sequence.
    """
    flow = bench.learned.sky.flow
    if flow is None or not flow.linked or len(observations) < 2:
        return [[each] for each in observations]
    phases = np.array([each.prior.centre for each in observations]) - bench.learned.static_phase_rad
    seen = curvature_waves(work.waves, phases, inner_pupil(bench.star.aperture))
    size, waves = seen.shape[-1], work.waves
    seen *= waves.frequency[:, :size, :size] < observations[0].prior.known_below
    fx, fy = waves.fx[:, :size] / bench.spacing_m, waves.fy[:size] / bench.spacing_m
    carried = seen[:-1] * flow.correlation(fx, fy, np.ones(1))[0, 0]
    frame_size = bench.movie_prior(observations[0].prior.r0).moments * waves.size**2
    parts = math.ceil(len(observations) / max(MOST_SAMPLES // frame_size, FEWEST_FRAMES))
    sequences, longest = [[observations[0]]], math.ceil(len(observations) / parts)
    for index, (earlier, later) in enumerate(itertools.pairwise(observations)):
        found = np.vdot(carried[index], seen[index + 1]).real
        is_linked = (
            later.prepared.frame.id == earlier.prepared.frame.id + 1
            and len(sequences[-1]) < longest
            and min(earlier.match, later.match) >= MIN_MATCH
            and found > MIN_LIKENESS * np.vdot(carried[index], carried[index]).real
        )
        sequences += [] if is_linked else [[]]
        sequences[-1].append(later)
    return sequences


def problem_of(
    bench: Bench, work: Workspace, sequence: Sequence[Observation], start: Sequence[Fit] = ()
) -> Problem:
    """Set up the fit of a sequence, starting from its predicted phases.

    The low orders, up to coma and trefoil, go into the problem's fixed base with the static phase.
    They are not periodic, and a telescope's own do not blow with the wind, so the waves would hold
    them poorly. If `start` holds fits of single frames, their phases replace the predictions. If it
    holds the fits of a movie, their base is kept.
    """
    first, static = sequence[0], bench.learned.static_phase_rad
    prior = bench.movie_prior(float(np.median([each.prior.r0 for each in sequence])))
    windows = np.array([bench.tilt(each.origin_px - first.origin_px) for each in sequence])
    stills = [each.phase for each in start if each.knots is None]
    phases = np.array(stills or [each.prior.centre for each in sequence]) + windows - static
    polynomials, amounts = bench.low_orders(phases)
    rough = phases - np.tensordot(amounts, polynomials, 1)
    amounts[:, 0] = 0
    base = np.tensordot(_at_moments(amounts, prior.moments, prior.flow.duty), polynomials, 1)
    base += (static - windows)[:, None]
    if (earlier := np.array([each.knots.base for each in start if each.knots])).shape == base.shape:
        base = earlier
    known_below = first.prior.known_below
    steepening = 1 + (work.waves.frequency / known_below) ** 6
    error = (kolmogorov_spectrum(known_below, prior.r0) * steepening).astype(np.float32)
    sensed = all(each.prepared.sensed for each in sequence)
    waves = work.waves, work.inner(bench.inner_sampling)
    gaussian = from_rough_phases(prior, *waves, rough, bench.star.aperture, error, sensed)
    exposures, scenes = [each.exposure for each in sequence], [each.scene for each in sequence]
    return Problem(exposures, scenes, base, gaussian, prior.r0, first.prior.dispersion)


def _at_moments(values: Array, moments: int, duty: float) -> Array:
    """From means [frame, n] to [frame, moment, n], by the slope between a frame's neighbours."""
    slopes = np.gradient(values, axis=0) if len(values) > 1 else 0 * values
    times = duty * moments_of(moments)[0]
    return (values[:, None] + times[:, None] * slopes[:, None]).astype(np.float32)

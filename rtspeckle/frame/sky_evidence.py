"""What a fitted frame shows of the scintillation, the motion and the dispersion."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.frame.motion import persistence
from rtspeckle.frame.records import Observation, Solution
from rtspeckle.frame.sensitivity import Equations
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.turbulence import scintillation_share
from rtspeckle.retrieval.fit import Fit

AMPLITUDE_INFORMATION = 0.5
"""Of the full information on an amplitude's ripple; the unknown phase takes the rest."""
FREE_GAIN_SPREAD = 0.2
LONG_FIT_EVALUATIONS = 30


@dataclass(frozen=True)
class MotionEvidence:
    """A frame's own values of those in `SkyModel`."""

    gains: tuple[float, ...]
    free_rad2: float
    """Of the fitted motion that the neighbours did not predict."""
    total_rad2: float


@dataclass(frozen=True)
class SkyEvidence:
    """Each part is empty if the fit left its effect out."""

    scintillation: Equations | None = None
    """For the logarithms of `SkyModel.scintillation_share` and `fresnel_m`."""
    dispersion_px: tuple[float, ...] = ()
    motion: MotionEvidence | None = None
    persistence: tuple[float, ...] = ()


def sky_evidence(bench: Bench, work: Workspace, solution: Solution, probed: bool) -> SkyEvidence:
    """The motion's gains cost another fit, so only a `probed` frame gives them."""
    dispersion_px, motion, frozen = solution.fit.wavefront.dispersion_px, None, solution.frozen
    if not bench.learned.sky.motion_gains:
        motion = motion_evidence(bench, solution)
    elif probed and frozen and frozen.before and frozen.after:
        motion = motion_evidence(bench, converged(work, solution.observation, solution.fit))
    kept = ()
    if bench.learned.sky.motion_gains and frozen and frozen.before:
        kept = tuple(persistence(bench, work, frozen.before, frozen.own).tolist())
    return SkyEvidence(
        _scintillation_equations(bench, work, solution),
        () if dispersion_px is None else tuple(dispersion_px.ravel().tolist()),
        motion,
        kept,
    )


def converged(work: Workspace, observation: Observation, start: Fit) -> Solution:
    """A long fit in which the motion's gains are free. Its goodness is not computed.

    The frozen fit has taken up some of the motion, and a short fit, which does not undo that, would
    find the gains too low.
    """
    prior = observation.prior
    if prior.motion is not None:
        prior = replace(prior, motion=replace(prior.motion, spread=FREE_GAIN_SPREAD))
    fit = work.fitter.fit(
        observation.exposure, observation.scene, prior, start, limit=LONG_FIT_EVALUATIONS
    )
    return Solution(observation, fit, math.nan, fit.evaluations)


def motion_evidence(bench: Bench, solution: Solution) -> MotionEvidence | None:
    fitted, prior = solution.fit.wavefront.motion, solution.observation.prior.motion
    if fitted is None or prior is None:
        return None

    def variance(phase: Array) -> float:
        return float(np.vdot(bench.weights, bench.split_tilt(phase)[1] ** 2))

    if not bench.learned.sky.motion_gains:
        return MotionEvidence((), variance(fitted), variance(fitted))
    lit = (prior.patterns * bench.star.aperture).reshape(len(prior.patterns), -1).astype(float)
    gains = np.linalg.lstsq(lit.T, (fitted * bench.star.aperture).ravel())[0]
    rest = fitted - np.tensordot(gains.astype(np.float32), prior.patterns, 1)
    # The image does not tell the direction of time.
    gains *= np.sign(gains @ prior.amounts)
    return MotionEvidence(tuple(gains.tolist()), variance(rest), variance(fitted))


def measured_amplitudes(work: Workspace, solution: Solution) -> tuple[Array, Array, float]:
    """For each mode of the log amplitude, its prior variance and the share of that which the frame
    measures; and the share of the modes that the pupil holds."""
    observation, fit = solution.observation, solution.fit
    assert observation.prior.scintillation is not None
    information = work.fitter.information(
        observation.exposure, observation.scene, observation.prior, fit.flux, fit.background
    )
    variance = observation.prior.scintillation.variance(information)
    ratio = AMPLITUDE_INFORMATION * information.full * information.seen * variance
    return variance, ratio / (1 + ratio), information.area / variance.size


def _scintillation_equations(bench: Bench, work: Workspace, solution: Solution) -> Equations | None:
    """A step of Fisher scoring on the marginal likelihood of the amplitude's spectrum.

    Under the right prior, a fitted mode's square is its prior variance times the share measured.
    """
    prior, log_amplitude = solution.observation.prior, solution.fit.wavefront.log_amplitude
    if prior.scintillation is None or log_amplitude is None:
        return None
    variance, measured, inside = measured_amplitudes(work, solution)
    excess = work.modes.to_modes(log_amplitude) ** 2 / variance - inside * measured
    shape = scintillation_share(work.modes.frequency, prior.scintillation.fresnel).ravel()
    slopes = np.array([np.ones_like(shape), 4 * (1 - 2 * shape)], float)
    matrix = (slopes * (inside * measured.ravel() ** 2 / 2)) @ slopes.T
    sky = bench.learned.sky
    values = np.log([sky.scintillation_share, sky.fresnel_m])
    return Equations(matrix, matrix @ values + slopes @ excess.ravel() / 2)

"""What a fitted frame shows of the scintillation, the motion and the dispersion."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frame.records import Solution
from rtspeckle.frame.sensitivity import Equations
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.turbulence import scintillation_share

AMPLITUDE_INFORMATION = 0.5
"""Of the full information on an amplitude's ripple; the unknown phase takes the rest."""


@dataclass(frozen=True)
class SkyEvidence:
    """Each part is empty if the fit left its effect out."""

    scintillation: Equations | None = None
    """For the logarithms of `SkyModel.scintillation_share` and `fresnel_m`."""
    motion_gains: tuple[float, ...] = ()
    free_motion_rad2: float | None = None
    """Of the fitted motion that the neighbours did not predict."""
    motion_rad2: float | None = None
    dispersion_px: tuple[float, ...] = ()


def sky_evidence(bench: Bench, work: Workspace, solution: Solution) -> SkyEvidence:
    wavefront, motion = solution.fit.wavefront, solution.observation.prior.motion
    scintillation = _scintillation_equations(bench, work, solution)
    dispersion_px = wavefront.dispersion_px
    dispersion = () if dispersion_px is None else tuple(dispersion_px.ravel().tolist())
    if motion is None or wavefront.motion is None:
        return SkyEvidence(scintillation, dispersion_px=dispersion)

    def variance(phase: Array) -> float:
        return float(np.vdot(bench.weights, bench.split_tilt(phase)[1] ** 2))

    total, frozen = variance(wavefront.motion), solution.frozen
    if not bench.learned.sky.motion_gains:
        return SkyEvidence(scintillation, (), total, total, dispersion)
    if not (frozen and frozen.before and frozen.after):
        return SkyEvidence(scintillation, dispersion_px=dispersion)
    lit = (motion.patterns * bench.star.aperture).reshape(len(motion.patterns), -1).astype(float)
    gains = np.linalg.lstsq(lit.T, (wavefront.motion * bench.star.aperture).ravel())[0]
    rest = wavefront.motion - np.tensordot(gains.astype(np.float32), motion.patterns, 1)
    # The image does not tell the direction of time.
    gains *= np.sign(gains @ motion.amounts)
    return SkyEvidence(scintillation, tuple(gains.tolist()), variance(rest), total, dispersion)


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

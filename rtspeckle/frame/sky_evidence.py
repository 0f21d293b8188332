"""What a fitted frame shows of the scintillation, the motion and the dispersion, and what
consecutive ones show of the winds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtspeckle.air.winds import LaggedSpectra, lagged_spectra
from rtspeckle.frame.records import Solution
from rtspeckle.frame.sensitivity import Equations
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.shutter import moments_of
from rtspeckle.optics.turbulence import scintillation_share

AMPLITUDE_INFORMATION = 0.5
"""The share of the information on a mode of the amplitude that is left when the phase is
unknown."""


@dataclass(frozen=True)
class SkyEvidence:
    """One frame's measurements of the atmosphere. A part is empty if the fit omitted its effect."""

    scintillation: Equations | None = None
    """The equations for the logarithms of `SkyModel.scintillation_share` and `fresnel_m`."""
    dispersion_px: tuple[float, ...] = ()
    motion_rad2: float = 0.0
    """As in `SkyModel`."""


def sky_evidence(bench: Bench, work: Workspace, solution: Solution) -> SkyEvidence:
    wavefront, motion_rad2 = solution.fit.wavefront, 0.0
    if wavefront.motion is not None:
        changes = np.array([bench.split_tilt(each)[1] for each in wavefront.motion[:, 1]])
        motion_rad2 = float(moments_of(len(changes))[1] @ np.tensordot(changes**2, bench.weights))
        motion_rad2 /= bench.star.shutter.span**2
    return SkyEvidence(
        _scintillation_equations(bench, work, solution),
        () if wavefront.dispersion_px is None else tuple(wavefront.dispersion_px.ravel().tolist()),
        motion_rad2,
    )


def lagged_evidence(bench: Bench, work: Workspace, sequence: Sequence[Solution]) -> LaggedSpectra:
    """What the fits of consecutive frames show of the winds."""
    wavefronts = [each.fit.wavefront for each in sequence]
    phases = np.array([each.phase for each in wavefronts]) - bench.learned.static_phase_rad
    maps = [each.log_amplitude for each in wavefronts if each.log_amplitude is not None]
    log_amplitudes = np.array(maps) if len(maps) == len(phases) else None
    return lagged_spectra(work.waves, phases, log_amplitudes, bench.star.aperture)


def measured_amplitudes(
    bench: Bench, work: Workspace, solution: Solution
) -> tuple[Array, Array, float]:
    """How well a frame measures the scintillation. Its prior must include that.

    Returns:
        The prior variance of each cosine mode of the log amplitude, (n, n); the share of each
            variance that the frame measures, (n, n); and the pupil's share of the grid's area.
    """
    observation, fit = solution.observation, solution.fit
    assert observation.prior.scintillation is not None
    information = work.fitter.information(
        observation.exposure, observation.scene, observation.prior, fit.flux, fit.background
    )
    variance = observation.prior.scintillation.variance(information)
    ratio = AMPLITUDE_INFORMATION * information.full * information.seen * variance
    if (flow := bench.learned.sky.flow) and flow.linked:  # Several frames show each wave.
        frequencies = np.linspace(0, 0.71, 24)
        alike = flow.frames_alike(tuple(frequencies / bench.spacing_m))
        ratio *= np.interp(work.modes.frequency, frequencies, alike)
    return variance, ratio / (1 + ratio), information.area / variance.size


def _scintillation_equations(bench: Bench, work: Workspace, solution: Solution) -> Equations | None:
    """A step of Fisher scoring on the marginal likelihood of the amplitude's spectrum.

    Under the right prior, a fitted mode's square is its prior variance times the share measured.
    """
    prior, log_amplitude = solution.observation.prior, solution.fit.wavefront.log_amplitude
    if prior.scintillation is None or log_amplitude is None:
        return None
    variance, measured, inside = measured_amplitudes(bench, work, solution)
    excess = work.modes.to_modes(log_amplitude) ** 2 / variance - inside * measured
    shape = scintillation_share(work.modes.frequency, prior.scintillation.fresnel).ravel()
    slopes = np.array([np.ones_like(shape), 4 * (1 - 2 * shape)], float)
    matrix = (slopes * (inside * measured.ravel() ** 2 / 2)) @ slopes.T
    sky = bench.learned.sky
    values = np.log([sky.scintillation_share, sky.fresnel_m])
    return Equations(matrix, matrix @ values + slopes @ excess.ravel() / 2)

"""Updating the atmosphere's effects during a run, once they are in the model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtspeckle.air.flow import Flow
from rtspeckle.air.winds import UNKNOWN_SHARE, LaggedSpectra, estimate_flow
from rtspeckle.frame.sky_evidence import SkyEvidence
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Learned, SkyModel
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.sampling import dispersed
from rtspeckle.optics.waves import PlaneWaves

SCINTILLATION_SPREAD = np.array([0.3, 0.1])
"""How far the logarithms of the share and of the Fresnel length may move in one update."""
LARGEST_STEP = np.array([1.0, 0.25])
"""Fisher scoring overshoots when it starts far too low."""
MOVIE_FRAMES = 32
"""The frames in a run when they are fitted as a movie. Longer runs are better, because the first
and last frames have only one neighbour, and without a sensor each run needs a search."""
DEGRADED_CHI2_RATIO = 1.3
"""If chi-square rises by this factor after the effects were chosen, a new effect may have begun."""


def follow_sky(instrument: Instrument, learned: Learned, frames: Sequence[SkyEvidence]) -> Learned:
    """`learned`, with the scintillation and the dispersion that these frames show."""
    sky = learned.sky
    equations = [each.scintillation for each in frames if each.scintillation]
    if sky.scintillation_share and equations:
        values = np.log([sky.scintillation_share, sky.fresnel_m])
        step = sum(equations[1:], equations[0]).solve(values, SCINTILLATION_SPREAD) - values
        share, fresnel_m = np.exp(values + step / max(*np.abs(step / LARGEST_STEP), 1)).tolist()
        sky = replace(
            sky, scintillation_share=min(share, 1.0 if sky.flow else 2.0), fresnel_m=fresnel_m
        )
    if sky.dispersion_px and (rows_px := [e.dispersion_px for e in frames if e.dispersion_px]):
        # The dispersion turns and grows, so the later frames say more.
        latest = rows_px[-max(len(rows_px) // 3, 6) :]
        sky = replace(sky, dispersion_px=tuple(np.median(latest, axis=0).tolist()))
    if sky.flow and frames:
        sky = replace(sky, motion_rad2=float(np.median([each.motion_rad2 for each in frames])))
    return with_sky(instrument, learned, sky)


def flow_from(bench: Bench, seen: LaggedSpectra) -> Flow | None:
    """Estimate the winds from the lagged spectra, or return None if frames are not correlated.

    The duty and any unmeasured fast layers are kept from the bench's current flow.
    """
    learned, typical = bench.learned, bench.learned.conditions
    waves, r0 = PlaneWaves(learned.sampling.pupil_size), typical.r0_m / bench.spacing_m
    flow = estimate_flow(seen, waves, bench.star.aperture, bench.spacing_m, r0, typical.flux_e)
    if not (flow and (known := learned.sky.flow)):
        return flow
    if UNKNOWN_SHARE < known.winds[-1].phase_share < 1:
        flow = flow.with_unknown(known.winds[-1])
    return replace(flow, duty=known.duty)


def with_sky(instrument: Instrument, learned: Learned, sky: SkyModel) -> Learned:
    """`learned` with this sky, and with the wavelengths and the length of run that it needs."""
    sampling = learned.sampling
    if sky.dispersion_px:
        d_over_r0 = instrument.config.telescope.diameter_m / learned.conditions.r0_m
        size = abs(sky.blue_to_red_px) / instrument.resolution_px
        sampling = dispersed(sampling, instrument.band, d_over_r0, size)
    run_frames = max(learned.run_frames, MOVIE_FRAMES if sky.flow and sky.flow.linked else 1)
    return replace(learned, sky=sky, sampling=sampling, run_frames=run_frames)


def has_fit_degraded(learned: Learned) -> bool:
    """Whether the frames have come to fit so much worse that the effects should be chosen again."""
    first = learned.sky.first_goodness
    return bool(first) and learned.conditions.goodness > DEGRADED_CHI2_RATIO * max(first, 0.9)

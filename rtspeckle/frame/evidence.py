"""Step 8: what a fitted frame shows of the bench, for the learning to sum."""

from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.air.winds import LaggedSpectra
from rtspeckle.frame.readout_evidence import ReadoutEvidence, readout_evidence
from rtspeckle.frame.records import Solution
from rtspeckle.frame.sensitivity import (
    Equations,
    OpticsProbe,
    alignment_equations,
    alignment_slopes,
)
from rtspeckle.frame.sky_evidence import SkyEvidence, sky_evidence
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.flat import DetectorMap
from rtspeckle.instrument.learned import Conditions


@dataclass(frozen=True)
class Evidence:
    """What one frame shows of the bench, whatever it was fitted with."""

    star_px: tuple[float, ...]
    static_phase_rad: Array
    conditions: Conditions
    alignment: Equations | None = None
    optics: Equations | None = None
    sky: SkyEvidence | None = None
    readout: ReadoutEvidence | None = None
    lagged: LaggedSpectra | None = None
    flat: DetectorMap | None = None
    """These two are of the sequence that it leads."""


def gather_evidence(
    bench: Bench, work: Workspace, solution: Solution, probe: OpticsProbe | None
) -> Evidence:
    """With a probe, it includes the alignment and the optics, which cost a third of a fit."""
    observation, fit, learned = solution.observation, solution.fit, bench.learned
    shift_px, residual = bench.split_tilt(fit.phase - observation.prior.centre)
    r0_m = observation.prepared.r0_m or learned.conditions.r0_m
    star_px = observation.star_px + shift_px
    if observation.prepared.tracked:  # Its prediction came from the frame, and tells of no offset.
        residual = np.zeros_like(residual)
        star_px = np.array(learned.star_px) if bench.instrument.sensor else star_px
    noise = max(fit.background, 0) + float(np.median(observation.exposure.variance[::8, ::8]))
    evidence = Evidence(
        tuple(star_px.tolist()),
        learned.static_phase_rad + residual,
        Conditions(r0_m, fit.flux, noise, solution.goodness),
        sky=sky_evidence(bench, work, solution),
        readout=readout_evidence(bench, solution) if probe or learned.readout.watched else None,
    )
    if probe is None:
        return evidence
    alignment = alignment_equations(bench, alignment_slopes(bench, observation), residual)
    optics = probe.equations(work, observation, fit, with_companions=False)
    return replace(
        evidence, alignment=alignment, optics=optics.scaled(1 / max(solution.goodness, 1))
    )

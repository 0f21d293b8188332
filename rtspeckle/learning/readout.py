"""Which of a camera's possible faults its frames show, and how strongly."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage

from rtspeckle.frame.readout_evidence import (
    DIAGONALS,
    LINE_KINDS,
    RIVAL_PLACES,
    SPECTRUM_POINTS,
    WAYS,
    ReadoutEvidence,
    possible_copies,
    readout_evidence,
    rough_evidence,
    with_banding,
)
from rtspeckle.frame.records import Observation, Solution
from rtspeckle.frame.window import patch_of
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.line_fits import about_halo, ring_fit
from rtspeckle.instrument.readout import GAIN, SMEAR, TRAIL, Copy, Lines, Readout, Ripple, filled
from rtspeckle.instrument.stated import Instrument
from rtspeckle.learning.frame_noise import extra_variance_e2, offset_error_e
from rtspeckle.retrieval.likelihood import weights_of

FIRST_SIGMA = 6.0
"""The significance, in sigma, from which a copy of the image is accepted."""
FURTHER_SIGMA = 3.0
"""Once a copy is accepted, others along the same lines refine its shape from this significance."""
SUSPECT_SIGMA = 3.5
RIVAL_SIGMA = 2.5
"""A point source enters the regression from this low significance, so that a trail cannot absorb a
companion."""
MAX_CHOICES = 16
LINE_EXCESS = 3.0
"""Lines have offsets if they vary so many times more than diagonals do. Under 2 % of the
statistic's variance lies in the lines' means, so a smaller excess does no harm."""
ROUGH_EXCESS = 8.0
"""The same before any fit, when speckles alone make lines vary up to 4 times more."""
GAIN_SMOOTHING = 2.0
"""In lambda/D. Line gains that are smoother than this could be a companion's halo."""
RIPPLE_POWER = 2.0
"""Of a peak in the residual's spectrum, over its surroundings."""
RIPPLE_WIDTH = 0.025
"""In cycles a pixel: how far those surroundings reach. Lower frequencies are the halo's misfit."""
MAX_RIPPLES = 3
SETTLED_CHI_SQUARE, SETTLED_SHARE = 10.0, 2e-4
"""Learning goes on while a round changes a frame's correction by more than this chi-square, plus
this share of the whole correction's."""
ENOUGH_FRAMES = 6
MEMORY = 0.9
"""The weight that earlier evidence keeps at each update. A camera changes less than a bench."""


@dataclass
class ReadoutSums:
    """A run's evidence on the read-out."""

    total: ReadoutEvidence | None = None
    news: int = 0
    """Frames since the last update."""

    def add(self, evidence: ReadoutEvidence | None) -> None:
        if evidence is not None:
            self.total = evidence if self.total is None else self.total + evidence
            self.news += 1

    def update(self, instrument: Instrument, learned: Learned) -> Learned:
        """`learned` with its read-out estimated again, if enough new frames have been added."""
        if self.total is None or self.news < ENOUGH_FRAMES:
            return learned
        readout = updated_readout(instrument, learned.frame_shape, learned.readout, self.total)
        self.total, self.news = self.total.scaled(MEMORY), 0
        if readout.copies and not learned.readout.copies:
            self.total = replace(self.total, lines=np.zeros_like(self.total.lines))
        return replace(learned, readout=readout)


def guess_readout(bench: Bench, observations: list[Observation]) -> Bench:
    """Estimate the smear and the line offsets before any fit, and return the bench with them.

    Only large ones show, but those are the ones that a fit would turn into speckles. The offsets
    are treated as new in each frame until fits show whether they are fixed.
    """
    for _ in range(2):  # The first estimate has the smear's light in its weights.
        if smears := _guess_smears(bench, observations):
            bench = bench.changed(
                readout=replace(bench.learned.readout, copies=smears, watched=True)
            )
        else:
            break
    first, *others = (rough_evidence(bench, each) for each in observations)
    evidence, learned = sum(others, first), bench.learned
    lines = _unfixed(
        _choose_all_lines(bench.instrument, learned.frame_shape, evidence, ROUGH_EXCESS)
    )
    readout = replace(learned.readout, lines=lines, ripples=_choose_ripples(evidence))
    return bench.changed(readout=readout)


def _guess_smears(bench: Bench, observations: list[Observation]) -> tuple[Copy, ...]:
    """The smears that all frames show consistently against a round halo."""
    smears, known = [Copy(SMEAR, *way) for way in WAYS], bench.learned.readout.copies
    estimates = []
    for observation in observations:
        exposure, patch = with_banding(bench, observation), patch_of(bench, observation.origin_px)
        electrons, valid = exposure.electrons, exposure.valid
        residual, weights = about_halo(electrons, exposure.variance, valid, bench.resolution_px)
        images = (smear.unit_image(filled(electrons, valid), patch) for smear in smears)
        terms = np.array([(image - ring_fit(image, weights)).ravel() for image in images], float)
        covariance = np.linalg.pinv(terms * weights.ravel() @ terms.T)
        estimates.append(covariance @ (terms @ (weights * residual).ravel()))
    shares = np.mean(estimates, axis=0)
    for copy in known:
        shares[smears.index(replace(copy, share=0.0))] += copy.share
    # Either way alone, or both.
    tests = np.kron(np.eye(2), [[1, 0], [0, 1], [1, 1]])
    variances = np.maximum(
        np.diag(tests @ covariance @ tests.T), np.var(estimates @ tests.T, axis=0)
    )
    shown = ((tests @ shares) ** 2 > FIRST_SIGMA**2 * variances).reshape(2, 3).any(axis=1)
    found = (
        replace(smear, share=float(share)) for smear, share in zip(smears, shares, strict=True)
    )
    return tuple(smear for smear in found if shown[smear.axis])


def learn_readout(bench: Bench, solutions: list[Solution]) -> tuple[Bench, bool]:
    """Return the bench with the read-out that these fits show, and whether that has converged."""
    first, *others = (readout_evidence(bench, solution) for solution in solutions)
    old = bench.learned.readout
    new = updated_readout(bench.instrument, bench.learned.frame_shape, old, sum(others, first))
    offset, extra = offset_error_e(bench, solutions), extra_variance_e2(bench, solutions)
    new = replace(new, offset_error_e=offset, extra_variance_e2=extra)
    changed, observation = bench.changed(readout=new), solutions[0].observation
    plain = bench.changed(readout=Readout(old.levels))
    before, after, raw = (with_banding(each, observation) for each in (bench, changed, plain))
    weights = weights_of(after, solutions[0].fit.expected)
    change, whole = (np.sum((after.electrons - e.electrons) ** 2 * weights) for e in (before, raw))
    settled = change < SETTLED_CHI_SQUARE + SETTLED_SHARE * whole and _alike(new, old)
    return changed, settled


def updated_readout(
    instrument: Instrument, frame_shape: tuple[int, ...], old: Readout, evidence: ReadoutEvidence
) -> Readout:
    """The read-out that the evidence supports. The converter's levels and the offset are kept from
    `old`, and the rest may change."""
    copies, suspected = _choose_copies(instrument, evidence)
    new = replace(old, copies=copies, watched=suspected or bool(copies))
    if copies and not old.copies:  # The lines were measured with the copies still in them.
        return replace(new, lines=_unfixed(old.lines))
    lines = _choose_all_lines(instrument, frame_shape, evidence, LINE_EXCESS)
    return replace(new, lines=lines, ripples=_choose_ripples(evidence))


def _unfixed(lines: tuple[Lines, ...]) -> tuple[Lines, ...]:
    """With the fixed offsets counted as new in each frame."""
    return tuple(
        replace(
            each, fixed=0 * each.fixed, fresh_rms_e=math.hypot(each.fresh_rms_e, each.fixed_rms)
        )
        for each in lines
        if each.kind != GAIN
    )


def _alike(new: Readout, old: Readout) -> bool:
    """Whether both fit the same kinds of offset to each frame, and expect much the same noise."""
    sizes = [
        {(each.kind, each.axis): each.fresh_rms_e for each in readout.lines}
        for readout in (new, old)
    ]
    for each, readout in zip(sizes, (new, old), strict=True):
        each["pixels", 0] = math.sqrt(readout.extra_variance_e2)
    return (sizes[0].keys(), len(new.ripples)) == (sizes[1].keys(), len(old.ripples)) and all(
        math.isclose(size, sizes[1][key], rel_tol=0.25) for key, size in sizes[0].items()
    )


def _choose_copies(
    instrument: Instrument, evidence: ReadoutEvidence
) -> tuple[tuple[Copy, ...], bool]:
    """The copies that are beyond doubt, and whether another is suspected.

    They are picked one by one, in competition with what the sky can do: a point source on the
    star's row or column, and a spread that is the same both ways, as from wind or dispersion.
    """
    copies, count = possible_copies(instrument.resolution_px), len(evidence.vector)
    unit, rivals = np.eye(count), len(RIVAL_PLACES) * len(WAYS)
    # Each candidate is a sum of the evidence's terms. Opposite ways are neighbours in `copies`.
    pairs = [(copy, unit[i] + unit[i + 1]) for i, copy in enumerate(copies) if _is_first(copy)]
    real = [*zip(copies, unit, strict=False), *(pair for pair in pairs if pair[0].kind == SMEAR)]
    if instrument.config.wfs is None:  # A steady image's misfit can take any shape near the star.
        real = [(copy, terms) for copy, terms in real if copy.kind == SMEAR]
    spreads = [terms for copy, terms in pairs if copy.kind == TRAIL]
    points = unit[len(copies) : len(copies) + rivals]
    terms = np.array([*(terms for _, terms in real), *spreads, *points])
    rounds = [sum(spreads[i : i + 2]) for i in range(0, len(spreads), 2)]
    fit = _Regression(evidence, terms, np.array([*unit[len(copies) + rivals :], *rounds]))

    chosen: list[int] = []

    def needed(index: int) -> float:
        if index >= len(real):
            return RIVAL_SIGMA
        ways = [(real[i][0].kind, real[i][0].axis) for i in (index, *chosen) if i < len(real)]
        return FURTHER_SIGMA if ways.count(ways[0]) > 1 + (index in chosen) else FIRST_SIGMA

    def scatter(held: list[int]) -> float:
        """Where the model misses the speckles, point sources stand out everywhere."""
        return max(1.4826 * float(np.median(fit.sigmas(held)[-rivals:])), 1)

    for _ in range(MAX_CHOICES):
        sigmas = fit.sigmas(chosen)
        sigmas /= scatter([*chosen, int(np.argmax(sigmas))])
        if not (passed := [i for i, sigma in enumerate(sigmas) if sigma > needed(i)]):
            break
        chosen.append(max(passed, key=sigmas.__getitem__))
        # The new choice may have explained an earlier one away.
        for index in chosen[:-1]:
            others = [other for other in chosen if other != index]
            if fit.sigmas(others)[index] / scatter(chosen) < needed(index):
                chosen.remove(index)
    suspected = bool(sigmas[: len(real)].max() > SUSPECT_SIGMA)
    values = fit.values(chosen)
    shares = values[: len(real)] @ terms[: len(real), : len(copies)]
    found = (replace(copy, share=float(share)) for copy, share in zip(copies, shares, strict=True))
    return tuple(copy for copy in found if copy.share), suspected


def _is_first(copy: Copy) -> bool:
    return copy.kind in (SMEAR, TRAIL) and copy.direction > 0


class _Regression:
    """Least squares for any choice among `terms`, with the `nuisance` terms always free."""

    def __init__(self, evidence: ReadoutEvidence, terms: Array, nuisance: Array) -> None:
        both = np.concatenate([terms, nuisance])
        matrix = both @ evidence.matrix @ both.T
        self._norms = np.sqrt(np.diag(matrix)) + 1e-30
        # The ridge is the rounding error of sums in single precision.
        self._matrix = matrix / np.outer(self._norms, self._norms) + 1e-5 * np.eye(len(both))
        self._vector = both @ evidence.vector / self._norms
        self._count, self._free = len(terms), list(range(len(terms), len(both)))

    def sigmas(self, chosen: list[int]) -> Array:
        """The significance that each term would have beside the chosen ones, which get 0."""
        held = self._free + chosen
        cross = self._matrix[held]
        solved = linalg.solve(cross[:, held], cross, assume_a="pos")
        information = np.diag(self._matrix) - np.sum(cross * solved, axis=0)
        sigmas = np.abs(self._vector - self._vector[held] @ solved)
        sigmas[held] = 0
        return (sigmas / np.sqrt(np.maximum(information, 1e-5)))[: self._count]

    def values(self, chosen: list[int]) -> Array:
        """Of all terms, with 0 for those not chosen."""
        held, values = self._free + chosen, np.zeros(len(self._vector))
        values[held] = linalg.solve(self._matrix[np.ix_(held, held)], self._vector[held])
        return (values / self._norms)[: self._count]


def _choose_all_lines(
    instrument: Instrument, frame_shape: tuple[int, ...], evidence: ReadoutEvidence, excess: float
) -> tuple[Lines, ...]:
    return tuple(
        found
        for kind in LINE_KINDS
        for axis in (1, 0)
        if (found := _choose_lines(instrument, evidence, kind, axis, frame_shape[1 - axis], excess))
    )


def _choose_lines(
    instrument: Instrument,
    evidence: ReadoutEvidence,
    kind: str,
    axis: int,
    count: int,
    excess: float,
) -> Lines | None:
    """An analysis of variance: between the lines' means, and within each from frame to frame."""
    if kind == GAIN and instrument.config.wfs is None:  # Only moving speckles tell gain from light.
        return None
    sums = evidence.lines[LINE_KINDS.index(kind)].astype(float)
    if not sums[axis, 0].any():
        return None
    width_px = GAIN_SMOOTHING * instrument.resolution_px if kind == GAIN else 0.0
    means, between, within = _variances(sums[axis], width_px)
    _, chance_between, chance_within = _variances(sums[DIAGONALS], width_px)
    fresh = kind != GAIN and within > excess * max(chance_within, 1)
    if not (fresh or between > excess * max(chance_between, within, 1)):
        return None
    frames, weights = sums[axis, :2]
    typical = float(np.mean(weights[frames > 0]))
    fixed_variance = max(between - max(within, 1), 0) / typical
    means *= fixed_variance * weights / (fixed_variance * weights + max(within, 1))
    fresh_variance = fresh * (within - 1) * frames.sum() / weights.sum()
    return Lines(kind, axis, means[:count].astype(np.float32), float(np.sqrt(abs(fresh_variance))))


def _variances(sums: Array, smooth_px: float) -> tuple[Array, float, float]:
    """The lines' means; and their variance, and that about them, in units of the noise's."""
    frames, weights, totals, squares = sums
    seen = frames > 0
    means = totals / np.where(seen, weights, 1)
    within = np.sum(squares - means * totals) / max(np.sum(np.maximum(frames - 1, 0)), 1)
    if smooth_px:
        around, norms = ndimage.gaussian_filter1d([totals, weights], smooth_px)
        means -= seen * around / (norms + 1e-30)
    else:
        means -= seen * totals.sum() / weights.sum()
    return means, float(np.mean((weights * means**2)[seen])), float(within)


def _choose_ripples(evidence: ReadoutEvidence) -> tuple[Ripple, ...]:
    """The peaks of the spectrum along one axis: a slanted wave shows along both."""
    reach = round(RIPPLE_WIDTH * SPECTRUM_POINTS)
    around = [
        ndimage.median_filter(each, 2 * reach + 1, mode="mirror") for each in evidence.spectra
    ]
    power = evidence.spectra / np.maximum(around, 1e-3 * evidence.spectra.mean() + 1e-30)
    power[:, :reach] = 0
    axis = int(np.argmax(power.max(axis=1)))
    crests = power[axis] == ndimage.maximum_filter1d(power[axis], 2 * reach + 1)
    peaks = sorted(
        np.flatnonzero(crests & (power[axis] > RIPPLE_POWER)), key=power[axis].__getitem__
    )
    ripples = []
    for peak in peaks[::-1][:MAX_RIPPLES]:
        excess = np.sum((evidence.spectra - around)[axis, peak - reach : peak + reach])
        variance = max(2 * excess / SPECTRUM_POINTS / evidence.frames, 0)
        ripples.append(Ripple(axis, int(peak) / SPECTRUM_POINTS, math.sqrt(variance)))
    return tuple(ripples)

"""What one fitted frame shows of the camera's read-out.

Like the optics' equations, these sums are written for the values themselves and not for the steps,
so that those of frames which were corrected with different values can be added.
"""

import itertools
import math
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import fft, ndimage

from rtspeckle.frame.lines import cautious_weights, clipped_residual
from rtspeckle.frame.records import Observation, Solution
from rtspeckle.frame.window import cut_with_banding, patch_of
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.line_fits import ONE, about_halo, line_fit, line_sums, ring_fit
from rtspeckle.instrument.readout import (
    BOTH_AXES,
    GAIN,
    GHOST,
    HALVES,
    OFFSET,
    SMEAR,
    TRAIL,
    Copy,
    Patch,
    Readout,
)
from rtspeckle.retrieval.likelihood import Exposure, weights_of

WAYS = tuple(itertools.product((0, 1), (1, -1)))
"""The four read-out directions, each as (axis, sign)."""
TRAIL_LENGTHS = (0.4, 0.9, 2.0, 4.5, 10.0)
"""In lambda/D. Two neighbours imitate any length between them to a few per cent."""
RIVAL_PLACES = np.arange(1, 9) / 2
"""The offsets along each direction, in lambda/D, at which a companion would resemble a trail."""
SMOOTH_WIDTH = 1.5
"""In lambda/D. Only finer structure than this can show a copy, since the model's errors in the
halo are smooth."""
UNABSORBED = 0.6
"""The share of a copy that remains in the residual after the phase is fitted."""
LINE_KINDS = (OFFSET, HALVES, GAIN)
DIAGONALS = 2
"""The index, after those of the two axes, of the sums along diagonals. No camera fault follows
diagonals, so they measure what the model's own errors contribute."""
SPECTRUM_POINTS = 2048


@dataclass(frozen=True)
class ReadoutEvidence:
    """The statistics from which the read-out's faults are estimated, summed over frames."""

    frames: float
    matrix: Array
    vector: Array
    """The normal equations, matrix @ values = vector. The values are the amplitudes of
    `possible_copies`, then of companions that could imitate them, and then of the smooth and
    symmetric errors that any fit leaves."""
    lines: Array
    """[kind, axis or DIAGONALS, sum, line]. For a line's value v of weight w in each frame, the
    sums are those of 1, w, w v and w v^2."""
    spectra: Array
    """[axis, frequency]: the residual's power along the lines. Its mean is the variance."""

    def __add__(self, other: "ReadoutEvidence") -> "ReadoutEvidence":
        names = [each.name for each in fields(self)]
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in names})

    def scaled(self, factor: float) -> "ReadoutEvidence":
        return replace(self, **{f.name: getattr(self, f.name) * factor for f in fields(self)})


def possible_copies(resolution_px: float) -> list[Copy]:
    """The copies of the image that a read-out may add: smears, ghosts and then trails.

    `resolution_px` is the stated lambda/D, which sets the trails' lengths.
    """
    lengths_px = [round(length * resolution_px, 2) for length in TRAIL_LENGTHS]
    return [
        *(Copy(SMEAR, *way) for way in WAYS),
        *(Copy(GHOST, axis) for axis in (0, 1, BOTH_AXES)),
        *(Copy(TRAIL, *way, length_px) for length_px in lengths_px for way in WAYS),
    ]


def readout_evidence(bench: Bench, solution: Solution) -> ReadoutEvidence:
    """The evidence in one fitted frame's residual. Computing it costs about half as much as a
    fit."""
    observation, fit, readout = solution.observation, solution.fit, bench.learned.readout
    patch = patch_of(bench, observation.origin_px)
    exposure = with_banding(bench, observation)
    cautious = cautious_weights(exposure, fit.expected)
    residual = clipped_residual(exposure, fit.expected)
    residual -= np.vdot(cautious, residual) / cautious.sum()
    light = fit.expected - np.float32(fit.background)
    weights = weights_of(exposure, fit.expected)
    rest = (observation.exposure.electrons - fit.expected) ** 2
    weights /= np.float32(max(solution.goodness, np.vdot(weights, rest) / exposure.valid.sum(), 1))
    matrix, vector = _copy_equations(bench, patch, light, residual, weights, cautious)
    lines, spectra = _line_sums(readout, patch, light, residual, weights, cautious)
    return ReadoutEvidence(1.0, matrix, vector, lines, spectra)


def rough_evidence(bench: Bench, observation: Observation) -> ReadoutEvidence:
    """The evidence on row and column offsets before any fit. It has none on copies or gains."""
    exposure, patch = with_banding(bench, observation), patch_of(bench, observation.origin_px)
    pixels = exposure.electrons, exposure.variance, exposure.valid
    residual, weights = about_halo(*pixels, bench.resolution_px)
    dark = np.zeros_like(residual)
    sums = _line_sums(bench.learned.readout, patch, dark, residual, weights, weights)
    return ReadoutEvidence(1.0, np.zeros((0, 0)), np.zeros(0), *sums)


def with_banding(bench: Bench, observation: Observation) -> Exposure:
    """The observation's window, cut again without subtracting this frame's own line offsets."""
    raw, companions = observation.prepared.frame.science, observation.scene.companions
    exposure = cut_with_banding(bench, raw, observation.origin_px, companions)
    return exposure.without(observation.exposure.valid == 0)


def _copy_equations(
    bench: Bench, patch: Patch, light: Array, residual: Array, weights: Array, cautious: Array
) -> tuple[Array, Array]:
    resolution_px = bench.instrument.resolution_px
    copies = possible_copies(resolution_px)
    smooth = ndimage.gaussian_filter(light, SMOOTH_WIDTH * resolution_px, truncate=3)
    slopes, halves = np.gradient(light), [patch.halves(axis) for axis in (0, 1)]

    def is_short(copy: Copy) -> bool:
        return copy.kind == TRAIL and copy.length_px < SMOOTH_WIDTH * resolution_px

    images = np.array(
        [
            *(copy.unit_image(light, patch) for copy in copies),
            *(
                np.roll(light, direction * math.ceil(place * resolution_px), axis)
                for place in RIVAL_PLACES
                for axis, direction in WAYS
            ),
            *(copy.unit_image(smooth, patch) for copy in copies if not is_short(copy)),
            *(np.ones_like(light), light, smooth, *slopes, *np.gradient(slopes[0])),
            np.gradient(slopes[1], axis=1),
            # The offsets of two or four amplifiers.
            *np.broadcast_arrays(*halves, halves[0] * halves[1]),
            residual / np.float32(UNABSORBED),
        ],
        np.float32,
    )
    for axis in (0, 1):
        _discount_banding(images, residual, weights, cautious, axis)
    images *= np.sqrt(np.float32(UNABSORBED) * weights)
    flat = images.reshape(len(images), -1)
    products = (flat @ flat.T).astype(float)
    shares = {replace(copy, share=0.0): copy.share for copy in bench.learned.readout.copies}
    values = np.array([shares.get(copy, 0.0) for copy in copies])
    return products[:-1, :-1], products[:-1, -1] + products[:-1, : len(values)] @ values


def _discount_banding(
    images: Array, residual: Array, weights: Array, cautious: Array, axis: int
) -> None:
    """Overwrite `images`, so that a line's mean counts only as far as banding lets it be known."""
    sums, norms = line_sums(residual, cautious, axis)
    sums, norms = sums[norms > 0], norms[norms > 0]
    banding = np.mean(np.diff(sums / norms) ** 2) / 2 - np.mean(1 / norms)
    if banding * np.median(norms) > 1:
        norms = weights.sum(axis) + np.float32(1e-12)
        means = np.einsum("kyx,yx->kx" if axis == 0 else "kyx,yx->ky", images, weights) / norms
        images -= np.expand_dims(means * (1 - 1 / np.sqrt(1 + banding * norms)), axis + 1)


def _line_sums(
    readout: Readout, patch: Patch, light: Array, residual: Array, weights: Array, cautious: Array
) -> tuple[Array, Array]:
    """`ReadoutEvidence.lines` and `spectra`."""
    sums = np.zeros((len(LINE_KINDS), 3, 4, sum(patch.frame_shape)), np.float32)
    fixed = {(lines.kind, lines.axis): lines.fixed for lines in readout.lines}
    rest = residual - ring_fit(residual, cautious)

    def note(kind: str, axis: int, places: Array, totals: Array, norms: Array) -> None:
        if (kind, axis) in fixed:
            totals = totals + norms * fixed[kind, axis][places]
        parts = (norms > 0, norms, totals, totals**2 / np.maximum(norms, 1e-12))
        for target, part in zip(sums[LINE_KINDS.index(kind), axis], parts, strict=True):
            target[:] = np.bincount(places, part, len(target))

    # Rows and columns overlap where the weights differ, so each is measured without the other.
    columns = line_fit(rest - line_fit(rest, cautious, 1), cautious, 0)
    rows = line_fit(rest - columns, cautious, 1)
    for axis, other in enumerate((rows, columns)):
        note(OFFSET, axis, patch.places(1 - axis), *line_sums(rest - other, cautious, axis))
    rest = rest - rows - columns
    for axis in (1, 0):
        halves = patch.halves(axis)
        note(HALVES, axis, patch.places(1 - axis), *line_sums(rest, cautious, axis, halves))
        rest = rest - line_fit(rest, cautious, axis, halves)
    for axis in (0, 1):
        note(GAIN, axis, patch.places(1 - axis), *line_sums(rest, weights, axis, light))
    diagonal = (patch.places(0)[:, None] + patch.places(1)).ravel()
    for kind, weighted, profile in ((OFFSET, cautious, ONE), (GAIN, weights * light, light)):
        totals, norms = (np.bincount(diagonal, (weighted * v).ravel()) for v in (rest, profile))
        note(kind, DIAGONALS, np.arange(len(norms)), totals, norms)
    sums[LINE_KINDS.index(HALVES), DIAGONALS] = sums[LINE_KINDS.index(OFFSET), DIAGONALS]
    rest *= np.sqrt(cautious / cautious.sum())
    return sums, np.array([_power(rest.T), _power(rest)])


def _power(rows: Array) -> Array:
    """The rows' summed power spectrum, from their autocorrelation, which is cheap to pad."""
    length = rows.shape[1]
    power = np.sum(np.abs(fft.rfft(rows, 2 * length)) ** 2, axis=0)
    lags = fft.irfft(power)[: min(length, SPECTRUM_POINTS // 2)]
    return 2 * fft.rfft(lags, SPECTRUM_POINTS).real - lags[0]

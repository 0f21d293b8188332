"""The next epoch's model, from all that the frames have shown since the last."""

from dataclasses import replace

import numpy as np

from rtspeckle.detection.grid import OffsetGrid, ring_medians
from rtspeckle.detection.significance import MODELLED_SNR
from rtspeckle.detection.sums import Sums
from rtspeckle.frames import Array
from rtspeckle.instrument.learned import BenchModel, Learned, Speckles
from rtspeckle.instrument.stated import Instrument
from rtspeckle.learning.bright import MAX_COMPANIONS
from rtspeckle.learning.first_look import with_unsearched
from rtspeckle.pipeline.answer import Answer
from rtspeckle.pipeline.state import State

PROMISING = 0.7 * MODELLED_SNR
"""A peak that is lower than this, by a rough measure of the noise, is not worth a search."""


def next_model(instrument: Instrument, state: State, last: BenchModel) -> BenchModel:
    """Only frames with a confirmed wavefront change the bench. Any can add a companion."""
    answer, learned, speckles = Answer(instrument, state), last.learned, last.speckles
    if learned is not None:
        learned = state.evidence.update(instrument.with_scale(learned.rough_scale_mas), learned)
        answer = Answer(instrument, replace(state, learned=learned))
        learned = _with_companions(instrument.grid(learned.frame_shape), learned, state, answer)
    if speckles is not None and not speckles.spectrum_only:
        speckles = _without_companions(
            instrument.grid(speckles.frame_shape), speckles, state, answer
        )
    if learned is None:
        return replace(last, speckles=speckles)
    return BenchModel(learned, speckles=speckles)


def _with_companions(grid: OffsetGrid, learned: Learned, state: State, answer: Answer) -> Learned:
    """Those that are in the model and still significant, and those that have grown bright."""
    # The search is slow, and a fit leaves at least a fifth of the variance as noise.
    is_promising = _heights(grid, state.sums).max() > PROMISING * np.sqrt(1 / 5)
    if not (learned.companions or is_promising) or answer.fit is None:
        return learned
    outer = [each for each in learned.companions if not grid.holds(each.dx_px, each.dy_px)]
    return replace(learned, companions=(*outer, *answer.fit.companions())[:MAX_COMPANIONS])


def _without_companions(
    grid: OffsetGrid, speckles: Speckles, state: State, answer: Answer
) -> Speckles:
    """The same for the companions that are taken out of the frames."""
    heights = _heights(grid.with_fine_rings(), state.speckle_totals.weighted.sums)
    noise = 1.48 * ring_medians(np.abs(heights), grid.rings_px[grid.rings_px <= grid.radius_px])
    noise = np.interp(grid.separation, grid.rings_px[: len(noise)], noise)
    is_promising = np.any(heights > PROMISING * noise)
    if not (speckles.companions or is_promising) or answer.weighted is None:
        return speckles
    companions = with_unsearched(grid, answer.weighted.companions(), speckles.companions)
    changed = replace(speckles, companions=companions)
    return speckles if changed.has_bright_pair else changed


def _heights(grid: OffsetGrid, sums: Sums) -> Array:
    """The sharp part of the summed statistic, over the root of its variance."""
    if not sums.blocks:
        return np.zeros(grid.x.shape)
    sharp = grid.split(np.sum([block.statistic for block in sums.blocks], axis=0))[0]
    variance = grid.crop(np.sum([block.variance for block in sums.blocks], axis=0))
    return sharp / np.sqrt(np.where(variance > 0, variance, np.inf))

"""The next epoch's model, from all that the frames have shown since the last."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtspeckle.detection.grid import OffsetGrid, ring_medians
from rtspeckle.detection.significance import MODELLED_SNR, MOVIE_MODELLED_SNR
from rtspeckle.detection.sums import Sums
from rtspeckle.instrument.learned import BenchModel, Learned, Speckles
from rtspeckle.instrument.stated import Instrument
from rtspeckle.learning.bright import MAX_COMPANIONS
from rtspeckle.learning.first_look import with_unsearched
from rtspeckle.pipeline.answer import Answer
from rtspeckle.pipeline.state import State

PROMISING = 0.7
"""A peak is worth a search if, by a rough measure of the noise, it has this share of the S/N that
would put it into the model."""


def updated_model(instrument: Instrument, state: State, last: BenchModel) -> BenchModel:
    """With the companions as they were. Only frames with a confirmed wavefront change the bench."""
    if (learned := last.learned) is None:
        return last
    learned = state.evidence.update(instrument.with_scale(learned.rough_scale_mas), learned)
    return BenchModel(learned, speckles=last.speckles)


def companion_search(
    instrument: Instrument, state: State, model: BenchModel
) -> Callable[[], BenchModel] | None:
    """What gives the model its companions: those that are in it and still significant, and those
    that have grown bright. None if there can be none.

    The search is slow. It works on a copy of the sums, so another thread may carry it out.
    """
    learned, speckles = model.learned, model.speckles
    learned = learned if learned and _fit_may_show(instrument, learned, state) else None
    speckles = speckles if speckles and _weights_may_show(instrument, speckles, state) else None
    if learned is None and speckles is None:
        return None
    names = ("sums", "bias", "throughput") * bool(learned) + ("speckle_totals",) * bool(speckles)
    copies = {name: copy.deepcopy(getattr(state, name)) for name in names}
    answer = Answer(instrument, replace(state, learned=model.learned or state.learned, **copies))

    def search() -> BenchModel:
        found = model
        if learned is not None and answer.fit is not None:
            grid = instrument.grid(learned.frame_shape)
            outer = [each for each in learned.companions if not grid.holds(each.dx_px, each.dy_px)]
            companions = (*outer, *answer.fit.companions())[:MAX_COMPANIONS]
            found = replace(found, learned=replace(learned, companions=companions))
        if speckles is not None and answer.weighted is not None:
            grid = instrument.grid(speckles.frame_shape)
            companions = with_unsearched(grid, answer.weighted.companions(), speckles.companions)
            if not (changed := replace(speckles, companions=companions)).has_bright_pair:
                found = replace(found, speckles=changed)
        return found

    return search


def _fit_may_show(instrument: Instrument, learned: Learned, state: State) -> bool:
    if learned.companions:
        return True
    least_snr = PROMISING * (MOVIE_MODELLED_SNR if learned.sky.flow else MODELLED_SNR)
    return _has_peak(instrument.grid(learned.frame_shape), state.sums, least_snr)


def _weights_may_show(instrument: Instrument, speckles: Speckles, state: State) -> bool:
    if speckles.spectrum_only or speckles.companions:
        return not speckles.spectrum_only
    grid = instrument.grid(speckles.frame_shape).with_fine_rings()
    return _has_peak(grid, state.speckle_totals.weighted.sums, PROMISING * MODELLED_SNR)


def _has_peak(grid: OffsetGrid, sums: Sums, least_snr: float) -> bool:
    """Whether the summed statistic's sharp part stands so high above the scatter of its ring."""
    if not sums.blocks:
        return False
    sharp = grid.split(np.sum([block.statistic for block in sums.blocks], axis=0))[0]
    variance = grid.crop(np.sum([block.variance for block in sums.blocks], axis=0))
    heights = sharp / np.sqrt(np.where(variance > 0, variance, np.inf))
    rings_px = grid.rings_px[grid.rings_px <= grid.radius_px]
    noise = np.interp(grid.separation, rings_px, 1.48 * ring_medians(np.abs(heights), rings_px))
    return bool(np.any(heights > least_snr * noise))

"""A live run's surplus: frames for which the fit has no time, and which get the weighted statistic.

That statistic needs no model of the bench, so it also gives a first limit while one is learned.
"""

from dataclasses import dataclass, replace

from rtspeckle.detection.result import Result
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.instrument.stated import Instrument
from rtspeckle.pipeline.state import State

SURPLUS = "no time for the fit"
SURPLUS_TAIL = 1.2
"""A fast camera's frames share their speckles, and the weighted statistic's highest peaks on empty
sky then stand this much higher than those of normal noise."""
COUNTED_STEP = 1.3
"""The surplus gets a new model when its frames have grown by this factor, and fewer injections."""
SURE_FACTOR = 2.0
"""Of the threshold. In 8 frames that follow each other, a speckle can come near it."""


@dataclass(frozen=True)
class FirstLook:
    """What a run's first frames give without a fit."""

    model: BenchModel
    """It has `speckles` if the weighted statistic can be trusted on such frames."""
    result: Result | None = None
    """Of those frames alone. They are not added to the run's sums, and wait for the fit."""


def unless_marginal(result: Result | None, threshold_snr: float) -> Result | None:
    """A first look's result, unless it has a peak of which so few frames cannot tell whether it is
    a companion or a speckle that lasts through them all. Nor can they tell the star's shape."""
    if result is None or any(c.snr < SURE_FACTOR * threshold_snr for c in result.candidates):
        return None
    return replace(result, notices=(), warnings=())


def has_ghosts(state: State) -> bool:
    """Whether the fit takes copies of the light out of the frames, which the weighted statistic
    would take for companions. It then stays out, unless the bench needs it anyway."""
    return state.speckles is None and bool(state.learned and state.learned.readout.copies)


def surplus_model(instrument: Instrument, state: State) -> BenchModel | None:
    """None if the weighted statistic cannot serve, as for a steady core or a bright pair."""
    speckles = state.weighted_speckles
    if speckles is None or has_ghosts(state):
        return None
    if state.speckles is None and state.learned is not None and state.learned.companions:
        grid, known = instrument.grid(speckles.frame_shape), state.learned.companions
        inner = [each for each in known if grid.holds(each.dx_px, each.dy_px)]
        outer = [each for each in speckles.companions if not grid.holds(each.dx_px, each.dy_px)]
        speckles = replace(speckles, companions=(*outer, *inner))
    if speckles.spectrum_only:
        return None
    frames = state.speckle_totals.weighted.sums.frames
    return BenchModel(problem=SURPLUS, frames_used=frames, speckles=replace(speckles, fits=False))

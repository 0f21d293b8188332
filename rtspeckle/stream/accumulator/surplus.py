"""What the source must know to have a live run's surplus processed, and what users are told."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import WAVEFRONT_FIT, Result
from rtspeckle.instrument.stated import Instrument
from rtspeckle.pipeline.state import State
from rtspeckle.pipeline.surplus import COUNTED_STEP, FirstLook, surplus_model
from rtspeckle.results.ledger import Ledger
from rtspeckle.results.summary import quoted_limit
from rtspeckle.stream.source.backlog import OVERLOAD
from rtspeckle.stream.wire.messages import SurplusNotice
from rtspeckle.stream.wire.status import WorkerHealth

NOTABLE_SHARE = 0.1
"""Of the frames. If fewer go without a fit, more cores would hardly show."""
HARDLY_DEEPER = 10**-0.04


class SurplusOrders:
    """Asks for a look at the frames when one is needed, and keeps the surplus's model current."""

    def __init__(self, instrument: Instrument, state: State, is_used: bool) -> None:
        """Unless the surplus `is_used`, a look serves only the first limit."""
        self.first_result: Result | None = None
        self._instrument, self._state, self._is_used = instrument, state, is_used
        self._looked_epoch: int | None = None
        self._sent: tuple[object, ...] = ()
        self._edition = self._frames = 0

    def begin_session(self) -> None:
        self._sent = ()

    def adopt(self, epoch: int, look: FirstLook) -> None:
        state, speckles = self._state, look.model.speckles
        self._looked_epoch = epoch
        self.first_result = self.first_result or look.result
        if self._is_used and speckles and state.frame_shape in ((), speckles.frame_shape):
            state.surplus_speckles = speckles

    def take(self) -> SurplusNotice | None:
        """The notice, if it has changed."""
        state, look = self._state, self._look_due()
        frames = state.speckle_totals.weighted.sums.frames
        if frames > COUNTED_STEP * self._frames + 16:
            self._frames = frames
        facts = look, self._frames, state.weighted_speckles, state.learned
        if self._sent and facts[:2] == self._sent[:2] and _are_same(facts[2:], self._sent[2:]):
            return None
        self._sent, self._edition = facts, self._edition + 1
        model = surplus_model(self._instrument, state) if self._is_used else None
        return SurplusNotice(self._edition, model, look)

    def _look_due(self) -> int | None:
        """Whenever the bench is learned, unless the learning itself describes the speckles."""
        state, last = self._state, self._state.epochs[-1]
        is_needed = self._is_used and state.speckles is None
        if last.model is None:
            is_due = self._looked_epoch != last.index and (is_needed or not state.frames_used)
            return last.index if is_due else None
        is_lacking = is_needed and self._looked_epoch is None and state.surplus_speckles is None
        return 0 if is_lacking else None


def _are_same(these: tuple[object, ...], those: tuple[object, ...]) -> bool:
    return all(a is b for a, b in zip(these, those, strict=True))


def needed_workers(rate_hz: float, workers: Sequence[WorkerHealth]) -> float:
    """To fit every frame, at the pace of these."""
    times_s = [each.seconds_per_frame for each in workers if each.seconds_per_frame]
    return rate_hz * statistics.fmean(times_s) if times_s else 0.0


def on_more_workers(
    result: Result, config: Config, ledger: Ledger, state: State, workers: int, needed: float
) -> list[str]:
    """What so many `needed` workers would gain, by fitting the frames that go without."""
    curve, separation_mas = result.contrast, quoted_limit(result, config)[0]
    of_fit = curve.limit_by_method.get(WAVEFRONT_FIT)
    of_fit = curve.limit if of_fit is None and result.method == WAVEFRONT_FIT else of_fit
    share = state.added / max(state.offered + ledger.dropped[OVERLOAD], 1)
    if of_fit is None or not 0 < share < 1 - NOTABLE_SHARE or needed <= workers:
        return []
    nearest = np.argmin(np.abs(curve.separation_mas - separation_mas))
    now, then = float(curve.limit[nearest]), float(of_fit[nearest]) * math.sqrt(share)
    if not 0 < then < 0.95 * now < math.inf:
        return []
    sentence = (
        f"The fit had time for {100 * share:.0f} % of the frames. About {math.ceil(needed)} "
        f"workers, each on a core of its own, would fit them all and go up to "
        f"{2.5 * math.log10(now / then):.1f} mag deeper."
    )
    known = np.isfinite(of_fit)
    gain = np.median(curve.limit[known] / of_fit[known])
    if state.surplus > state.added and gain > HARDLY_DEEPER:
        sentence += (
            ' The other frames add under 0.1 mag here, so run.overflow = "drop-oldest", which '
            "gives their time to the fit, would go deeper too."
        )
    return [sentence]

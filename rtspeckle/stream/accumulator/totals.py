"""The accumulator's totals: every frame is counted once, and a recording's in order."""

import itertools
import sys
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path

from rtspeckle.frame.contribution import Contribution
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.changes import Changes
from rtspeckle.pipeline.setup import Setup
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results.checkpoint import Checkpoint, config_tree
from rtspeckle.results.codec import copied
from rtspeckle.results.ledger import Ledger
from rtspeckle.stream.accumulator.gauges import Latency, Trends
from rtspeckle.stream.accumulator.surplus import SurplusOrders
from rtspeckle.stream.accumulator.wavefronts import WavefrontOutput
from rtspeckle.stream.wire.messages import EpochNotice, Loss, Start

_STOPPED = "the run was stopped"


class Totals:
    """The sums and the ledger of one accumulation."""

    def __init__(
        self,
        folder: Path,
        setup: Setup,
        live: bool,
        fingerprint: dict[str, str],
        checkpoint: Checkpoint | None = None,
        searches: Executor | None = None,
    ) -> None:
        self.setup, self.live = setup, live
        self.setup_tree = setup.to_plain()
        if checkpoint is None:
            self.accumulation = Accumulation(setup, searches=searches)
        else:
            self.accumulation = Accumulation.from_plain(setup, checkpoint.accumulation, searches)
        self.ledger = Ledger(folder, checkpoint.ledger if checkpoint else None)
        self.trends = from_plain(Trends, (checkpoint and checkpoint.trends) or {})
        self.latency = Latency()
        self.spools = False
        """Whether the source keeps its frames on disk."""
        self.left = 0
        """Those that have stayed there, once the totals are closed."""
        self.answered: list[int] = []
        """Ids that the source has yet to hear of."""
        self.fingerprint = fingerprint
        self.wavefronts = WavefrontOutput(folder, setup, self.ledger.is_settled)
        self.surplus: SurplusOrders | None = None
        if live:
            is_used = setup.config.run.overflow == "interferometry"
            self.surplus = SurplusOrders(setup.instrument(), self.accumulation.state, is_used)
        self._held: dict[int, tuple[Contribution, float | None]] = {}
        self._published: list[tuple[int, int, bool]] = []
        self._end, self._relearnings = sys.maxsize, self.accumulation.state.relearnings

    def begin_session(self, learning_frames: int) -> Start:
        """Tell a source where to carry on. Nothing that it sent earlier counts from now on."""
        ledger = self.ledger
        for store in (self._held, self._published, self.answered):
            store.clear()
        if self.surplus is not None:
            self.surplus.begin_session()
        if not self.live:
            ledger.received = ledger.watermark
        self._end, self._relearnings = sys.maxsize, self.accumulation.state.relearnings
        session = uuid.uuid4().hex[:12]
        return Start(
            session, ledger.received, ledger.watermark, ledger.settled_early(), learning_frames
        )

    def answer(
        self,
        contributions: list[Contribution],
        arrived_s: Sequence[float] = (),
        surplus: bool = False,
    ) -> None:
        """Count the frames that have not been. A recording's wait for all before them."""
        new = []
        for contribution, since_s in itertools.zip_longest(contributions, arrived_s):
            frame_id = contribution.record.id
            self.answered.append(frame_id)
            if self.ledger.is_settled(frame_id):
                continue
            if self.live:
                new.append((contribution, since_s))
            else:
                self._held.setdefault(frame_id, (contribution, since_s))
        self._count_run(new, surplus)
        self._count_whole_runs()

    def end_at(self, end: int) -> None:
        """Learn that no frame comes from this id on, so that the last run may be short."""
        self._end = end
        self._count_whole_runs()

    def lose(self, loss: Loss) -> None:
        """Count a frame that will get no answer."""
        if loss.outcome == "rejected":
            self.answer([Contribution.rejected(loss.id, loss.time_s, loss.reason)])
        elif not self.ledger.is_settled(loss.id):
            self.ledger.settle(loss.id, loss.time_s, "dropped", loss.reason)

    def adopt(self, index: int, model: BenchModel) -> None:
        """Take an epoch's model, unless it has one."""
        if any(each.index == index and each.model is None for each in self.accumulation.epochs):
            self.accumulation.steering.adopt(index, model)

    @property
    def must_rewind(self) -> bool:
        """Whether a recording's frames went out with models since withdrawn. Begin a session."""
        return not self.live and self._relearnings != self.accumulation.state.relearnings

    @property
    def changes(self) -> Changes:
        """The event log, and what else is known of the latest frames."""
        return self.accumulation.state.changes

    @property
    def is_learning(self) -> bool:
        """Whether frames wait for a model."""
        epochs = self.accumulation.epochs
        if self.live:
            return epochs[-1].model is None
        return any(each.model is None and each.first <= self.ledger.watermark for each in epochs)

    def epochs_changed(self) -> bool:
        """Whether `take_epochs` has news."""
        return self._epoch_states() != self._published

    def take_epochs(self) -> list[EpochNotice] | None:
        """The epochs if they have changed, each with its model unless that was given before."""
        if not self.epochs_changed():
            return None
        sent = {index for index, _, learned in self._published if learned}
        self._published = self._epoch_states()
        return [
            EpochNotice(
                each.index,
                each.first,
                each.end,
                each.model is not None,
                None if each.index in sent else each.model,
                each.model.run_frames if each.model else 1,
                self.accumulation.frame_shape,
            )
            for each in self.accumulation.epochs
        ]

    def close(self) -> None:
        """Balance the counts. The open frames of a recording or a spool are left for `--resume`."""
        ledger = self.ledger
        self.accumulation.steering.collect(wait=True)
        if self.spools:
            settled = ledger.watermark + len(ledger.settled_early())
            self.left, ledger.received = ledger.received - settled, settled
            return
        if not self.live:
            ledger.received = ledger.watermark
        for frame_id in range(ledger.watermark, ledger.received):
            self.lose(Loss(frame_id, None, "dropped", _STOPPED))

    def snapshot(self, run_id: str, started_s: float, elapsed_s: float) -> Checkpoint:
        """A copy of the totals that another thread can read while they go on."""
        return Checkpoint(
            run_id,
            started_s,
            elapsed_s,
            config_tree(self.setup.config),
            self.setup_tree,
            copied(self.accumulation.to_plain()),
            self.ledger.to_plain(),
            to_plain(self.trends),
            self.fingerprint,
        )

    def _count_whole_runs(self) -> None:
        """A checkpoint within a run would give its other frames other neighbours on resuming."""
        while (first := self.ledger.watermark) in self._held and not self.must_rewind:
            epoch = next(each for each in self.accumulation.epochs if first < each.end)
            ids = range(first, max(first + 1, min(epoch.run_of(first).stop, self._end)))
            if not all(frame_id in self._held for frame_id in ids):
                return
            self._count_run([self._held.pop(frame_id) for frame_id in ids])

    def _count_run(
        self, run: list[tuple[Contribution, float | None]], surplus: bool = False
    ) -> None:
        for contribution, arrived_s in run:
            self._count(contribution, arrived_s, surplus)
        self.wavefronts.add(run)

    def _count(self, contribution: Contribution, arrived_s: float | None, surplus: bool) -> None:
        if surplus:
            record = self.accumulation.add_surplus(contribution)
        else:
            record = self.accumulation.add(contribution, self.ledger.watermark)
        self.ledger.settle(
            record.id,
            record.time_s,
            record.outcome,
            record.reason,
            record.flux_e,
            record.r0_m,
            record.goodness,
            record.evaluations,
            record.seconds,
            record.digest,
        )
        self.trends.add(record.r0_m, record.flux_e, record.goodness, record.outcome == "used")
        if arrived_s is not None:
            self.latency.add(time.time() - arrived_s)

    def _epoch_states(self) -> list[tuple[int, int, bool]]:
        return [(each.index, each.end, each.model is not None) for each in self.accumulation.epochs]

"""The accumulator process: the run's one address, where answers are counted and peers are met."""

import contextlib
import logging
import math
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frame.wants import Wants
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.pipeline.epochs import LEARNING_FRAMES
from rtspeckle.pipeline.surplus import FirstLook
from rtspeckle.plain import from_plain
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import read_checkpoint
from rtspeckle.results.files import FORMAT_VERSION, write_json
from rtspeckle.results.targets import open_night
from rtspeckle.stream import signals
from rtspeckle.stream.accumulator import writer
from rtspeckle.stream.accumulator.lifecycle import Lifecycle
from rtspeckle.stream.accumulator.peers import Peers
from rtspeckle.stream.accumulator.totals import Totals
from rtspeckle.stream.accumulator.viewfinder import Viewfinder
from rtspeckle.stream.accumulator.writer import Writer
from rtspeckle.stream.source.cuts import watches_folder
from rtspeckle.stream.wire import messages, security
from rtspeckle.stream.wire.messages import Answer, Control, Learned, Opened, Progress
from rtspeckle.stream.wire.sockets import Listener, Peer
from rtspeckle.stream.wire.status import Status

_TICK_S = 0.1
_ANSWERS_PER_ORDERS = 32
_STATUS_S = 0.1  # However many monitors ask, the status is made no more often.
_WATCHED_S = 3.0  # The view to align by is gathered for so long after a monitor has asked.

log = logging.getLogger(__name__)


def serve_accumulator(folder: Path, config: Config, address: str, restarted: bool = False) -> None:
    """Keep the run in a claimed folder until it ends, going on from its checkpoint if it has one.

    `address` is the local socket. An error that ended the run is raised after all that was
    gathered has been written.
    """
    sys.setswitchinterval(0.001)  # The writer's threads must not keep an answer waiting.
    night = open_night(folder)
    if night.position is not None and not restarted:  # --resume listens for frames again.
        night.position = replace(night.position, ended=False)
    checkpoint = read_checkpoint(folder) if (folder / layout.CHECKPOINT).exists() else None
    searches = ThreadPoolExecutor(1)
    accumulator = _Accumulator(
        Lifecycle(
            folder, night.config_of(config), night=night, checkpoint=checkpoint, searches=searches
        )
    )
    del checkpoint
    with threadpool_limits(1), contextlib.closing(accumulator.listener):
        accumulator.listen(address, restarted)
        try:
            accumulator.serve()
        finally:
            if signals.orphaned():  # The parent would have.
                security.remove_private(address)


class _Accumulator:
    def __init__(self, lifecycle: Lifecycle) -> None:
        self.listener = Listener(self._handle, lambda peer: self._peers.lose(peer))
        self._peers = Peers(self.listener, lifecycle)
        self._lifecycle, self._writer = lifecycle, Writer(lifecycle)
        self._session = ""
        self._closing = self._serves_workers = False
        self._status: tuple[float, Status | None, list[Any]] = (0.0, None, [])
        self._reports = ThreadPoolExecutor(1)
        self._awaiting_cut: dict[str, tuple[Peer, messages.Done]] = {}
        self._deferred: list[tuple[Peer, Control]] = []
        """Orders that came while the last target's files were being written."""
        self._is_stopped = False
        self._viewfinder: Viewfinder | None = None
        self._sensing, self._watched_s = ThreadPoolExecutor(1), -math.inf

    def listen(self, address: str, restarted: bool) -> None:
        settings, path = self._lifecycle.config.run, self._lifecycle.folder / layout.ADDRESS
        addresses = {"local": self.listener.bind(address)}
        if listen := settings.listen:
            if restarted:  # On the port that the other hosts know.
                listen = layout.read_addresses(self._lifecycle.folder).get("network", listen)
            gate = security.server_gate(listen, settings.keys, settings.insecure)
            addresses["network"] = self.listener.bind(listen, gate)
            log.info("listening on %s", addresses["network"])
        write_json(path, {"format_version": FORMAT_VERSION, **addresses})

    def serve(self) -> None:
        while True:
            lifecycle = self._lifecycle
            try:
                self._gather()
            except RtspeckleError as error:
                lifecycle.fail(error)
            self._finish()
            if not lifecycle.has_successor:
                break
            self._begin_next(lifecycle)
        (lifecycle.folder / layout.ADDRESS).unlink(missing_ok=True)
        self._peers.announce_end(lifecycle.status())
        if lifecycle.error is not None:
            raise lifecycle.error

    def _begin_next(self, last: Lifecycle) -> None:
        """The last target's report is made meanwhile, as the next one's frames are waiting."""
        folder, night = last.folder, last.night
        place = night.advance(folder, last.config)
        log.info("moved to %s", place)
        if last.totals is not None and (last.totals.ledger.used or last.totals.ledger.rejected):
            self._reports.submit(_report_on, place)
        self._lifecycle = Lifecycle(
            folder, night.config_of(last.config), night=night, searches=last.searches
        )
        self._is_stopped = last.interrupted
        self._writer, self._closing = Writer(self._lifecycle), False
        self._peers.begin(self._lifecycle)

    def _gather(self) -> None:
        lifecycle, tick_s = self._lifecycle, 0.0
        while True:
            self.listener.poll(_TICK_S)
            now_s = time.monotonic()
            if now_s < tick_s:
                continue
            tick_s = now_s + _TICK_S
            self._heed_signals()
            deferred, self._deferred = self._deferred, []
            for peer, order in deferred:
                self._control(peer, order)
            for text in self.listener.take_refusals():
                lifecycle.note("key", text)
            lifecycle.bad_messages = self.listener.bad_messages
            if lifecycle.is_over(now_s):
                return
            if lifecycle.totals is not None:  # Just before the writer, which waits for it.
                lifecycle.totals.accumulation.steering.collect()
            self._writer.tick(now_s)
            self._order()

    def _heed_signals(self) -> None:
        lifecycle, requests = self._lifecycle, signals.stop_requested()
        if signals.orphaned():
            lifecycle.interrupt("the command that started the run was killed", 0.0)
        elif requests:
            lifecycle.interrupt("stopped by a signal", None if requests == 1 else 0.0)
        elif self._is_stopped:
            lifecycle.interrupt("stopped on request", leave=False)

    def _finish(self) -> None:
        """Write the final files, while monitors are still answered."""
        lifecycle = self._lifecycle
        if not lifecycle.has_successor:
            lifecycle.stop("")
            self._order()
        self._session, self._closing = "", True
        self._keep_status(math.inf)
        with ThreadPoolExecutor(1) as pool:
            is_last = not (lifecycle.has_successor or signals.orphaned())
            if is_last:
                pool.submit(self._reports.shutdown)
            finishing = pool.submit(self._writer.finish, report=is_last)
            while not finishing.done():
                self.listener.poll(_TICK_S / 2)
            finishing.result()
        self._status = (0.0, None, [])

    def _answer_cuts(self) -> None:
        """`control next` returns once the stream is cut, or at once if no frame can go astray."""
        lifecycle = self._lifecycle
        unmade = {each.run_id for each in lifecycle.night.later if each.first is None}
        for run_id in list(self._awaiting_cut):
            if run_id not in unmade or watches_folder(lifecycle.config):
                self.listener.send(*self._awaiting_cut.pop(run_id))

    def _order(self) -> None:
        lifecycle, totals = self._lifecycle, self._lifecycle.totals
        if totals is None or not self._session:
            return
        if totals.must_rewind:
            self._begin_session(totals)
        answered, totals.answered = totals.answered, []
        self._peers.tell_source(
            messages.Orders(
                self._session,
                answered,
                totals.ledger.watermark,
                self._writer.checkpointed,
                lifecycle.paused,
                lifecycle.stopping,
                totals.take_epochs(),
                self._peers.allowed_keys(),
                [cut for cut in lifecycle.cuts() if cut.first is None],
                self._wants(),
                totals.surplus.take() if totals.surplus else None,
                lifecycle.leaves_spool,
            )
        )

    def _wants(self) -> Wants:
        wavefronts = self._lifecycle.config.run.wavefronts or bool(self._peers.subscribers)
        return Wants(wavefronts, time.monotonic() < self._watched_s + _WATCHED_S)

    def _handle(self, peer: Peer, message: Any) -> None:
        if isinstance(message, Answer | Learned):
            if self._is_current(message.session) and self._lifecycle.totals is not None:
                self._count(self._lifecycle.totals, message)
        elif isinstance(message, Progress):
            self._peers.invite(peer)
            if self._is_current(message.session):
                self._lifecycle.note_progress(message, time.monotonic())
                self._answer_cuts()
                self._send_wavefronts()
                if message.glimpse is not None and self._viewfinder is not None:
                    self._viewfinder.add_glimpse(message.glimpse, time.time())
        elif isinstance(message, messages.Ask):
            self._answer_monitor(peer, message)
        elif isinstance(message, messages.Subscribe):
            had_none = not self._peers.subscribers
            self._peers.subscribers.ask(peer)
            if had_none:
                self._order()
        elif isinstance(message, messages.Hello):
            self._peers.answer_hello(peer, message)
        elif isinstance(message, Control):
            self._control(peer, message)
        elif not isinstance(message, Opened | messages.Failed):
            self.listener.count_bad(f"the accumulator got a {type(message).__name__}")
        elif message.run_id == self._lifecycle.run_id and not self._closing:
            if isinstance(message, Opened):
                self._open(peer, message)
            else:
                self._lifecycle.fail(
                    (InputError if message.bad_input else RtspeckleError)(message.reason)
                )

    def _answer_monitor(self, peer: Peer, ask: messages.Ask) -> None:
        self._peers.watchers.add(peer)
        if time.monotonic() > self._status[0]:
            self._keep_status(time.monotonic() + _STATUS_S)
        _, status, parts = self._status
        if ask.view and status is not None and self._viewfinder and not self._closing:
            self._watched_s = time.monotonic()
            parts = messages.encode(replace(status, view=self._viewfinder.view(time.time())))
        self.listener.send(peer, parts)

    def _keep_status(self, until_s: float) -> None:
        status = self._lifecycle.status()
        self._status = until_s, status, messages.encode(status)

    def _is_current(self, session: str) -> bool:
        return session == self._session != ""

    def _count(self, totals: Totals, message: Answer | Learned) -> None:
        try:
            if isinstance(message, Answer):
                content: Any = from_plain(list[Contribution], message.contributions)
            else:
                content = from_plain(FirstLook if message.surplus else BenchModel, message.model)
        except (TypeError, ValueError) as error:
            self.listener.count_bad(str(error))
            return
        if isinstance(message, Answer):
            totals.answer(content, message.arrived_s[: len(content)], message.surplus)
            self._send_wavefronts()
            if self._viewfinder is not None and self._wants().view:
                self._viewfinder.add_fits(content, max(message.arrived_s, default=time.time()))
        elif not message.surplus:
            totals.adopt(message.epoch, content)
        elif totals.surplus is not None:
            totals.surplus.adopt(message.epoch, content)
            self._writer.hasten_summary()
            self._order()
        if len(totals.answered) >= _ANSWERS_PER_ORDERS or totals.epochs_changed():
            self._order()

    def _send_wavefronts(self) -> None:
        if (totals := self._lifecycle.totals) and (wavefronts := totals.wavefronts.take()):
            self._peers.subscribers.offer(wavefronts)

    def _open(self, peer: Peer, opened: Opened) -> None:
        if not self._peers.may_feed(peer, opened):
            return
        is_new = self._lifecycle.totals is None
        totals = self._lifecycle.open(opened)
        if is_new:
            self._writer.begin(totals)
            self._viewfinder = Viewfinder(totals.setup.instrument(), self._sensing)
        self._peers.set_source(peer, opened, totals.setup_tree)
        self._serves_workers = bool(opened.addresses)
        self._begin_session(totals)
        self._order()

    def _begin_session(self, totals: Totals) -> None:
        start = totals.begin_session(LEARNING_FRAMES)
        start = replace(start, cuts=self._lifecycle.cuts(), position=self._lifecycle.night.position)
        log.info("the source goes on from frame %d", start.watermark)
        self._session = start.session
        self._lifecycle.progress = replace(self._lifecycle.progress, ended=False)
        self._peers.tell_source(
            start if self._serves_workers else replace(start, setup=totals.setup_tree)
        )

    def _control(self, peer: Peer, order: Control) -> None:
        if self._closing and self._lifecycle.has_successor:
            self._deferred.append((peer, order))
            return
        try:
            text = self._lifecycle.control(order)
        except InputError as error:
            self.listener.send(peer, messages.Refused(str(error)))
            return
        log.info("%s: %s", order.action, text)
        self._order()
        if not self._closing:
            self._status = (0.0, None, [])
        if order.action == "next":
            self._awaiting_cut[self._lifecycle.night.later[-1].run_id] = peer, messages.Done(text)
            self._answer_cuts()
        else:
            self.listener.send(peer, messages.Done(text))


def _report_on(folder: Path) -> None:
    with contextlib.suppress(RtspeckleError):  # It is in the log, and the night goes on.
        writer.make_report(folder)

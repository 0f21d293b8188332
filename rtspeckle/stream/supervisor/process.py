"""One command's processes: started together, replaced when they die, and ended together."""

import contextlib
import functools
import gc
import logging
import math
import shutil
import signal
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import check_same_config, read_checkpoint
from rtspeckle.results.files import write_json
from rtspeckle.results.targets import open_night
from rtspeckle.stream import signals
from rtspeckle.stream.source.process import serve_source
from rtspeckle.stream.stored_status import mark_failed, read_status, write_status
from rtspeckle.stream.supervisor.children import Child, core_count, start_log
from rtspeckle.stream.wire import security
from rtspeckle.stream.wire.status import Status

if TYPE_CHECKING:
    from rtspeckle.stream.source.feeder import MakeFeeder
    from rtspeckle.stream.worker.process import MakeProcessor

_MOST_CRASHES = 3

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """What a command wants of its run."""

    config: Config
    folder: Path
    resume: bool = False
    overwrite: bool = False
    own_source: bool = True
    """False if the source is started apart."""
    view: Callable[[Path], None] | None = None
    """Shows the run, in a process of its own, and returns when the run has ended."""
    make_feeder: "MakeFeeder | None" = None
    """Has the frames processed elsewhere, in place of local workers."""
    make_processor: "MakeProcessor | None" = None


def supervise(plan: Plan) -> None:
    """Carry out a run. Call it from the main thread of a process that has no other."""
    settings, folder = plan.config.run, plan.folder.absolute()
    for address in filter(None, (settings.listen, settings.source_listen)):
        security.host_and_port(address)
        security.server_gate(address, settings.keys, settings.insecure)
    existed = folder.exists()
    with (
        layout.claim(plan.folder, plan.resume, plan.overwrite),
        security.private_address() as address,
    ):
        config = open_night(folder).resumed_config(plan.config)
        if (folder / layout.CHECKPOINT).exists():
            check_same_config(read_checkpoint(folder), config)
        if layout.holds_spool(folder) and settings.overflow != "spool":
            raise InputError(
                f"frames wait in {folder / layout.SPOOL}; resume with --set run.overflow=spool"
            )
        security.remove_private(layout.read_addresses(folder).get("local", ""))
        layout.remove(folder, (layout.ADDRESS, layout.PROCESSES))
        write_status(folder, Status("starting", time_s=time.time(), target=config.sky.target))
        start_log(folder / layout.LOG)
        signals.catch()
        supervisor = _Supervisor(plan, folder, address)
        try:
            supervisor.start()
            supervisor.watch()
        except RtspeckleError as error:
            supervisor.end_stages()
            mark_failed(folder, str(error))
            supervisor.end_view()
            if isinstance(error, InputError) and not (existed or layout.holds_frames(folder)):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        finally:
            supervisor.end_stages()
            supervisor.end_view()


def supervise_workers(count: int, work: Callable[[], None]) -> None:
    """Keep this many workers going, until their run ends or this process is asked to stop."""
    start_log(None)
    signals.catch()
    gc.freeze()
    workers = [Child("worker", work, None) for _ in range(count)]
    try:
        while workers and signals.stop_requested() < 2:
            wait([worker.sentinel for worker in workers], 0.5)
            for worker in list(workers):
                if signals.stop_requested():
                    worker.signal(signal.SIGTERM)
                if _has_ended(worker):
                    if error := worker.error():
                        raise error
                    workers.remove(worker)
                    if worker.exit_code and not signals.stop_requested():
                        log.warning("worker %d %s", worker.pid, _fate(worker))
                        time.sleep(0.1)
                        workers.append(Child("worker", work, None))
    finally:
        for worker in workers:
            worker.end()


class _Supervisor:
    def __init__(self, plan: Plan, folder: Path, address: str) -> None:
        self._plan, self._folder, self._address = plan, folder, address
        self._work: dict[str, Callable[..., None]] = {}
        self._stages: list[Child] = []
        self._view: Child | None = None
        self._crashes = Counter[str]()
        self._source_error: RtspeckleError | None = None
        self._give_up_s = math.inf

    def start(self) -> None:
        plan, address = self._plan, self._address
        if plan.own_source:  # It opens its frames while the numerics are imported.
            self._work["source"] = functools.partial(
                serve_source, address, make_feeder=plan.make_feeder
            )
            self._stages.append(self._child("source"))
        if plan.view is not None:
            self._work["view"] = functools.partial(plan.view, plan.folder)
            self._view = self._child("view")
        gc.disable()  # Imports make much that lasts, and no garbage.
        from rtspeckle.optics.kernels import start_numba
        from rtspeckle.stream.accumulator.process import serve_accumulator
        from rtspeckle.stream.worker.process import serve_worker

        start_numba()
        gc.freeze()  # Collections in the children then skip, and do not copy, what is imported.
        gc.enable()
        self._work["accumulator"] = functools.partial(
            serve_accumulator, self._folder, plan.config, address
        )
        self._work["worker"] = functools.partial(
            serve_worker, address, make_processor=plan.make_processor
        )
        workers = core_count() if plan.config.run.workers is None else plan.config.run.workers
        roles = ["accumulator"] + ["worker"] * (0 if plan.make_feeder else workers)
        for role in roles:
            self._stages.append(self._child(role))
        self._list_processes()

    def watch(self) -> None:
        """Return or raise when the accumulator has ended the run."""
        passed_on = 0
        while True:
            wait([stage.sentinel for stage in self._stages], 0.25)
            ended = [stage for stage in self._stages if _has_ended(stage)]
            accumulator = next(stage for stage in self._stages if stage.role == "accumulator")
            if accumulator in ended:
                error = accumulator.error()
                if error or accumulator.exit_code == 0:
                    if error := self._source_error or error:
                        raise error
                    return
            if signals.stop_requested() > 2:
                raise RtspeckleError("interrupted; --resume goes on from the last checkpoint")
            if signals.stop_requested() > passed_on:
                passed_on = signals.stop_requested()
                accumulator.signal(signal.SIGTERM)
            for stage in ended:
                self._replace(stage)
                passed_on = 0 if stage is accumulator else passed_on
            if time.monotonic() > self._give_up_s:  # The source's last word was lost.
                accumulator.signal(signal.SIGTERM)

    def end_stages(self) -> None:
        stages, self._stages = self._stages, []
        for stage in stages:
            stage.signal(signal.SIGTERM if stage.role == "source" else signal.SIGKILL)
        for stage in stages:
            stage.end(5.0)  # A camera is closed properly.
        if stages:
            (self._folder / layout.ADDRESS).unlink(missing_ok=True)

    def end_view(self) -> None:
        view, self._view = self._view, None
        if view is not None:
            view.end(5.0)

    def _child(self, role: str, **arguments: Any) -> Child:
        work = functools.partial(self._work[role], **arguments)
        return Child(role, work, self._folder / layout.LOG)

    def _replace(self, stage: Child) -> None:
        self._stages.remove(stage)
        error = stage.error()
        if stage.role == "source" and (error or stage.exit_code == 0):
            if error:
                self._source_error, self._give_up_s = error, time.monotonic() + 3.0
            return
        if stage.exit_code == 0 and read_status(self._folder).ended:
            return
        if stage.exit_code != -signal.SIGKILL and stage.role != "worker":
            self._crashes[stage.role] += 1
            if self._crashes[stage.role] >= _MOST_CRASHES:
                raise RtspeckleError(
                    f"the {stage.role} {_fate(stage)}, {_MOST_CRASHES} times; "
                    f"see {self._folder / layout.LOG}"
                )
        if stage.exit_code:
            log.warning("%s %d %s, and is replaced", stage.role, stage.pid, _fate(stage))
        time.sleep(0.05)  # Its connections close first; and one that cannot start does not spin.
        arguments = {"restarted": True} if stage.role == "accumulator" else {}
        self._stages.append(self._child(stage.role, **arguments))
        self._list_processes()

    def _list_processes(self) -> None:
        processes = [{"role": stage.role, "pid": stage.pid} for stage in self._stages]
        with contextlib.suppress(RtspeckleError):  # A full disk is the accumulator's to report.
            write_json(self._folder / layout.PROCESSES, processes)


def _has_ended(child: Child) -> bool:
    if child.role == "worker" and child.is_frozen():
        log.warning("worker %d is frozen", child.pid)
        child.end()
    return child.exit_code is not None


def _fate(child: Child) -> str:
    code = child.exit_code or 0
    if code == -signal.SIGALRM:
        return "hung"
    return f"died of signal {-code}" if code < 0 else "crashed"

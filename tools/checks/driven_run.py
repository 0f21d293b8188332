"""A run in real processes, for tests and tools to watch and to disturb."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import psutil
from astropy.io import fits

from rtspeckle.errors import InputError
from rtspeckle.stream.client import RunClient
from rtspeckle.stream.wire.status import Status

T = TypeVar("T")
SMALL = Path(__file__).parents[2] / "configs" / "small.toml"


class Command:
    """One rtspeckle command in a process group of its own, which is killed on leaving.

    With `stand_ins`, the arguments of tools/checks/stand_ins.py, it runs through that script.
    """

    def __init__(
        self,
        *arguments: object,
        stand_ins: Sequence[object] | None = None,
        prefix: Sequence[str] = (),
    ) -> None:
        start: list[object] = ["-m", "rtspeckle"]
        if stand_ins is not None:
            start = [Path(__file__).with_name("stand_ins.py"), *stand_ins, "--"]
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self._scratch = tempfile.TemporaryDirectory()  # A killed run cannot remove its sockets.
        self.process = subprocess.Popen(
            [*prefix, sys.executable, *map(str, [*start, *arguments])],
            stdout=self._output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            env=os.environ | {"TMPDIR": self._scratch.name},
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill_all()
        self._output.close()
        self._scratch.cleanup()

    @property
    def output(self) -> str:
        """All that it has printed."""
        return os.pread(self._output.fileno(), 1 << 20, 0).decode(errors="replace")

    def wait(self, timeout_s: float = 500.0) -> int:
        """Its exit status."""
        return self.process.wait(timeout_s)

    def finish(self, timeout_s: float = 500.0) -> None:
        """Wait for it to succeed."""
        if status := self.wait(timeout_s):
            raise RuntimeError(f"exit status {status}:\n{self.output}")

    def signal_all(self, number: int) -> None:
        """Signal the whole group, as a terminal does."""
        os.killpg(self.process.pid, number)

    def kill_all(self) -> None:
        """Kill the command and all that it started."""
        if self.process.poll() is None or self.survivors():
            with contextlib.suppress(ProcessLookupError):
                self.signal_all(signal.SIGKILL)
        self.process.wait()

    def survivors(self) -> list[int]:
        """The processes of its session that still run."""
        pids = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if os.getsid(process.pid) == self.process.pid and process.status() != "zombie":
                    pids.append(process.pid)
        return pids


class DrivenRun(Command):
    """A command that writes a run folder."""

    def __init__(self, folder: Path, *arguments: object, **how: Any) -> None:
        super().__init__(*arguments, "--out", folder, **how)
        self.folder = folder
        self._client: RunClient | None = None

    def __exit__(self, *_: object) -> None:
        if self._client is not None:
            self._client.__exit__()
        super().__exit__()

    @property
    def client(self) -> RunClient:
        """A client, as soon as the folder is there."""
        while self._client is None:
            try:
                self._client = RunClient(self.folder)
            except InputError:
                self._require_going()
                time.sleep(0.05)
        return self._client

    def until(self, condition: Callable[[Status], object], timeout_s: float = 400.0) -> Status:
        """The first status of the going run that meets the condition."""

        def met() -> Status | None:
            self._require_going()
            status = self.client.status(0.3)
            return status if status.answering and not status.ended and condition(status) else None

        return until(met, timeout_s)

    def pids(self, role: str) -> list[int]:
        """The processes in a role."""
        processes = json.loads((self.folder / "processes.json").read_text())
        return [process["pid"] for process in processes if process["role"] == role]

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return json.loads((self.folder / "summary.json").read_text())

    def _require_going(self) -> None:
        if self.process.poll() is not None:
            raise RuntimeError(f"the run ended early, status {self.process.poll()}:\n{self.output}")


def until(condition: Callable[[], T | None], timeout_s: float = 120.0) -> T:
    """The condition's first true value."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"not met in {timeout_s:g} s")
        time.sleep(0.11)
    return value


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A tool's temporary folder. From here on SIGTERM unwinds the tool, which ends its runs."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def replay_of(recording: Path) -> list[object]:
    """The command that replays a folder of science.fits, wfs.fits and instrument.toml."""
    return ["replay", recording, "--config", recording / "instrument.toml"]


def simulate(folder: Path, frames: int, config: Path = SMALL, *settings: str) -> Path:
    """Write a recording with the simulator."""
    changes = [part for setting in settings for part in ("--set", setting)]
    with Command("simulate", config, "--out", folder, "--frames", frames, *changes) as command:
        command.finish()
    return folder


def difference(one: Path, other: Path) -> float:
    """How far two runs' maps differ, relative to each map's peak; infinite if their counts do."""
    counts = [json.loads((run / "summary.json").read_text())["frames"] for run in (one, other)]
    if counts[0] != counts[1]:
        return np.inf
    with fits.open(one / "result.fits") as first, fits.open(other / "result.fits") as second:
        pairs = [
            [np.nan_to_num(hdus[index].data, posinf=0.0) for hdus in (first, second)]
            for index in range(1, len(first))
        ]
    return max(float(np.abs(a - b).max() / (np.abs(a).max() or 1.0)) for a, b in pairs)

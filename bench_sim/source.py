"""The simulated bench as a source of frames."""

import dataclasses
import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from bench_sim.recording import record
from bench_sim.simulator import Bench
from rtspeckle.config.schema import Config
from rtspeckle.frames import Frame

IDLE_S = 0.1
LATE_S = 1.0


def open_source(config: Config) -> "SimulatedSource":
    """The entry point `simulated` of the group `rtspeckle.sources`."""
    return SimulatedSource(config)


class SimulatedSource:
    """A `FrameSource` that is live with a frame rate, and otherwise waits for its reader."""

    def __init__(self, config: Config) -> None:
        self._bench = Bench(config)
        self._settings = settings = config.simulation
        self._pool: dict[int, Frame] = {}
        self.live = settings.frame_rate_hz is not None
        self.length = settings.frames
        self.shape: tuple[int, int] | None = settings.shape_px
        self.wfs_reference = self._bench.wfs_reference
        self.unpaired = 0
        self.warnings: list[str] = []
        if settings.pool_frames:
            self.warnings.append(
                f"The simulator repeats the same {settings.pool_frames} frames "
                "(simulation.pool_frames), so candidates and limits mean nothing."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.clear()

    def frames(self, start: int = 0) -> Iterator[Frame | None]:
        """Frames from number `start` on. With a frame rate, each waits for its time."""
        indices = itertools.count(start) if self.length is None else range(start, self.length)
        rate_hz = self._settings.frame_rate_hz
        if rate_hz is None:
            yield from map(self._frame, indices)
            return
        # The clock starts only when the slow first frames are made.
        for index in range(self._settings.pool_frames or 1):
            self._frame(index)
            yield None
        due_s = time.monotonic()
        for index in indices:
            frame = self._frame(index)
            while (wait_s := due_s - time.monotonic()) > IDLE_S:
                time.sleep(IDLE_S)
                yield None
            if wait_s > 0:
                time.sleep(wait_s)
            elif wait_s < -LATE_S:
                self._warn_late(rate_hz)
                due_s -= wait_s
            due_s += 1 / rate_hz
            yield dataclasses.replace(frame, time_s=time.time())

    def record(self, folder: Path, frames: int) -> Iterator[int]:
        """Write a recording, as fast as it can be made. Yields the number of frames so far."""
        return record(self._bench, map(self._frame, range(frames)), folder)

    def _frame(self, index: int) -> Frame:
        if self._settings.pool_frames is None:
            return self._bench.frame(index)
        place = index % self._settings.pool_frames
        if place not in self._pool:
            self._pool[place] = self._bench.frame(place)
        frame = self._pool[place]
        wfs = None if frame.wfs is None else frame.wfs.copy()
        return dataclasses.replace(frame, id=index, science=frame.science.copy(), wfs=wfs)

    def _warn_late(self, rate_hz: float) -> None:
        warning = f"The simulator fell behind its {rate_hz:g} frames a second, so fewer arrived."
        if warning not in self.warnings:
            self.warnings.append(warning)

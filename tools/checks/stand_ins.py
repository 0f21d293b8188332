"""Run an rtspeckle command with parts replaced, for the benchmarks and the checks of faults.

    python tools/checks/stand_ins.py --delay-s 0.05 -- run configs/small.toml --frames 100

The replacements reach the run's processes because those are forked, so this needs Linux.
"""

import argparse
import dataclasses
import os
import signal
import time
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rtspeckle.cli import main, options

options.use_one_thread()

from rtspeckle.frame.contribution import Contribution  # noqa: E402
from rtspeckle.frame.shares import jobs_for  # noqa: E402
from rtspeckle.frame.wants import NOTHING, Wants  # noqa: E402
from rtspeckle.frames import Frame  # noqa: E402
from rtspeckle.instrument.learned import BenchModel  # noqa: E402
from rtspeckle.pipeline.epochs import LEARNING_FRAMES  # noqa: E402
from rtspeckle.pipeline.processor import Processor  # noqa: E402
from rtspeckle.pipeline.setup import Setup  # noqa: E402
from rtspeckle.pipeline.surplus import SURPLUS  # noqa: E402
from rtspeckle.sources.base import FrameSource  # noqa: E402
from rtspeckle.stream.accumulator import writer  # noqa: E402
from rtspeckle.stream.source import process as source  # noqa: E402
from rtspeckle.stream.worker import process as worker  # noqa: E402

ARGUMENTS = argparse.Namespace()
_ECHO_POOL = 24


class StandIn(Processor):
    """A processor that is slow, dies, hangs or only echoes, as the arguments say."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._settings = setup.config.detection
        self._echoes: dict[tuple[object, ...], deque[Contribution]] = {}
        self._first_model: BenchModel | None = None

    def learn(self, frames: Sequence[Frame], shape: tuple[int, ...] = ()) -> BenchModel:
        model = super().learn(frames, shape)
        if ARGUMENTS.run_frames is None or model.learned is None:
            return model
        learned = dataclasses.replace(model.learned, run_frames=ARGUMENTS.run_frames)
        return dataclasses.replace(model, learned=learned)

    def process(
        self, frames: Sequence[Frame], model: BenchModel, wants: Wants = NOTHING
    ) -> list[Contribution]:
        if model.problem == SURPLUS:
            return super().process(frames, model, wants)
        for frame in frames:
            self._misbehave(frame)
        if ARGUMENTS.echo:
            return [self._echo(frame, model) for frame in frames]
        answers = super().process(frames, model, wants)
        return [_as_new(each, each.record.id) for each in answers] if ARGUMENTS.looped else answers

    def _misbehave(self, frame: Frame) -> None:
        if frame.id == ARGUMENTS.die_on:
            os.kill(os.getpid(), signal.SIGKILL)
        if frame.id == ARGUMENTS.raise_on:
            raise ZeroDivisionError
        if frame.id == ARGUMENTS.hang_on:
            time.sleep(1e6)
        if ARGUMENTS.delay_s:
            time.sleep(ARGUMENTS.delay_s)

    def _echo(self, frame: Frame, bench: BenchModel) -> Contribution:
        """An earlier frame's real contribution, with the parts that this frame's would have."""
        jobs = jobs_for(frame.id, bench.frames_used, self._settings)
        extras = jobs.bootstrap, jobs.injection, jobs.evidence, jobs.probe, jobs.example
        key = extras if any(extras) else (frame.id % _ECHO_POOL,)
        self._first_model = self._first_model or bench
        if key not in self._echoes or self._echoes[key][0].maps is None:
            model = dataclasses.replace(self._first_model, frames_used=bench.frames_used)
            (echo,) = super().process([frame], model)
            # Every other one is negated, or the repeats would add up to a sky full of companions.
            maps = echo.maps and dataclasses.replace(echo.maps, statistic=-echo.maps.statistic)
            self._echoes[key] = deque([echo, dataclasses.replace(echo, maps=maps)])
        self._echoes[key].rotate()
        return _as_new(self._echoes[key][0], frame.id)


def _as_new(answer: Contribution, frame_id: int) -> Contribution:
    """Without the digest by which it would be known for a repeat."""
    record = dataclasses.replace(answer.record, id=frame_id, digest=0)
    return dataclasses.replace(answer, record=record)


def as_camera(recording: FrameSource, rate_hz: float) -> FrameSource:
    """The recording as a live camera, which leaves time for learning after its first frames."""
    recorded = recording.frames

    def frames(start: int = 0) -> Iterator[Frame | None]:
        due_s = time.monotonic()
        for frame in recorded(start):
            due_s += 8.0 if frame and frame.id == 2 * LEARNING_FRAMES else 1 / rate_hz
            if (wait_s := due_s - time.monotonic()) > 0:
                time.sleep(wait_s)
            yield frame

    recording.live = True
    recording.frames = frames  # type: ignore[method-assign]
    return recording


def _replace(module: Any, name: str, replacement: object) -> None:
    assert hasattr(module, name), name
    setattr(module, name, replacement)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--echo", action="store_true", help="answer at once, with old answers")
    parser.add_argument("--looped", action="store_true", help="use repeated frames like new ones")
    parser.add_argument("--run-frames", type=int, help="the length of a run, whatever is learned")
    parser.add_argument("--delay-s", type=float, default=0.0, help="sleep over each frame")
    parser.add_argument("--die-on", type=int, help="the frame that kills its worker")
    parser.add_argument("--hang-on", type=int, help="the frame that hangs its worker")
    parser.add_argument("--raise-on", type=int, help="the frame that meets a bug")
    parser.add_argument("--camera-hz", type=float, help="serve a recording as a live camera")
    parser.add_argument("command", nargs="+")
    parser.parse_args(namespace=ARGUMENTS)
    _replace(worker, "Processor", StandIn)
    _replace(writer, "make_report", Path)
    if ARGUMENTS.camera_hz:
        opener = source.open_source
        _replace(
            source, "open_source", lambda config: as_camera(opener(config), ARGUMENTS.camera_hz)
        )
    main(ARGUMENTS.command)

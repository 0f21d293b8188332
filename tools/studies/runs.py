"""Simulated frames through the whole analysis, in this process."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bench_sim import Bench
from rtspeckle.config.load import load_config
from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Result
from rtspeckle.errors import RtspeckleError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.instrument.learned import Learned
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import Setup, load_setup
from tools.studies.store import ROOT
from tools.studies.work import Pending, Work

CONFIGS = ROOT / "configs"
TRIAL_FRAMES = 24
Settings = dict[str, Any]
"""Values by "section.key"."""


@dataclass(frozen=True)
class Scene:
    """A file of `configs/`, with changes."""

    base: str
    settings: Settings = field(default_factory=dict)
    hidden: Settings = field(default_factory=dict)
    """Changes that the simulator gets and the analysis does not."""

    def changed(self, settings: Settings) -> "Scene":
        return replace(self, settings=self.settings | settings)

    def simulating(self, **settings: Any) -> "Scene":
        return self.changed({f"simulation.{key}": value for key, value in settings.items()})

    def stated(self) -> Config:
        return self._load(self.settings)

    def true(self) -> Config:
        return self._load(self.settings | self.hidden)

    def open(self) -> tuple[Bench, Setup]:
        """The bench, and what its user has: the configuration, reference, dark and flat."""
        bench = Bench(self.true())
        setup = load_setup(self.stated(), bench.wfs_reference)
        images = replace(setup.images, dark=bench.dark_adu, flat=bench.flat)
        return bench, replace(setup, images=images)

    def _load(self, settings: Settings) -> Config:
        overrides = [f"{key}={json.dumps(value)}" for key, value in settings.items()]
        return load_config(CONFIGS / f"{self.base}.toml", overrides)


@dataclass(frozen=True)
class Outcome:
    """What a user would have after `frames` frames."""

    frames: int
    result: Result | None
    warnings: tuple[str, ...]
    goodness: float
    """The median over the frames that were fitted, used or not."""
    learned: Learned | None

    @property
    def used(self) -> int:
        return self.result.frames_used if self.result else 0

    @property
    def trusted(self) -> Result | None:
        """The result, unless the product withholds it."""
        return self.result if self.result and not self.result.doubt else None


Watcher = Callable[[Contribution, Accumulation], None]
"""Sees each contribution once it is added."""


def start_run(work: Work, scene: Scene, frames: int) -> Pending[Outcome]:
    return work.start(run, scene, work.size(frames, min(frames, TRIAL_FRAMES)))


def run(scene: Scene, frames: int) -> Outcome:
    return follow(scene, (frames,))[0]


def follow(scene: Scene, stages: tuple[int, ...], watcher: Watcher | None = None) -> list[Outcome]:
    """One run, with its outcome after each count of frames in `stages`."""
    bench, setup = scene.open()
    accumulation, outcomes, goodness = Accumulation(setup), [], []
    frames = map(bench.frame, range(stages[-1]))
    for contribution in accumulate(Processor(setup), accumulation, frames):
        if np.isfinite(contribution.record.goodness):
            goodness.append(contribution.record.goodness)
        if watcher is not None:
            watcher(contribution, accumulation)
        if accumulation.state.added in stages:
            outcomes.append(_outcome(accumulation, goodness))
    return outcomes


def _outcome(accumulation: Accumulation, goodness: list[float]) -> Outcome:
    result, state = accumulation.result(), accumulation.state
    warnings = result.warnings if result else tuple(accumulation.warnings())
    median = float(np.median(goodness)) if goodness else np.nan
    result = replace(result, example=None) if result else None
    return Outcome(state.added, result, warnings, median, state.learned)


def required(outcome: Outcome) -> Result:
    """The result of a run without which a study cannot go on."""
    if outcome.trusted is None:
        raise RtspeckleError(f"a run of the study gave no result: {' '.join(outcome.warnings)}")
    return outcome.trusted

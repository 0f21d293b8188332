"""Simulated frames through the whole analysis, in this process."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bench_sim import Bench
from rtspeckle.config.load import load_config
from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Result
from rtspeckle.frame.contribution import Contribution
from rtspeckle.instrument.learned import Learned
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import Setup, load_setup
from tools.studies.store import Store

CONFIGS = Path(__file__).parents[2] / "configs"
CHECKPOINT_FRAMES = 500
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

    def inputs(self) -> Any:
        configs = self.stated(), self.true()
        return [config.model_dump(mode="json", exclude_defaults=True) for config in configs]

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


@dataclass
class Progress:
    """A run so far."""

    outcomes: list[Outcome] = field(default_factory=list)
    goodness: list[float] = field(default_factory=list)
    accumulation: Any = None
    """Its plain tree, until the run has ended."""
    notes: dict[str, Any] = field(default_factory=dict)
    """The watcher's, as plain trees."""


Watcher = Callable[[Contribution, Accumulation, dict[str, Any]], None]
"""Sees each contribution once it is added, and keeps what it finds in `Progress.notes`."""


def run(store: Store, name: str, scene: Scene, frames: int) -> Outcome:
    return follow(store, name, scene, (frames,)).outcomes[-1]


def follow(
    store: Store, name: str, scene: Scene, stages: tuple[int, ...], watcher: Watcher | None = None
) -> Progress:
    """One run, with its outcome after each count of frames in `stages`."""
    entry = store.entry(name, [scene.inputs(), stages])
    progress = entry.read(Progress) or Progress()
    if len(progress.outcomes) == len(stages):
        return progress
    started = time.process_time()
    bench, setup = scene.open()
    tree = progress.accumulation
    accumulation = Accumulation(setup) if tree is None else Accumulation.from_plain(setup, tree)
    frames = map(bench.frame, range(accumulation.state.added, stages[-1]))
    for contribution in accumulate(Processor(setup), accumulation, frames):
        count = accumulation.state.added
        if np.isfinite(contribution.record.goodness):
            progress.goodness.append(contribution.record.goodness)
        if watcher is not None:
            watcher(contribution, accumulation, progress.notes)
        if count in stages:
            progress.outcomes.append(_outcome(accumulation, progress.goodness))
        if count == stages[-1] or count % CHECKPOINT_FRAMES == 0:
            progress.accumulation = accumulation.to_plain() if count < stages[-1] else None
            entry.write(progress, time.process_time() - started)
            started = time.process_time()
    return progress


def _outcome(accumulation: Accumulation, goodness: list[float]) -> Outcome:
    result, state = accumulation.result(), accumulation.state
    warnings = result.warnings if result else tuple(accumulation.warnings())
    median = float(np.median(goodness)) if goodness else np.nan
    result = replace(result, example=None) if result else None
    return Outcome(state.added, result, warnings, median, state.learned)


def required(outcome: Outcome) -> Result:
    """The result of a run without which a study cannot go on."""
    if outcome.trusted is None:
        raise SystemExit(f"a run of the study gave no result: {' '.join(outcome.warnings)}")
    return outcome.trusted

"""One accumulation's wavefronts, on their way to the file and to subscribers."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from rtspeckle.frame.contribution import Contribution
from rtspeckle.pipeline.setup import Setup
from rtspeckle.pipeline.wavefronts import WavefrontSeries
from rtspeckle.results import layout
from rtspeckle.results.wavefront_file import WavefrontJournal
from rtspeckle.stream.accumulator.subscribers import Timed

_TWIN_FRAMES = 128
"""After a restart, so many of the latest wavefronts show which twin the run was on."""


class WavefrontOutput:
    def __init__(self, folder: Path, setup: Setup, is_settled: Callable[[int], bool]) -> None:
        self._config, self._series = setup.config, WavefrontSeries(setup.instrument())
        self._unsent: list[Timed] = []
        self._journal: WavefrontJournal | None = None
        # A run that is resumed without the flag still makes a file of the records that it has.
        if setup.config.run.wavefronts or (folder / layout.WAVEFRONT_JOURNAL).exists():
            self._journal = WavefrontJournal(folder, is_settled)
            self._series.on_one_twin(
                [
                    self._series.wavefront(
                        int(row["id"]),
                        None,
                        bool(row["confirmed"]),
                        row["phase_rad"].astype(np.float32),
                    )
                    for row in self._journal.records()[-_TWIN_FRAMES:]
                ]
            )

    def add(self, run: Sequence[tuple[Contribution, float | None]]) -> None:
        """Take in frames that have just been counted, each with the time of its arrival."""
        if wavefronts := self._series.add([each for each, _ in run]):
            arrived_s = {each.record.id: since_s or time.time() for each, since_s in run}
            self._unsent += [(each, arrived_s[each.id]) for each in wavefronts]
            if self._journal is not None and self._config.run.wavefronts:
                self._journal.append(wavefronts)

    def take(self) -> list[Timed]:
        """Those since the last call."""
        unsent, self._unsent = self._unsent, []
        return unsent

    def sync(self) -> None:
        """Wait until they are on the disk. Another thread may call this."""
        if self._journal is not None:
            self._journal.sync()

    def publish(self) -> None:
        """Write wavefronts.fits. None can be added afterwards."""
        if self._journal is not None:
            self._journal.publish(lambda size: self._series.grid(size).aperture, self._config)

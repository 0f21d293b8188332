"""All that a checkpoint holds of the numerics."""

from dataclasses import dataclass, field

from rtspeckle.detection.bootstrap import BiasSums
from rtspeckle.detection.result import Example
from rtspeckle.detection.sums import Sums
from rtspeckle.detection.throughput import ThroughputSums
from rtspeckle.instrument.learned import Learned, Speckles
from rtspeckle.learning.updates import EvidenceSums
from rtspeckle.pipeline.anisoplanatism import Anisoplanatism
from rtspeckle.pipeline.changes import Changes
from rtspeckle.pipeline.epochs import FIRST_EPOCH, Epoch
from rtspeckle.pipeline.labels import TimeSpan
from rtspeckle.pipeline.repeats import RecentFrames
from rtspeckle.pipeline.speckle_sums import SpeckleTotals


@dataclass
class State:
    """A run's sums, and what it has learned."""

    epochs: list[Epoch] = field(default_factory=lambda: [FIRST_EPOCH])
    added: int = 0
    photons: float = 0.0
    sums: Sums = field(default_factory=Sums)
    bias: BiasSums = field(default_factory=BiasSums)
    throughput: ThroughputSums = field(default_factory=ThroughputSums)
    anisoplanatism: Anisoplanatism = field(default_factory=Anisoplanatism)
    """These five are of the frames that were fitted with a confirmed wavefront."""
    evidence: EvidenceSums = field(default_factory=EvidenceSums, metadata={"key": "lessons"})
    learned: Learned | None = None
    """The latest model with which frames could be fitted."""
    learned_from: int = 0
    """The id at which a model was last learned afresh."""
    failures: int = 0
    """Attempts in a row at learning from frames that did not fit."""
    advice: dict[str, str] = field(default_factory=dict)
    reasons: dict[str, int] = field(default_factory=dict)
    """Why frames had no confirmed fit. `SpeckleTotals.used` counts those that were used anyway."""
    recent: list[int] = field(default_factory=lambda: [0, 0])
    """The frames that the model has served and has failed since the last epoch was made."""
    example: Example | None = None
    span: TimeSpan = field(default_factory=TimeSpan)
    seen: RecentFrames = field(default_factory=RecentFrames)
    changes: Changes = field(default_factory=Changes)
    relearnings: int = 0
    """How often epochs that had been published were withdrawn."""
    speckle_totals: SpeckleTotals = field(
        default_factory=SpeckleTotals, metadata={"key": "fallback"}
    )
    locked: int = 0
    """Frames whose wavefront was found without a sensor's image."""
    speckles: Speckles | None = None
    """The latest description of the speckles, if speckle interferometry has run."""
    unfitted: bool = False
    """Whether the latest model has that description alone."""
    notices: tuple[str, ...] = ()
    doubt: str = ""
    """As in the latest `BenchModel`."""
    surplus: int = 0
    """A live run's frames for which the fit had no time. They are not among those `added`, so the
    epochs and the learning go on as if they had never come."""
    surplus_speckles: Speckles | None = None
    """What serves them where the bench's model has no `speckles`."""
    is_flat_learned: bool = False
    """Whether any frame was fitted under a learned flat, which takes up a companion's halo."""
    aligned: list[float] = field(default_factory=list)
    """What `Realignment` last told of the bench."""

    @property
    def weighted_speckles(self) -> Speckles | None:
        return self.speckles or self.surplus_speckles

    @property
    def offered(self) -> int:
        """All frames that were used or rejected."""
        return self.added + self.surplus

    @property
    def frames_used(self) -> int:
        """By either method."""
        return self.sums.frames + self.speckle_totals.frames_used

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """That of the frames in the sums; empty while there are none."""
        if self.learned and self.sums.frames:
            return self.learned.frame_shape
        speckles = self.weighted_speckles
        return speckles.frame_shape if speckles and self.frames_used else ()

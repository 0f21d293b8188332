"""The snapshot of a run that monitors show."""

from dataclasses import dataclass, field

from rtspeckle.detection.result import WAVEFRONT_FIT, Candidate, Event, SkyState
from rtspeckle.frames import Array
from rtspeckle.stream.wire.view import View

ENDED_STATES = frozenset({"finished", "stopped", "failed", "gone"})


@dataclass(frozen=True)
class Counts:
    """Frames so far. The last three add up to the first once the run ends."""

    received: int = 0
    used: int = 0
    rejected: int = 0
    dropped: int = 0


@dataclass(frozen=True)
class WorkerHealth:
    """One connected worker."""

    name: str
    """host:pid, as the worker gave it."""
    state: str
    """idle, busy, learning or overdue."""
    frames: int
    seconds_per_frame: float | None
    """A running mean."""


@dataclass(frozen=True)
class History:
    """Means over equal stretches of the run, at most 240 of them. NaN where nothing is known."""

    frames: tuple[int, ...] = ()
    """Frames processed up to the end of each stretch."""
    r0_m: tuple[float, ...] = ()
    flux_e: tuple[float, ...] = ()
    goodness: tuple[float, ...] = ()
    used_share: tuple[float, ...] = ()


@dataclass(frozen=True)
class Findings:
    """The latest result, at most a few seconds old."""

    frames_used: int
    candidates: tuple[Candidate, ...]
    limit: float
    """The flux ratio that gives S/N 5 at `limit_separation_mas`."""
    limit_separation_mas: float
    snr: Array
    """[y, x], with the star on the centre pixel."""
    pixel_scale_mas: float
    doubt: str = ""
    """Why these must not be trusted; empty when they can be."""
    resolution_px: float = 0.0
    """lambda/D; 0 where it is not known."""
    sky: SkyState | None = None
    method: str = WAVEFRONT_FIT
    method_reason: str = ""
    locked_share: float | None = None
    north_stated: bool = True
    """If not, position angles count from the detector's +y axis."""
    searched_mas: tuple[float, ...] = ()
    notices: tuple[str, ...] = ()
    """As in `Result`."""


@dataclass(frozen=True)
class Status:
    """Everything that the console shows. Its strings may hold any text of the user's."""

    state: str
    """While the run goes: starting, learning, running, paused, stalled or stopping. Afterwards:
    finished, stopped (a recording that `--resume` can continue), failed or gone."""
    detail: str = ""
    """Why the run stalled, ended or failed, as a phrase or a sentence."""
    answering: bool = True
    """False if the run did not answer, so that these are its last known figures."""
    time_s: float = 0.0
    """Unix time of the snapshot."""
    elapsed_s: float = 0.0
    folder: str = ""
    target: str = ""
    simulated: bool = False
    live: bool = False
    total_frames: int | None = None
    """The recording's length or the count at which the run stops, if either is known."""
    frames: Counts = Counts()
    rejected_reasons: dict[str, int] = field(default_factory=dict)
    dropped_reasons: dict[str, int] = field(default_factory=dict)
    unpaired: int = 0
    bad_messages: int = 0
    queued: int = 0
    """Frames that wait for a worker."""
    received_hz: float = 0.0
    processed_hz: float = 0.0
    """Used and rejected frames a second, over the last few seconds."""
    latency_median_s: float | None = None
    latency_p99_s: float | None = None
    """From a frame's arrival to its being counted, over the last 2,000 frames."""
    workers: tuple[WorkerHealth, ...] = ()
    history: History = History()
    findings: Findings | None = None
    warnings: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    star_px: tuple[float, ...] = ()
    """The star's latest (x, y) on the detector; empty until it is known."""
    saturated_share: float | None = None
    """Of the fitted frames, those with a saturated pixel."""
    view: View | None = None
    """Only for a monitor that asks for it."""

    @property
    def ended(self) -> bool:
        """Whether nothing more will change."""
        return self.state in ENDED_STATES

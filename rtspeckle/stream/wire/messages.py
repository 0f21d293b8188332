"""The messages between the processes of a run: a msgpack map, then its large arrays.

Fields typed `Any` hold plain trees, so that a process need not import what it only passes on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from rtspeckle.detection.result import Event
from rtspeckle.errors import RtspeckleError
from rtspeckle.frame.wants import NOTHING, Wants
from rtspeckle.frames import Array, Frame
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results import codec
from rtspeckle.results.targets import Position
from rtspeckle.stream.wire.status import Status, WorkerHealth
from rtspeckle.stream.wire.view import Glimpse

PROTOCOL_VERSION = 1
MAX_MESSAGE_BYTES = 1 << 30
"""For frames and calibrations, which go to workers."""
MAX_REQUEST_BYTES = 1 << 27
"""For all that a listening process takes in."""


class ProtocolError(ValueError):
    """A well-formed message of another protocol version."""


@dataclass(frozen=True)
class Hello:
    """A source or a worker asks the accumulator to join. A worker repeats it, as a sign of life."""

    role: str
    name: str
    version: str
    edition: str = ""
    """That of the worker's last `Welcome`."""


@dataclass(frozen=True)
class Invitation:
    """The accumulator tells the source what to open."""

    run_id: str
    config: Any
    folder: str
    secured: bool


@dataclass(frozen=True)
class Opened:
    """The source tells the accumulator what it has, and where workers find it."""

    run_id: str
    name: str
    live: bool
    length: int | None
    wfs_reference: Array | None
    fingerprint: dict[str, str]
    addresses: list[str]
    public_key: str | None
    spools: bool = False
    """Whether frames wait on disk, where they outlast the run."""


@dataclass(frozen=True)
class Cut:
    """The stream is to go on to another target, from the moment at which the user asked."""

    run_id: str
    config: Any
    age_s: float
    """Since that moment; the hosts' clocks may differ."""
    first: int | None = None
    """Frames before the cut, from the present target's first on; None until it has been made."""


@dataclass(frozen=True)
class Start:
    """The accumulator tells the source which frames it has counted, after any (re)connection."""

    session: str
    """Answers and progress of any earlier session are ignored."""
    received: int
    watermark: int
    settled: list[int]
    """The counted ids above the watermark."""
    learning_frames: int
    setup: Any = None
    """For a source that serves no workers, and has the frames processed by other means."""
    cuts: list[Cut] = field(default_factory=list)
    position: Position | None = None


@dataclass(frozen=True)
class EpochNotice:
    """Frames `first` to `end` - 1 are processed with one bench model."""

    index: int
    first: int
    end: int
    learned: bool
    model: Any = None
    """Sent once in a session."""
    run_frames: int = 1
    frame_shape: tuple[int, ...] = ()
    """That of the frames that the run has used, for learning."""

    def run_of(self, frame_id: int) -> range:
        """The ids that are processed together with this one, as in `Epoch.run_of`."""
        first = frame_id - (frame_id - self.first) % self.run_frames
        return range(first, min(first + self.run_frames, self.end))


@dataclass(frozen=True)
class SurplusNotice:
    """How a live run's frames are processed if the fit has no time for them."""

    edition: int
    model: Any = None
    """None if they cannot be."""
    look: int | None = None
    """The epoch for which a worker is to take a first look at the frames, if one is."""


@dataclass(frozen=True)
class Orders:
    """From the accumulator to the source, many times a second."""

    session: str
    answered: list[int]
    """Ids whose answers came since the last orders."""
    watermark: int
    checkpointed: int
    """Frames below this id will not be asked for again."""
    paused: bool = False
    stop: bool = False
    epochs: list[EpochNotice] | None = None
    allowed_keys: list[str] | None = None
    cuts: list[Cut] = field(default_factory=list)
    """Those that are yet to be made."""
    wants: Wants = NOTHING
    surplus: SurplusNotice | None = None
    """If it has changed."""
    leave: bool = False
    """Whether the frames in a spool are to stay there."""


@dataclass(frozen=True)
class Loss:
    """A frame that will get no answer: `dropped`, or `rejected` because it ends workers."""

    id: int
    time_s: float | None
    outcome: str
    reason: str


@dataclass(frozen=True)
class Progress:
    """From the source to the accumulator, many times a second."""

    session: str
    received: int = 0
    ended: bool = False
    """Whether `received` is final."""
    queued: int = 0
    losses: list[Loss] = field(default_factory=list)
    workers: list[WorkerHealth] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unpaired: int = 0
    bad_messages: int = 0
    run_frames: int = 1
    events: list[Event] = field(default_factory=list)
    cuts: dict[str, int] = field(default_factory=dict)
    """`Cut.first` of those that have been made, by `run_id`."""
    position: Position | None = None
    glimpse: Glimpse | None = None


@dataclass(frozen=True)
class Welcome:
    """All that a worker needs. Without `setup`, it says only that the run is there."""

    edition: str
    run_id: str = ""
    setup: Any = None
    source_address: str = ""
    source_key: str | None = None


@dataclass(frozen=True)
class Ready:
    """A free worker asks the source for a task."""

    run_id: str
    name: str
    done: int
    """The ticket of its last task."""
    tray: str = ""
    """The name of the tray that it has open, if it has one."""
    taken: int = 0
    """How many tasks it has taken from there."""


@dataclass(frozen=True)
class Tray:
    """The source offers shared memory to a worker on its host."""

    name: str
    pid: int
    descriptor: int


@dataclass(frozen=True)
class Task:
    """Runs to process or, with `learn`, the frames from which to learn an epoch's model."""

    session: str
    ticket: int
    epoch: int
    frames: list[Frame]
    arrived_s: list[float] = field(default_factory=list)
    learn: bool = False
    model: Any = None
    """None if it is that of the worker's last task of this kind."""
    frame_shape: tuple[int, ...] = ()
    runs: list[int] = field(default_factory=list)
    """The lengths of the runs into which the frames fall. Each is processed on its own."""
    wants: Wants = NOTHING
    surplus: bool = False
    """Whether the frames get no fit. With `learn`, they get a first look."""


@dataclass(frozen=True)
class InTray:
    """In place of a `Task`, whose parts lie one after another in the worker's tray."""

    sizes: list[int]
    """In bytes."""


@dataclass(frozen=True)
class Answer:
    """The contributions of a task's frames, from a worker to the accumulator."""

    session: str
    arrived_s: list[float]
    contributions: Any
    surplus: bool = False


@dataclass(frozen=True)
class Learned:
    """An epoch's model, from a worker to the accumulator."""

    session: str
    epoch: int
    model: Any
    surplus: bool = False
    """Whether `model` is a `FirstLook`."""


@dataclass(frozen=True)
class Failed:
    """A source or a worker met an error that ends the run."""

    run_id: str
    reason: str
    bad_input: bool


@dataclass(frozen=True)
class Ask:
    """A monitor asks for the `Status`."""

    view: bool = False
    """Whether with the view to align by, which is gathered while someone asks for it."""


@dataclass(frozen=True)
class Subscribe:
    """A subscriber asks for one message of `Wavefronts`. A `Done` only shows that it was heard."""


@dataclass(frozen=True)
class Wavefronts:
    """Those since the subscriber's last message. The first six fields have an item for each."""

    id: list[int]
    time_s: list[float | None]
    arrived_s: list[float]
    confirmed: list[bool]
    phase_rad: Array
    zernike_rad: Array
    aperture: Array
    pupil_x_m: Array
    missed: int
    """How many were skipped before these."""


@dataclass(frozen=True)
class Control:
    """pause, resume, stop, next or relearn. The answer is `Done` or `Refused`."""

    action: str
    target: str | None = None
    overrides: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Done:
    """What a `Control` brought about."""

    text: str


@dataclass(frozen=True)
class Refused:
    """Why a peer is not served. It keeps this form in every protocol version."""

    reason: str


@dataclass(frozen=True)
class End:
    """The run is over."""


KINDS: dict[str, type] = {
    kind.__name__.lower(): kind
    for kind in (
        *(Hello, Invitation, Opened, Start, Orders, Progress),
        *(Welcome, Ready, Tray, Task, InTray, Answer, Learned, Failed),
        *(Ask, Status, Control, Done, Refused, End, Subscribe, Wavefronts),
    )
}


def encode(message: Any, stacked: bool = True) -> list[Any]:
    """The parts of a message. They may share its arrays.

    If `stacked`, the like arrays of a task or an answer are copied into one part, for a socket.
    """
    kind = type(message).__name__.lower()
    tree = {"protocol": PROTOCOL_VERSION, "kind": kind, **to_plain(message)}
    header, arrays = codec.pack(tree, stacked and isinstance(message, Task | Answer))
    size = len(header) + sum(array.nbytes for array in arrays)
    limit = MAX_REQUEST_BYTES if isinstance(message, Answer | Learned) else MAX_MESSAGE_BYTES
    if size > limit:
        raise RtspeckleError(
            f"a message ({kind}) of {size >> 20} MiB exceeds the limit of {limit >> 20} MiB; "
            "crop the frames with source.crop_px"
        )
    return [header, *arrays]


def decode(parts: Sequence[Any], max_bytes: int = MAX_MESSAGE_BYTES) -> Any:
    """The message in these parts. Anything else raises ValueError."""
    if not parts or sum(memoryview(part).nbytes for part in parts) > max_bytes:
        raise ValueError(f"a message is empty or larger than {max_bytes >> 20} MiB")
    tree = codec.unpack(parts[0], parts[1:])
    if not isinstance(tree, dict) or not isinstance(tree.get("protocol"), int):
        raise ValueError("a message states no protocol version")
    if tree["protocol"] != PROTOCOL_VERSION and tree.get("kind") != "refused":
        raise ProtocolError(
            f"one side speaks protocol {tree['protocol']} and the other {PROTOCOL_VERSION}; "
            "install the same version of rtspeckle on both"
        )
    try:
        return from_plain(KINDS[tree["kind"]], tree)
    except (KeyError, TypeError) as error:
        raise ValueError(f"a message is of no known kind or form: {error}") from error

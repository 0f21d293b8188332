"""Finding the place in a stream at which one target's frames end.

Frames that were sent before the user's command may still wait in a publisher's queue. A late cut
is harmless, as the command returns only when it is made; an early one would blend two stars.
"""

import time
from dataclasses import dataclass, field

from rtspeckle.config.schema import Config
from rtspeckle.frames import Frame
from rtspeckle.results.recorder import Recorder
from rtspeckle.sources.base import FrameSource
from rtspeckle.sources.live import LiveSource
from rtspeckle.stream.published import PublishedSource, StampedFrame

QUIET_S = 0.5
"""Once reading has waited so long in all, no queue has frames left."""
_WAIT_S = 0.002  # A frame that takes longer to come was not queued.
# Bounds for a sender that never pauses, and gives no times or has a clock that is behind.
_MOST_UNTIMED_FRAMES, _LONGEST_S = 2048, 10.0
_CROP_KEYS = {"crop_px", "crop_centre_px"}


def watches_folder(config: Config) -> bool:
    """Whether the source is a watched folder, which is read from its start when it is opened."""
    source = config.source
    return source.kind != "recording" and (source.science.kind or source.kind) == "folder"


def needs_reopening(source: FrameSource, before: Config, after: Config) -> bool:
    """Whether the source cannot go from one target to the next while it is open."""
    if isinstance(source, LiveSource):
        settings = [each.source.model_dump(exclude=_CROP_KEYS) for each in (before, after)]
        return settings[0] != settings[1]
    angles_change = after.sky.latitude_deg is not None and after.sky != before.sky
    return angles_change or after.source != before.source


@dataclass
class PendingCut:
    """A cut that has been ordered."""

    ordered_s: float
    """Unix time."""
    run_id: str = ""
    config: Config | None = None
    """The next target's; None if the run is to stop."""
    reopens: bool = False
    recorder: Recorder | None = None
    quiet_s: float = 0.0
    """How long reading must yet wait in vain before the cut is due."""
    hurries: bool = False
    """Whether to read on however many frames wait for the workers."""
    _waited_s: float = 0.0
    _untimed: int = 0
    _start_s: float = field(default_factory=time.monotonic)

    def plan_for(self, source: FrameSource, config: Config) -> None:
        """Choose how to wait for the frames that the source has yet to hand over."""
        if isinstance(source, PublishedSource):
            self.quiet_s, self.hurries = QUIET_S, True
        elif self.config is not None and getattr(source, "can_wait", False):
            # Files may be too many to hold, and the next target's are others anyway.
            self.hurries = not watches_folder(config)
            self.quiet_s = QUIET_S + (0.0 if self.hurries else config.source.science.settle_s)

    def note_read(self, frame: Frame | None, took_s: float) -> None:
        """Take in one attempt at reading."""
        if frame is not None and (_sent_s(frame) is not None or not self.hurries):
            self._waited_s = 0.0
            return
        self._untimed += frame is not None
        if took_s > _WAIT_S:
            self._waited_s += took_s

    def is_due(self) -> bool:
        """Whether all frames from before the order have been read, as far as waiting can tell."""
        is_endless = self._untimed > _MOST_UNTIMED_FRAMES or (
            self.hurries and time.monotonic() > self._start_s + _LONGEST_S
        )
        return self._waited_s >= self.quiet_s or is_endless

    def precedes(self, frame: Frame) -> bool:
        """Whether the frame is known to be from after the order."""
        sent_s = _sent_s(frame) if self.hurries else frame.time_s
        return sent_s is not None and self.ordered_s < sent_s <= time.time()


@dataclass(frozen=True)
class CutMade:
    """The mark of a cut, with what the source had to say of the target before it."""

    cut: PendingCut
    warnings: list[str]
    unpaired: int


def _sent_s(frame: Frame) -> float | None:
    return frame.stamp.sent_s if isinstance(frame, StampedFrame) else None

"""The log of what changed during a run."""

import bisect
import math
from dataclasses import dataclass, field, replace

from rtspeckle.detection.result import Event

MOST_EVENTS = 500
"""Beyond this, events go from the middle: the log keeps a night's beginning and its present."""


@dataclass
class EventLog:
    """Events in the order of their frames."""

    events: list[Event] = field(default_factory=list)

    def note(self, frame: float, time_s: float | None, kind: str, text: str) -> None:
        """Add an event. Its time may be NaN."""
        known = time_s is not None and math.isfinite(time_s)
        self.add(Event(int(frame), time_s if known else None, kind, text))

    def add(self, event: Event) -> bool:
        """Add an event. False if the log has it: a source tells its own again after a restart."""
        if is_new := event not in self.events:
            bisect.insort(self.events, event, key=lambda each: each.frame)
        if len(self.events) > MOST_EVENTS:
            del self.events[MOST_EVENTS // 2]
        return is_new

    def merge(self, later: "EventLog", first_frame: int) -> None:
        """Append the events of a run whose frames are numbered from `first_frame` here."""
        for event in later.events:
            self.add(replace(event, frame=event.frame + first_frame))

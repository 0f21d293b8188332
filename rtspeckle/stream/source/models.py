"""The source's copy of the run's epochs."""

from typing import Any

from rtspeckle.stream.wire.messages import EpochNotice


class Epochs:
    """The bench models that the accumulator has published."""

    def __init__(self) -> None:
        self.notices: list[EpochNotice] = []
        self.models: dict[int, Any] = {}

    def update(self, notices: list[EpochNotice]) -> None:
        """Take the current epochs, and forget the others."""
        self.notices = notices
        self.models = {
            epoch.index: self.models[epoch.index] if epoch.model is None else epoch.model
            for epoch in notices
            if epoch.learned
        }

    def of(self, frame_id: int) -> EpochNotice | None:
        """The epoch that holds a recording's frame, if it is published."""
        for epoch in self.notices:
            if epoch.first <= frame_id < epoch.end:
                return epoch
        return None

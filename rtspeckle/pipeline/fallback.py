"""Speckle interferometry in place of the wavefront fit, for frames that cannot be fitted."""

import math
from dataclasses import dataclass, field, replace

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Result
from rtspeckle.frame.contribution import FrameRecord
from rtspeckle.frame.prepare import RESIZED
from rtspeckle.instrument.stated import Instrument
from rtspeckle.interferometry.answer import LEAST_FRAMES, interferometry_result
from rtspeckle.interferometry.correlations import Correlations
from rtspeckle.interferometry.sums import SpeckleSums
from rtspeckle.pipeline.repeats import REPEATED

ASKED_FOR = "speckle interferometry was asked for"


def falls_back(config: Config, reason: str) -> bool:
    """Whether a frame that the fit rejected for this reason goes to speckle interferometry.

    With a sensor, frames that do not fit have a fault to mend, which a weaker result would hide.
    """
    return reason == ASKED_FOR or (config.wfs is None and reason not in ("", RESIZED, REPEATED))


@dataclass
class Fallback:
    """The sums of the frames that the fit rejected."""

    sums: SpeckleSums = field(default_factory=SpeckleSums)
    used: dict[str, int] = field(default_factory=dict)
    """Those that count as used, since the fit had no result to give; by the fit's reason."""

    @property
    def frames_used(self) -> int:
        return sum(self.used.values())

    def add(self, correlations: Correlations, record: FrameRecord, is_used: bool) -> FrameRecord:
        """Add a frame, and return its record as it is to be counted."""
        if self.sums.blocks and self.sums.blocks[0].overlap.shape != correlations.overlap.shape:
            return replace(record, reason=RESIZED)
        self.sums.add(correlations)
        if not is_used:
            return record
        self.used[record.reason] = self.used.get(record.reason, 0) + 1
        return replace(
            record, outcome="used", reason="", flux_e=correlations.flux, goodness=math.nan
        )

    def merge(self, later: "Fallback") -> None:
        self.sums.merge(later.sums)
        for reason, count in later.used.items():
            self.used[reason] = self.used.get(reason, 0) + count

    def result(self, instrument: Instrument, advice: dict[str, str]) -> Result | None:
        """`advice` is what the fit would need, by its reason."""
        if not self.used:
            return None
        result = interferometry_result(self.sums, instrument.config, instrument.resolution_px)
        reason = max(self.used, key=self.used.__getitem__)
        why = f"The wavefronts could not be fitted: {reason}. {advice.get(reason, '')}".strip()
        why = "It was asked for with detection.method." if reason == ASKED_FOR else why
        return result and replace(result, method_reason=why)

    def remarks(self, added: int, beside_fit: bool) -> list[str]:
        """Sentences on frames that count as used, and are in no result."""
        if beside_fit and self.frames_used > 0.03 * added:
            return [
                f"{self.frames_used} of the used frames could not be fitted. They served speckle "
                "interferometry until the fit had a result, and are not in this one."
            ]
        if not beside_fit and 0 < self.sums.frames < LEAST_FRAMES:
            return [
                f"The wavefronts could not be fitted, and speckle interferometry needs "
                f"{LEAST_FRAMES} frames to measure its noise; there are {self.sums.frames}."
            ]
        return []

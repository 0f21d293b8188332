"""The verdict and the numbers, as both the report and the console word them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from rtspeckle.detection.result import Candidate
from rtspeckle.text import printable

_HALVES_DISAGREE_SIGMA = 3.0


@dataclass(frozen=True)
class Verdict:
    """What a run has found, in a sentence."""

    kind: Literal["found", "empty", "doubtful", "nothing"]
    sentence: str

    @property
    def trusted(self) -> bool:
        """Whether candidates and limits may be shown."""
        return self.kind in ("found", "empty")


def judge(
    used: int,
    rejected: int,
    candidates: Sequence[Candidate] | None,
    limit: str = "",
    doubt: str = "",
) -> Verdict:
    """The verdict on a run. `candidates` is None while there is no result."""
    if rejected and not used:
        return Verdict("nothing", f"No result: {count(rejected, 'frame')} rejected, none used.")
    if candidates is None:
        why = f"too little was measured in {count(used, 'frame')}" if used else "no frame was used"
        return Verdict("nothing", f"No result: {why}.")
    if doubt:
        return Verdict("doubtful", f"Do not trust this result. {printable(doubt)}")
    if not candidates:
        depth = f": the 5 sigma limit on the flux ratio is {limit}" if limit else ""
        return Verdict("empty", f"No candidate in {count(used, 'frame')}{depth}.")
    best = candidates[0]
    opening = f"{len(candidates)} candidates, the strongest" if candidates[1:] else "One candidate"
    reservation = f", but {suspicion(best)}" if suspicion(best) else ""
    return Verdict(
        "found",
        f"{opening} at S/N {best.snr:.1f}: flux ratio {ratio(best.flux_ratio)}, "
        f"{best.separation_mas:.0f} mas from the star at position angle "
        f"{best.position_angle_deg:.0f} deg{reservation}.",
    )


def halves_disagree(candidate: Candidate) -> bool:
    return abs(candidate.halves_difference_sigma) > _HALVES_DISAGREE_SIGMA


def suspicion(candidate: Candidate) -> str:
    """Why a candidate looks like an artefact, or nothing."""
    if candidate.turns_with_sky is False:
        return "it is fixed on the detector"
    return "the run's halves disagree" if halves_disagree(candidate) else ""


def limit_at(limit: float | None, separation_mas: float) -> str:
    """`3.1e-5 at 250 mas`, or nothing where there is no limit."""
    known = limit is not None and math.isfinite(limit)
    return f"{ratio(limit)} at {separation_mas:.0f} mas" if known and limit else ""


def with_error(value: float, error: float) -> str:
    """`(1.52 +/- 0.12)e-4`: both on the value's power of ten."""
    if not (math.isfinite(value) and math.isfinite(error) and value):
        return ratio(value)
    exponent = int(f"{value:.2e}".split("e")[1])
    scale = 10.0**exponent
    digits = 2 if not 0 < error / scale < 0.02 else 3
    return f"({value / scale:.{digits}f} +/- {error / scale:.{digits}f})e{exponent}"


def ratio(value: float, digits: int = 2) -> str:
    """A number of any size, such as `1.5e-4`, `0.048` or `9.8e6`."""
    if not math.isfinite(value):
        return "-"
    if value == 0 or 0.01 <= abs(value) < 9.5:
        return f"{value:#.{digits}g}".rstrip(".")
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def count(number: int, noun: str) -> str:
    """`1 frame`, `2,000 frames`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """`42 s`, `3 min 05 s`, `2 h 10 min`."""
    minutes, whole = divmod(round(max(seconds, 0)), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02d} min"
    return f"{minutes} min {whole:02d} s" if minutes else f"{whole} s"

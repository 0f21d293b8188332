"""The verdict and the numbers, as both the report and the console word them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from rtspeckle.detection.result import WAVEFRONT_FIT, Candidate, SkyState, delta_mag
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

    def marked(self, simulated: bool, injected: int = 0) -> "Verdict":
        """The verdict, saying first what was made up: the frames, or this many companions."""
        marks = ["Simulated frames."] * simulated
        marks += [f"With {count(injected, 'injected companion')}."] * bool(injected)
        return replace(self, sentence=" ".join([*marks, self.sentence]))


def judge(
    used: int,
    rejected: int,
    candidates: Sequence[Candidate] | None,
    limit: str = "",
    doubt: str = "",
    north_stated: bool = True,
    searched_mas: Sequence[float] = (),
    notices: Sequence[str] = (),
) -> Verdict:
    """The verdict on a run. `candidates` is None while there is no result.

    It ends with the separations that were searched, and with the gist of each notice.
    """
    if rejected and not used:
        return Verdict("nothing", f"No result: {count(rejected, 'frame')} rejected, none used.")
    if candidates is None:
        why = f"too little was measured in {count(used, 'frame')}" if used else "no frame was used"
        return Verdict("nothing", f"No result: {why}.")
    if doubt:
        return Verdict("doubtful", f"Do not trust this result. {printable(doubt)}")
    more = (
        [" The search ran from {:.0f} to {:.0f} mas.".format(*searched_mas)] if searched_mas else []
    )
    more += [f" {printable(each).split('. ')[0].split(': ')[0].rstrip('.')}." for each in notices]
    if not candidates:
        depth = f": the 5 sigma limit on the flux ratio is {limit}" if limit else ""
        return Verdict("empty", f"No candidate in {count(used, 'frame')}{depth}.{''.join(more)}")
    best = candidates[0]
    opening = f"{len(candidates)} candidates, the strongest" if candidates[1:] else "One candidate"
    reservation = f", but {suspicion(best)}" if suspicion(best) else ""
    origin = "" if north_stated else " from the detector's +y"
    return Verdict(
        "found",
        f"{opening}{' (injected)' * best.injected} at S/N {best.snr:.1f}: flux ratio "
        f"{ratio_and_mag(best.flux_ratio)}, {best.separation_mas:.0f} mas from the star at "
        f"position angle {position_angle(best, 0)} deg{origin}{reservation}.{''.join(more)}",
    )


def position_angle(candidate: Candidate, digits: int = 1) -> str:
    """`78.1`, or `78.1 or 258.1` where the side is not known."""
    turns = (0, 180) if candidate.ambiguous else (0,)
    angles = (round(candidate.position_angle_deg + turn, digits) % 360 for turn in turns)
    return " or ".join(f"{angle:.{digits}f}" for angle in angles)


def method_note(method: str, reason: str) -> str:
    """Which method ran and why; nothing for the wavefront fit."""
    return "" if method == WAVEFRONT_FIT else f"Searched by {method}. {printable(reason)}".strip()


def percent(share: float) -> str:
    """`12 %`, `0.2 %` or `99.7 %`: only none and all are given as 0 and 100."""
    digits = 0
    while 0 < share < 1 and not 0 < round(100 * share, digits) < 100:
        digits += 1
    return f"{100 * share:.{digits}f} %"


def sky_facts(sky: SkyState | None) -> list[tuple[str, str]]:
    """The name and size of each effect of the air. One that the frames do not show is empty."""
    if sky is None:
        return []
    dispersion = f"{sky.dispersion_mas:.0f} mas towards {sky.dispersion_angle_deg % 360:.0f} deg"
    return [
        ("Scintillation index", f"{sky.scintillation_index:.2g}" * bool(sky.scintillation_index)),
        ("Motion in an exposure", f"{sky.motion_rad:.2g} rad" * bool(sky.motion_rad)),
        ("Dispersion", dispersion * bool(sky.dispersion_mas)),
    ]


def halves_disagree(candidate: Candidate) -> bool:
    return abs(candidate.halves_difference_sigma) > _HALVES_DISAGREE_SIGMA


def suspicion(candidate: Candidate) -> str:
    """Why a candidate looks like an artefact, or nothing."""
    if candidate.turns_with_sky is False:
        return "it is fixed on the detector"
    return "the run's halves disagree" if halves_disagree(candidate) else ""


def limit_at(limit: float | None, separation_mas: float) -> str:
    """`3.1e-5 (11.3 mag) at 250 mas`, or nothing where there is no limit."""
    known = limit is not None and math.isfinite(limit)
    return f"{ratio_and_mag(limit)} at {separation_mas:.0f} mas" if known and limit else ""


def ratio_and_mag(flux_ratio: float) -> str:
    """`1.5e-4 (9.6 mag)`."""
    mag = float(delta_mag(flux_ratio))
    return f"{ratio(flux_ratio)} ({mag:.1f} mag)" if math.isfinite(mag) else ratio(flux_ratio)


def magnitude(candidate: Candidate) -> str:
    """`9.55 +/- 0.09`: how much fainter than its star a candidate is."""
    if not math.isfinite(candidate.delta_mag):
        return "-"
    return f"{candidate.delta_mag:.2f} +/- {max(candidate.delta_mag_error, 0.01):.2f}"


def with_error(value: float, error: float) -> str:
    """`(1.52 +/- 0.12)e-4`: both on the value's power of ten. Or `0.478 +/- 0.014`."""
    if not (math.isfinite(value) and math.isfinite(error) and value):
        return ratio(value)
    if value >= 0.1:
        return f"{value:.3f} +/- {max(error, 0.001):.3f}"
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

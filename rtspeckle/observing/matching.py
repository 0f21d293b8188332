"""Candidates of several runs, as companions with a colour and a motion, or as ghosts."""

import cmath
import itertools
import math
import string
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rtspeckle.detection.result import Candidate, Result
from rtspeckle.observing.calibrators import weighted_mean
from rtspeckle.observing.measures import Observation
from rtspeckle.results.orientation import listed_at, would_show
from rtspeckle.sources.subjects import name_key

MOST_MOTION_MAS_PER_YEAR = 200.0
"""A candidate that lies further than this allows from an earlier one is another companion."""
MOST_CHANGE_MAG = 1.5
"""So is one whose brightness in the same band differs by more."""
NIGHT_YEARS = 0.5 / 365.25
BRIGHTEST_GHOST = 0.1
"""A brighter source is a star, of whose side a run may have been wrongly sure."""
GHOST_MAG = 0.5
"""A ghost has the same brightness beside every star, to within this."""
SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class Detection:
    """A candidate in one run."""

    observation: Observation
    candidate: Candidate
    is_flipped: bool = False
    """Whether it is taken to lie opposite, as another run shows it."""

    @property
    def result(self) -> Result:
        assert self.observation.result is not None
        return self.observation.result

    @property
    def angle_deg(self) -> float:
        return (self.candidate.position_angle_deg + 180 * self.is_flipped) % 360

    @property
    def on_sky(self) -> complex:
        """North + i east, in mas."""
        return cmath.rect(self.candidate.separation_mas, math.radians(self.angle_deg))

    @property
    def on_detector(self) -> complex | None:
        """x + iy in pixels, if the sky stood still."""
        turn = self.observation.sky_turn
        return turn and turn * complex(self.candidate.dx_px, self.candidate.dy_px)

    @property
    def error_mas(self) -> float:
        each = self.candidate
        across = each.separation_mas * math.radians(each.position_angle_error_deg)
        return max(each.separation_error_mas, across)

    @property
    def is_on_sky(self) -> bool:
        """Whether its position angle is a true one."""
        return not {"no-north", "mirror-assumed"} & set(self.observation.flags)


@dataclass(frozen=True)
class Position:
    """A companion's place in one night, from all its filters."""

    epoch: float
    separation_mas: float
    separation_error_mas: float
    angle_deg: float
    angle_error_deg: float


@dataclass
class Companion:
    """The detections that are taken for one source."""

    detections: list[Detection] = field(default_factory=list)
    component: str = ""
    nature: str = ""
    """`star`, `ghost`, or empty where the data cannot tell."""
    evidence: str = ""

    @property
    def target(self) -> str:
        return self.detections[0].observation.target

    def colour(self) -> tuple[float, float, str] | None:
        """Its magnitude difference in the bluest band less that in the reddest, the error of that,
        and the two bands. It is positive for a companion that is redder than its star."""
        bands = defaultdict(list)
        for each in self.detections:
            if (error := each.candidate.delta_mag_error) > 0:
                band = each.observation.wavelength_nm, each.observation.filter
                bands[band].append((each.candidate.delta_mag, error))
        if len({wavelength_nm for wavelength_nm, _ in bands}) < 2:
            return None
        blue, red = (weighted_mean(*zip(*bands[k], strict=True)) for k in (min(bands), max(bands)))
        return blue[0] - red[0], math.hypot(blue[1], red[1]), f"{min(bands)[1]} - {max(bands)[1]}"

    def measured(self) -> list[Detection]:
        """Those that have a date and a true angle, and are no calibration, in the order of time."""
        found = [
            each
            for each in self.detections
            if each.is_on_sky and not {"calibrator", "no-date"} & set(each.observation.flags)
            if self.nature != "ghost" and not each.candidate.injected
        ]
        return sorted(found, key=lambda each: each.observation.epoch)

    def positions(self) -> list[Position]:
        """One for each night, as its filters share the errors of scale and north."""
        nights: list[list[Detection]] = []
        for each in self.measured():
            if not nights or each.observation.epoch - nights[-1][0].observation.epoch > NIGHT_YEARS:
                nights.append([])
            nights[-1].append(each)
        return [_position(night) for night in nights]

    def motion(self) -> tuple[complex, complex] | None:
        """The slope of a straight line in mas a year, and its errors, each as north + i east."""
        if len(positions := self.positions()) < 2:
            return None
        years = np.array([each.epoch for each in positions])
        turns = np.exp(1j * np.radians([each.angle_deg for each in positions]))
        separations = np.array([each.separation_mas for each in positions])
        along = np.array([each.separation_error_mas for each in positions])
        across = separations * np.radians([each.angle_error_deg for each in positions])
        fits = []
        for first, second in ((turns.real, turns.imag), (turns.imag, turns.real)):
            errors = np.hypot(along * first, across * second)
            line, covariance = np.polyfit(
                years - years.mean(), separations * first, 1, w=1 / errors, cov="unscaled"
            )
            fits.append((line[0], math.sqrt(covariance[0, 0])))
        return complex(fits[0][0], fits[1][0]), complex(fits[0][1], fits[1][1])


def _position(night: list[Detection]) -> Position:
    first, found = night[0].angle_deg, [each.candidate for each in night]
    own = np.array([d.candidate.position_error_px * d.result.pixel_scale_mas for d in night])
    own_deg = np.degrees(own / [each.separation_mas for each in found])

    def mean(values: list[float], measured: np.ndarray, whole: list[float]) -> tuple[float, float]:
        value, error, _ = weighted_mean(values, measured.tolist())
        shared = np.sqrt((np.square(whole) - measured**2).clip(0))
        return value, math.hypot(error, np.average(shared, weights=measured**-2))

    angles = [first + math.remainder(each.angle_deg - first, 360) for each in night]
    angle_deg, angle_error_deg = mean(angles, own_deg, [c.position_angle_error_deg for c in found])
    return Position(
        float(np.average([each.observation.epoch for each in night], weights=own**-2)),
        *mean([c.separation_mas for c in found], own, [c.separation_error_mas for c in found]),
        angle_deg % 360,
        angle_error_deg,
    )


def match(observations: Sequence[Observation]) -> list[Companion]:
    """The companions of each star, lettered from the brightest on. Ghosts get no letter."""
    by_star: dict[str, list[Observation]] = defaultdict(list)
    for each in observations:
        by_star[name_key(each.target)].append(each)
    companions = []
    for own in by_star.values():
        found = _link(own)
        for companion in found:
            companion.nature, companion.evidence = _judge(companion, found, observations)
        found.sort(key=lambda each: -max(d.candidate.flux_ratio for d in each.detections))
        real = (each for each in found if each.nature != "ghost")
        for companion, letter in zip(real, string.ascii_uppercase[1:], strict=False):
            companion.component = letter
        companions += found
    return companions


def _link(observations: list[Observation]) -> list[Companion]:
    """Run by run in the order of time, the nearest pairs first."""
    companions: list[Companion] = []
    for observation in sorted(observations, key=Observation.order):
        listed = observation.result.candidates if observation.result else ()
        new = [Detection(observation, each) for each in listed]
        pairs = [(_gap(each, c), each, c) for each in new for c in companions]
        for gap, each, companion in sorted(pairs, key=lambda pair: pair[0][0]):
            if gap[0] <= 1 and each in new and companion.detections[-1].observation != observation:
                new.remove(each)
                if gap[1] and not each.candidate.ambiguous:  # It settles the others' side.
                    flipped = (
                        replace(d, is_flipped=not d.is_flipped) for d in companion.detections
                    )
                    companion.detections = list(flipped)
                companion.detections.append(
                    replace(each, is_flipped=gap[1] and each.candidate.ambiguous)
                )
        companions += [Companion([each]) for each in new]
    return companions


def _gap(new: Detection, companion: Companion) -> tuple[float, bool]:
    """The distance from its latest place over the most that is allowed; and whether one of the two
    must change sides for it."""
    last = companion.detections[-1]
    mags = [
        d.candidate.delta_mag
        for d in companion.detections
        if d.observation.filter == new.observation.filter
    ]
    if mags and abs(new.candidate.delta_mag - mags[-1]) > MOST_CHANGE_MAG:
        return math.inf, False
    years = float(np.nan_to_num(abs(new.observation.epoch - last.observation.epoch)))
    reach_mas = max(new.result.resolution_mas, last.result.resolution_mas)
    reach_mas += (
        SIGMAS * math.hypot(new.error_mas, last.error_mas) + MOST_MOTION_MAS_PER_YEAR * years
    )
    either = new.candidate.ambiguous or all(d.candidate.ambiguous for d in companion.detections)
    sides = (1, -1) if either else (1,)
    return min((abs(side * new.on_sky - last.on_sky) / reach_mas, side < 0) for side in sides)


def _judge(
    companion: Companion, siblings: list[Companion], observations: Sequence[Observation]
) -> tuple[str, str]:
    detections = companion.detections
    if any(each.candidate.injected for each in detections):
        return "", "It was injected."
    # After a flip of the mount, a ghost can pass for turning. It is then in one half only.
    turns = {
        each.turns_with_sky
        for each in (detection.candidate for detection in detections)
        if not (each.turns_with_sky and each.halves_difference_sigma > SIGMAS)
    }
    if True in turns or any(
        itertools.starmap(_moved_on_detector, itertools.combinations(detections, 2))
    ):
        return "star", "It keeps its place on the sky while the sky turns on the detector."
    if False in turns:
        return "ghost", "It keeps its place on the detector while the sky turns."
    if max(each.candidate.flux_ratio for each in detections) < BRIGHTEST_GHOST:
        runs = {each.observation for each in detections}
        others = [d for each in siblings for d in each.detections if d.observation not in runs]
        pairs = itertools.product(detections, [*detections, *others])
        if any(itertools.starmap(_scales_with_band, pairs)):
            return "ghost", "Its separation grows with the wavelength, as a speckle's does."
        if any(_recurs(each, observations) for each in detections):
            return "ghost", "Other stars, or other turns of the sky, show it on the same pixels."
    return "", ""


def _moved_on_detector(one: Detection, other: Detection) -> bool:
    here, there, sky = one.on_detector, other.on_detector, abs(one.on_sky - other.on_sky)
    if here is None or there is None or not _is_same_camera(one.observation, other.observation):
        return False
    sides = (1, -1) if one.candidate.ambiguous or other.candidate.ambiguous else (1,)
    apart_px = min(abs(here - side * there) for side in sides)
    return apart_px > 2 * one.result.resolution_px and sky < one.result.resolution_mas / 2


def _scales_with_band(one: Detection, other: Detection) -> bool:
    factor = other.observation.wavelength_nm / one.observation.wavelength_nm
    if not abs(one.observation.epoch - other.observation.epoch) < NIGHT_YEARS:
        return False
    # A wrong wavelength also changes a learned scale, and with it every separation.
    if any("uncalibrated" in each.observation.flags for each in (one, other)):
        return False
    error = SIGMAS * math.hypot(one.error_mas, other.error_mas)
    return abs(other.on_sky - factor * one.on_sky) < error < abs(other.on_sky - one.on_sky) / 2


def _recurs(detection: Detection, observations: Sequence[Observation]) -> bool:
    """Whether it stays on its pixels after the sky has turned, or beside most other stars.

    Two stars may have like companions by chance, so one other star is not enough.
    """
    own, found, place = detection.observation, detection.candidate, detection.on_detector
    if place is None:
        return False
    showing, lacking, has_turned = set[str](), set[str](), False
    for other in observations:
        if not (other.result and other.sky_turn and _is_same_camera(own, other)):
            continue
        twin, star = listed_at(other.result, place / other.sky_turn), name_key(other.target)
        if not (twin and abs(twin.delta_mag - found.delta_mag) < GHOST_MAG):
            if would_show(other.result, place / other.sky_turn, found.flux_ratio):
                lacking.add(star)
            continue
        showing.add(star)
        if star == name_key(own.target) and not (twin.ambiguous or found.ambiguous):
            apart_mas = abs(Detection(other, twin).on_sky - detection.on_sky)
            is_apart = apart_mas > 2 * other.result.resolution_mas
            has_turned |= is_apart and detection.is_on_sky and Detection(other, twin).is_on_sky
    return has_turned or len(showing) > max(len(lacking), 2)


def _is_same_camera(one: Observation, other: Observation) -> bool:
    if one.config is None or other.config is None or one.filter != other.filter:
        return False
    first, second = (
        (each.telescope.diameter_m, each.camera.pixel_scale_mas, each.sky.mirror)
        for each in (one.config, other.config)
    )
    return first == second

"""Why frames fit poorly, or not at all. A cause is named only if a measurement points to it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from rtspeckle.config.instrument import Camera
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.gate import IDEAL_GOODNESS
from rtspeckle.frame.lines import faint_variance
from rtspeckle.frame.records import Solution
from rtspeckle.frames import Frame
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.stated import Instrument
from rtspeckle.learning.frame_noise import NoiseLaw, measure_noise
from rtspeckle.learning.pixel_checks import check_pixels
from rtspeckle.learning.trials import Scan, SpeckleTrials, best_band
from rtspeckle.retrieval.goodness import goodness_of_fit

POOR_GOODNESS = 1.3
USUAL_GOODNESS = (0.7, 1.15)
"""Outside this range, in the core or the whole window, the camera's noise is measured."""
WRONG_GAIN = 1.25
"""A gain that is off by a smaller factor changes no result."""
UNEVEN_RESOLUTION_PX = 2.3
"""With coarser pixels the speckles' misfit looks like unevenness of the pixels."""
CURED_SHARE = 0.5
"""A cause must account for this share of the excess of chi-square."""
CLEAR_MATCH = 1.15
"""A change must raise the speckles' match by this factor,"""
ABOVE_CHANCE, GOOD_MATCH = 1.5, 0.5
"""to this multiple of what most values of that change give, and at least to this."""
DOUBTFUL_GOODNESS, SCALE_LIMIT = 1.1, 0.03
"""From this chi-square, or once learning has moved it this far, the pixel scale is checked."""
CLEAR_GAIN = 0.05
"""A smaller fall of chi-square may be chance."""
COSTLY_ROUNDING = 1.15
"""From this factor on the limit, rounding is worth a warning."""


def diagnose(
    instrument: Instrument,
    frames: Sequence[Frame],
    bench: Bench | None = None,
    solutions: Sequence[Solution] = (),
) -> tuple[str, ...]:
    """A sentence for each fault that shows. `bench` and `solutions` are as far as learning got."""
    findings = list(check_pixels(instrument, [frame.science for frame in frames]))
    if bench is None or findings:  # Those faults would mislead the other measurements.
        return tuple(findings)
    goodness = float(np.median([each.goodness for each in solutions] or [np.inf]))
    if solutions:
        findings += _rounding(bench, solutions)
        if noise := _noise(bench, solutions, goodness):
            sentence, goodness = noise
            findings.append(sentence)
    if goodness > POOR_GOODNESS:
        findings += list(_speckles(bench, frames)) or _band(bench, solutions, goodness)
    return tuple(findings)


def wrong_scale(
    bench: Bench,
    frames: Sequence[Frame],
    goodness: float,
    learn_with: Callable[[Instrument], tuple[Bench, float]],
) -> str:
    """A sentence if the pixel scale is too wrong to be learned; otherwise an empty one.

    A fit bends the pupil, the sensor's scale and the sky to such an error, and its faults then
    point anywhere. So the bench is learned again at the scale that the speckles' places suggest.
    """
    instrument, learned_mas = bench.instrument, bench.learned.optics.pixel_scale_mas
    stated_mas = instrument.stated_optics.pixel_scale_mas
    plausible = goodness < DOUBTFUL_GOODNESS and abs(learned_mas / stated_mas - 1) < SCALE_LIMIT
    if plausible or instrument.sensor is None:
        return ""
    scan = SpeckleTrials(bench, frames).pixel_scale()
    if scan.match < GOOD_MATCH or abs(scan.value * stated_mas / learned_mas - 1) < SCALE_LIMIT:
        return ""
    try:
        other, left = learn_with(instrument.with_camera(pixel_scale_mas=scan.value * stated_mas))
    except UnusableFrameError:
        return ""
    found_mas = other.learned.optics.pixel_scale_mas
    helps = goodness - left > max(CURED_SHARE * (goodness - IDEAL_GOODNESS), CLEAR_GAIN)
    if not helps or abs(found_mas / stated_mas - 1) < SCALE_LIMIT:
        return ""
    sentence = _change(instrument, replace(scan, value=found_mas / stated_mas))
    return f"{sentence} That brings chi-square to {left:.1f}."


def _rounding(bench: Bench, solutions: Sequence[Solution]) -> Iterator[str]:
    """A pixel of light m and further variance b^2 tells m^2 / (m + b^2) of a companion."""
    camera, step_adu = bench.instrument.config.camera, bench.learned.readout.levels.step_adu
    step_e = step_adu * camera.gain_e_per_adu
    rounding = step_e**2 / 12 / camera.excess_noise_factor**4
    light = np.maximum([each.fit.star for each in solutions], 0)
    variance = light + np.array([each.observation.exposure.variance for each in solutions])
    unrounded = np.maximum(variance - rounding, light + 0.25)
    loss = math.sqrt(np.sum(light**2 / unrounded) / np.sum(light**2 / variance))
    if loss > COSTLY_ROUNDING:
        yield (
            f"Rounding, not photon noise, sets the limit: the pixels' values step by {step_e:.0f} "
            f"electrons. With more bits or a higher gain it would be {loss:.1f} times deeper."
        )


def _noise(
    bench: Bench, solutions: Sequence[Solution], goodness: float
) -> tuple[str, float] | None:
    """What is wrong with the stated noise, and the chi-square under the measured one."""
    exposure, fit = solutions[0].observation.exposure, solutions[0].fit
    overall = goodness_of_fit(exposure, fit.expected, np.s_[:, :])
    low, high = USUAL_GOODNESS
    if low < min(goodness, overall) and max(goodness, overall) < high:
        return None
    if (law := measure_noise(bench, list(solutions))) is None:
        return None
    left = float(np.median([_goodness_under(law, bench, each) for each in solutions]))
    stated_floor = max(fit.background, 0) + float(np.median(exposure.variance))
    faint, camera = faint_variance(exposure, fit.star), bench.instrument.config.camera
    core = float(np.mean(fit.star[bench.core]))
    excess = goodness / IDEAL_GOODNESS
    helps = abs(math.log(excess / max(law.slope, 1e-9))) < abs(math.log(excess))
    # The gain shows only where photon noise exceeds the floor.
    measurable = law.slope * core > max(law.floor_e2, stated_floor * min(law.slope, 1))
    if helps and measurable and not 1 / WRONG_GAIN < law.slope < WRONG_GAIN:
        return f"{name_gain(camera, camera.gain_e_per_adu / law.slope, 0)}.", left
    uneven = law.unevenness**2 * core > CURED_SHARE * (goodness - IDEAL_GOODNESS)
    if uneven and cures(goodness, left) and bench.resolution_px >= UNEVEN_RESOLUTION_PX:
        cure = "give" if bench.instrument.images.flat is None else "check"
        sentence = f"The pixels' response varies by {law.unevenness:.1%}: {cure} camera.flat."
        return sentence, left
    lack = stated_floor - law.floor_e2  # It is no cause of a poor fit.
    if goodness <= POOR_GOODNESS and lack > 0.5 * faint and camera.read_noise_e**2 > lack / 2:
        noise = math.sqrt(max(camera.read_noise_e**2 - lack * camera.excess_noise_factor**4, 0))
        return (
            f"The faint pixels are less noisy than stated: set camera.read_noise_e = {noise:.2g}."
        ), left
    return None


def _goodness_under(law: NoiseLaw, bench: Bench, solution: Solution) -> float:
    exposure, fit = solution.observation.exposure.part(bench.core), solution.fit
    variance = law.variance(np.maximum(fit.expected[bench.core] - fit.background, 0)) + 1e-3
    squares = (exposure.electrons - fit.expected[bench.core]) ** 2 * exposure.weight
    return float(np.sum(squares / variance) / max(exposure.valid.sum(), 1))


def cures(before: float, after: float) -> bool:
    """Whether a change takes away most of a poor fit's excess of chi-square."""
    return before > POOR_GOODNESS and before - after > CURED_SHARE * (before - IDEAL_GOODNESS)


def name_gain(camera: Camera, gain_e_per_adu: float, step_adu: float) -> str:
    """A sentence, without its full stop, on a measured gain that differs from the stated one."""
    stated = camera.gain_e_per_adu
    factor = stated / gain_e_per_adu
    if step_adu > 1 and math.isclose(factor, step_adu):
        return (
            f"All values are multiples of {step_adu:g}, and the noise shows that the stated gain "
            f"lacks that factor: set camera.gain_e_per_adu = {gain_e_per_adu:.4g}"
        )
    sentence = (
        f"The photon noise has {factor:.2g} times the variance that the stated gain gives: set "
        f"camera.gain_e_per_adu = {gain_e_per_adu:.3g}"
    )
    if camera.excess_noise_factor == 1 and 2 / WRONG_GAIN < factor < 2 * WRONG_GAIN:
        sentence += ", or for an EMCCD camera.excess_noise_factor = 1.41"
    return sentence


def _speckles(bench: Bench, frames: Sequence[Frame]) -> Iterator[str]:
    instrument = bench.instrument
    if instrument.sensor is None:
        return
    trials = SpeckleTrials(bench, frames)
    before, best = trials.learned_match(), max(trials.scans(), key=attrgetter("match"))
    if best.match > max(ABOVE_CHANCE * best.usual_match, GOOD_MATCH, CLEAR_MATCH * before):
        yield (
            f"{_change(instrument, best)} That brings the match of measured and predicted "
            f"speckles from {before:.2f} to {best.match:.2f}."
        )


def _change(instrument: Instrument, scan: Scan) -> str:
    config = instrument.config
    if scan.change == "pairing":
        lag, pairing = round(scan.value), config.source.pairing
        frames = f"{abs(lag)} frame{'s' * (abs(lag) != 1)}"
        offset = pairing.counter_offset + lag * pairing.counter_ratio
        return (
            f"The pairing is off by {frames}: each science frame belongs with the sensor frame "
            f"that comes {frames} {'later' if lag > 0 else 'earlier'}. Set "
            f"source.pairing.counter_offset = {offset} or, if the frames are paired by time, "
            f"{'raise' if lag > 0 else 'lower'} source.pairing.clock_offset_s by that long."
        )
    if "." not in scan.change:
        nm = abs(scan.value) * config.camera.wavelength_nm / (2 * math.pi)
        fault = "is out of focus by" if scan.change == "focus" else "has an astigmatism of"
        return (
            f"Against the sensor, the science camera {fault} {abs(scan.value):.1f} rad rms "
            f"({nm:.0f} nm), which is more than a run can learn: correct that on the bench."
        )
    stated = attrgetter(scan.change)(config)
    sentence = f"{scan.change} is about {stated * scan.value:.3g}, not {stated:g}"
    if scan.change == "camera.pixel_scale_mas":
        sentence += ", if camera.wavelength_nm and telescope.diameter_m are right"
    return sentence + "."


def _band(bench: Bench, solutions: Sequence[Solution], goodness: float) -> Iterator[str]:
    if not solutions:
        return
    fitted = float(np.median([each.goodness for each in solutions]))
    width_nm, left = best_band(bench, solutions)
    camera = bench.instrument.config.camera
    stated_nm = bench.instrument.band.width * camera.wavelength_nm
    left *= goodness / fitted  # Where the noise is wrong too.
    if cures(goodness, left) and abs(width_nm - stated_nm) > 0.2 * max(width_nm, stated_nm):
        cure = "check camera.spectrum" if camera.spectrum else "set camera.bandwidth_nm to that"
        yield (
            f"A band about {width_nm:.0f} nm wide, not {stated_nm:.0f}, brings chi-square from "
            f"{goodness:.1f} to {left:.1f}: {cure}."
        )

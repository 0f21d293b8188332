"""What to tell a user about the bench, and about frames that were rejected or fit poorly."""

import math
from collections.abc import Iterator, Sequence

from rtspeckle.instrument.bench import Start, start_of
from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.readout import GAIN, GHOST, HALVES, SMEAR, TRAIL, Copy, Lines
from rtspeckle.instrument.restoring import NO_EARLIER_FRAME
from rtspeckle.instrument.stated import Instrument
from rtspeckle.learning.diagnosis import POOR_GOODNESS, name_gain
from rtspeckle.learning.terms import remark_on_departures

_UNRELATED = "speckles unlike the sensor's prediction"
_BY_REASON = {
    "speckles but no wavefront sensor": "No wavefront could be confirmed from the speckles alone.",
    "no lock on the wavefront": (
        "Their wavefront could not be found or followed. frames.ecsv shows whether that goes with "
        "the flux or the time; a shorter exposure locks in worse seeing."
    ),
    _UNRELATED: "The speckles do not resemble those that the sensor predicts.",
    "no star in the frame": (
        "No star stands above the noise: check the pointing, the shutter, and camera.dark or "
        "camera.offset_adu."
    ),
    "the star is off the frame": "The star is off the frame: check the pointing and the crop.",
    "too faint (clouds?)": "The star fell far below its usual flux, as it does behind clouds.",
    "most pixels are saturated or masked": (
        "Most pixels are saturated, masked or NaN: shorten the exposure, or check "
        "camera.saturation_adu, camera.bad_pixels and the frames' values."
    ),
    "no sensor frame": (
        "The configuration has a [wfs] section but the frames come without a sensor image: give "
        "the sensor's recording with --wfs."
    ),
    NO_EARLIER_FRAME: (
        "The camera's lag is taken out with the frame before, which the first of each batch lacks."
    ),
    "poor fit": (
        "They fit far worse than the others, for a cause that is not known; frames.ecsv shows "
        "whether it goes with the seeing, the flux or the time."
    ),
}
_LINES = ("column", "row")
SPOILED_GOODNESS = 2.0
NOTABLE_OFFSET = 0.3
"""Row and column offsets are reported from this share of a pixel's noise."""
NOTABLE_GAIN = 0.002
"""Row and column gains are reported from this rms. A long run learns far smaller ones, which may be
errors of the model."""
SPILL = 0.15
"""Up to this share of one kind of offset shows as other kinds."""


def advise_on_reason(reason: str, findings: Sequence[str] | None = None) -> str:
    """Why frames were rejected for this reason, with the `findings` of a diagnosis if one ran."""
    if "sensor" in reason and reason not in _BY_REASON:
        advice = f"There is {reason}" if reason.startswith("no ") else f"There are {reason}"
        advice += ": check its exposure, its alignment, wfs.reference and wfs.offset_adu."
    else:
        advice = _BY_REASON.get(reason, f"Frames were rejected: {reason}.")
    if reason == _UNRELATED and findings is not None and not findings:
        return (
            f"{advice} The cause is not known: no rotation or mirror of the sensor helps, nor "
            "another focus or scale. Check that the frames are paired: a shift of up to 8 does not "
            "help."
        )
    return " ".join([advice, *(findings or ())])


def advise_on_poor_fit(goodness: float, findings: Sequence[str]) -> str:
    """The advice on a high reduced chi-square, `goodness`, with the diagnosis's `findings`."""
    cause = " ".join(findings) or (
        "The cause is not known: of the likely ones that were tried, none helps."
    )
    return f"The frames fit the model poorly (chi-square {goodness:.1f} a pixel, not 1). {cause}"


def has_spoiling_fault(learned: Learned) -> bool:
    """Whether a diagnosed fault spoils the fits so much that the other learned values mislead."""
    return bool(learned.findings) and learned.conditions.goodness > SPOILED_GOODNESS


def remark_on(instrument: Instrument, learned: Learned) -> list[str]:
    """Sentences on what was learned that the user should know or put in the configuration."""
    remarks, alignment, goodness = (
        [*learned.findings],
        learned.alignment,
        learned.conditions.goodness,
    )
    if goodness > POOR_GOODNESS:
        remarks = [advise_on_poor_fit(goodness, learned.findings)]
    # With coarse pixels a fit absorbs more of the noise, so a lower chi-square is normal.
    elif goodness < 0.6 * min(instrument.resolution_px / 2.5, 1) ** 2 and not remarks:
        remarks.append(
            f"The frames are less noisy than stated (chi-square {goodness:.2f} a pixel), for a "
            "cause that is not known. `rtspeckle calibrate` measures the gain and the read noise."
        )
    if not has_spoiling_fault(learned):
        remarks += remark_on_departures(instrument, learned)
        remarks += _remark_on_camera(instrument, learned)
    if start_of(instrument, learned) is Start.STEADY_CORE:
        remarks.append(
            "Without a wavefront sensor the fitted phase can hide part of a close companion: "
            f"inside {4 * instrument.resolution_mas:.0f} mas, check a limit with --inject."
        )
    if alignment.mirrored or abs(alignment.turn_deg) > 5:
        mirrored = "mirrored and " * alignment.mirrored
        remarks.append(
            f"The sensor is {mirrored}rotated by {alignment.turn_deg:.0f} degrees against its "
            "configuration. This run allows for it; `rtspeckle calibrate` keeps it for later ones."
        )
    return remarks


def _remark_on_camera(instrument: Instrument, learned: Learned) -> Iterator[str]:
    camera, readout = instrument.config.camera, learned.readout
    excess, gain = camera.excess_noise_factor**2, readout.levels.gain_e_per_adu
    if gain is not None:
        yield f"{name_gain(camera, gain, readout.levels.step_adu)}. This run allows for it."
    if readout.extra_variance_e2:
        noise_e = math.sqrt(camera.read_noise_e**2 + readout.extra_variance_e2 * excess**2)
        pattern = ", or give camera.dark if it is a fixed pattern" * (
            instrument.images.dark is None
        )
        yield (
            f"The faint pixels are noisier than stated: set camera.read_noise_e = {noise_e:.2g}"
            f"{pattern}. This run allows for it."
        )
    if error_adu := readout.offset_error_e * excess / (gain or camera.gain_e_per_adu):
        offset = camera.offset_adu
        fault = f"The offset is {offset + error_adu:.1f} ADU, not camera.offset_adu = {offset:g}"
        if instrument.images.dark is not None:
            fault = f"The frames' offset differs from that of camera.dark by {error_adu:+.1f} ADU"
        yield f"{fault}. This run allows for it."
    top, stated = readout.levels.saturation_adu, camera.saturation_adu
    if top is not None and (stated is None or top < stated):
        yield f"Pixels pile up at {top:g} ADU, which this run takes for camera.saturation_adu."
    sizes_e = [size for each in readout.lines for size in (each.fixed_rms, each.fresh_rms_e)]
    noise_e = math.sqrt(learned.conditions.noise_variance_e2)
    least_e = max(NOTABLE_OFFSET * noise_e, SPILL * max(sizes_e, default=0))
    faults = [
        *_name_copies(readout.copies),
        *(name for lines in readout.lines for name in _name_lines(lines, least_e, excess)),
        *(
            f"a ripple of period {1 / ripple.frequency:.1f} pixels along the {_LINES[ripple.axis]}s"
            for ripple in readout.ripples
        ),
    ]
    if faults:
        yield f"The camera adds {'; '.join(faults)}. This run takes that out."


def _name_copies(copies: Sequence[Copy]) -> Iterator[str]:
    for kind, axis in dict.fromkeys((copy.kind, copy.axis) for copy in copies):
        alike = [copy for copy in copies if (copy.kind, copy.axis) == (kind, axis)]
        share = sum(copy.share for copy in alike)
        if kind == GHOST:
            way = ("top to bottom", "left to right", "both ways")[axis]
            yield f"a ghost of {share:.1e}, mirrored {way}"
        elif kind == SMEAR:
            name = "smear" if share > 0 else "droop"
            size = max(abs(copy.share) for copy in alike)
            yield f"a {name} of {size:.1e} along the {_LINES[axis]}s"
        elif kind == TRAIL:
            yield f"a trail of {share:.1e} of the light along the {_LINES[axis]}s"


def _name_lines(lines: Lines, least_e: float, excess: float) -> Iterator[str]:
    name = f"{'half-' * (lines.kind == HALVES)}{_LINES[lines.axis]}"
    fixed = lines.fixed_rms
    if lines.kind == GAIN:
        if fixed > NOTABLE_GAIN:
            yield f"{name} gains that differ by {fixed:.1%}"
        return
    if fixed > least_e:
        yield f"fixed {name} offsets of {fixed * excess:.2g} electrons rms, which a dark would hold"
    if lines.fresh_rms_e > least_e:
        yield f"{name} banding of {lines.fresh_rms_e * excess:.2g} electrons rms"

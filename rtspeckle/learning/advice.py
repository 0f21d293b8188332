"""What to tell a user whose frames do not fit."""

import numpy as np

from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.stated import Instrument

_BY_REASON = {
    "speckles but no wavefront sensor": (
        "The frames show seeing-limited speckles, and their wavefront cannot be recovered without "
        "a wavefront sensor: add a [wfs] section and the sensor's frames, or use frames taken "
        "behind adaptive optics. If they were, check camera.pixel_scale_mas."
    ),
    "speckles unlike the sensor's prediction": (
        "The speckles do not resemble those that the sensor predicts, at any turn or mirror of it: "
        "check that the two cameras' frames are paired, and that wfs.pixel_scale_mas, "
        "wfs.pupil_diameter_px and camera.pixel_scale_mas are right to within a few per cent."
    ),
    "no star in the frame": (
        "No star stands above the noise: check the pointing, the shutter, and camera.dark or "
        "camera.offset_adu."
    ),
    "the star is off the frame": "The star is off the frame: check the pointing and the crop.",
    "too faint (clouds?)": "The star fell far below its usual flux, as it does behind clouds.",
    "most pixels are saturated or masked": (
        "Most pixels are saturated or masked: shorten the exposure, or check camera.saturation_adu "
        "and camera.bad_pixels."
    ),
    "no sensor frame": (
        "The configuration has a [wfs] section but the frames come without a sensor image: give "
        "the sensor's recording with --wfs."
    ),
    "poor fit": (
        "Some frames fit far worse than the others: the wavefront may move during their exposure, "
        "or the seeing be too poor for the sensor."
    ),
}


def advise_on_reason(reason: str) -> str:
    """A sentence on the likely cause of frames being rejected for this reason."""
    if "sensor" in reason and reason not in _BY_REASON:
        return (
            f"There is {reason}" if reason.startswith("no ") else f"There are {reason}"
        ) + ": check its exposure, its alignment, wfs.reference and wfs.offset_adu."
    return _BY_REASON.get(reason, f"Frames were rejected: {reason}.")


def advise_on_poor_fit(instrument: Instrument, learned: Learned, goodness: float) -> str:
    """The likeliest cause of a high chi-square, judged by where the learning was driven."""
    optics, stated = learned.optics, instrument.stated_optics
    scale_error = optics.pixel_scale_mas / stated.pixel_scale_mas - 1
    sensor = instrument.sensor
    if abs(scale_error) > 0.04 or abs(learned.alignment.magnification - 1) > 0.06:
        cause = (
            "The scale seems more than 3 % wrong: check camera.pixel_scale_mas, "
            "camera.wavelength_nm and telescope.diameter_m."
        )
    elif optics.blur_variance_px2 > stated.blur_variance_px2 + 0.01 * instrument.resolution_px**2:
        cause = (
            "The speckles are softer than the model's: the band may be wider than "
            "camera.bandwidth_nm, or the wavefront may move during the exposure."
        )
    elif (
        np.abs(optics.illumination).max() > 0.2
        or abs(optics.obscuration - stated.obscuration) > 0.08
    ):
        cause = (
            "The pupil seems unlike the stated one: check the hole and the vanes in [telescope], "
            "or give telescope.pupil as an image. Scintillation, or a wavefront that moves during "
            "the exposure, looks the same."
        )
    elif sensor is not None and sensor.lenslet_pitch_m > 1.1 * learned.conditions.r0_m:
        cause = "The seeing is too poor for the sensor: r0 is smaller than a lenslet."
    else:
        cause = (
            "Check camera.gain_e_per_adu and camera.read_noise_e (`rtspeckle calibrate` measures "
            "them), camera.bandwidth_nm, the flat and the pupil. Scintillation or too long an "
            "exposure does the same."
        )
    return f"The frames fit the model poorly (chi-square {goodness:.1f} a pixel, not 1). {cause}"


def remark_on(instrument: Instrument, learned: Learned) -> list[str]:
    """Sentences on what was learned that the user should know or put in the configuration."""
    remarks, alignment, goodness = [], learned.alignment, learned.conditions.goodness
    if goodness > 1.3:
        remarks.append(advise_on_poor_fit(instrument, learned, goodness))
    elif goodness < 0.6 * min(instrument.resolution_px / 2.5, 1) ** 2:  # Few pixels fit too well.
        remarks.append(
            f"The frames are less noisy than stated (chi-square {goodness:.2f} a pixel): check "
            "camera.gain_e_per_adu and camera.read_noise_e."
        )
    if instrument.config.wfs is None:
        remarks.append(
            "Without a wavefront sensor the fitted phase can hide part of a close companion: "
            f"inside {4 * instrument.resolution_mas:.0f} mas, check a limit with --inject."
        )
    if alignment.mirrored or abs(alignment.turn_deg) > 5:
        mirrored = "mirrored and " * alignment.mirrored
        remarks.append(
            f"The sensor is {mirrored}turned by {alignment.turn_deg:.0f} degrees against its "
            "configuration. This run allows for it; `rtspeckle calibrate` keeps it for later ones."
        )
    return remarks

"""A camera's gain, noise, dark, flat and bad pixels, from stacks of darks and flats."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.instrument.detector import dark_current, dead_pixels, hot_pixels, relative_response

_OUTLIER_CHANCE = 1e-6


@dataclass(frozen=True)
class PhotonTransfer:
    """The values of the `camera` keys of the same names."""

    gain_e_per_adu: float
    gain_error: float
    """One standard deviation, in electrons per ADU."""
    read_noise_e: float
    """With the dark current of an ordinary pixel, and without the rounding to whole ADU."""
    offset_adu: float
    dark: Array
    """float32 mean of the darks, in ADU with the offset."""
    flat: Array
    """float32 response with a median of 1. Its photon noise is `flat_noise`."""
    flat_noise: float
    """Relative rms. A flat noisier than the pixels' true differences does harm."""
    bad_pixels: Array
    """uint8, 1 at hot, flickering, dead, saturated and NaN pixels."""
    darks: int
    flats: int
    """How many frames there were."""


@dataclass(frozen=True)
class _Stack:
    count: int
    mean: Array
    """Without each pixel's outlying highest value, such as a cosmic ray."""
    variance: Array
    scale: float
    """The mean factor that brought the frames to one level of light."""
    highest: Array
    rounding: float
    ceiling: float


def photon_transfer(
    darks: Iterable[Array],
    flats: Iterable[Array],
    excess_noise_factor: float = 1.0,
    saturation_adu: float | None = None,
) -> PhotonTransfer:
    """Calibrate a camera from darks and flats, in memory that does not grow with their number.

    gain = excess_noise_factor^2 x signal / (variance in flats - variance in darks). The variances
    are over time, so that the pixels' fixed differences drop out.

    Args:
        darks: At least two frames in ADU, as a cube [frame, y, x] or an iterable of images. They
            have the science frames' exposure.
        flats: At least two frames of the same shape and exposure. Their light may flicker by 20 %.
        excess_noise_factor: 1 for a CCD or CMOS camera, and about 1.41 for an EMCCD.
        saturation_adu: The level at which pixels saturate; by default the top of the data type.

    Raises:
        InputError: The stacks cannot give a gain. The message says why.
    """
    dark = _reduce(darks, "dark", None)
    flat = _reduce(flats, "flat", dark.mean)
    signal = flat.mean - dark.mean
    unsaturated = flat.highest < (flat.ceiling if saturation_adu is None else saturation_adu)
    finite = np.isfinite(signal)
    if unsaturated[finite].mean() < 0.5:
        raise InputError("most pixels of the flats are saturated; use less light")
    response = relative_response(signal)
    usable = finite & unsaturated & ~dead_pixels(response)
    if not usable.any():
        raise InputError("the flats have no pixel that is lit and not saturated")

    steady, read_variance = _ordinary(dark.variance, dark.count - 1, usable, dark.rounding)
    shot_variance = flat.variance / flat.scale - read_variance * flat.scale
    per_signal = np.divide(shot_variance, signal, np.zeros(signal.shape), where=usable)
    # Scaled to the median signal, every pixel's variance has the same distribution.
    level = float(np.median(signal[usable]))
    used, variance = _ordinary(per_signal * level + read_variance, flat.count - 1, steady, 0.0)
    if variance < 1.5 * read_variance:
        raise InputError(
            "the flats are hardly noisier than the darks, so they give no gain; "
            "they need more light, yet no saturation, and must be separate exposures"
        )
    gain = excess_noise_factor**2 * level / (variance - read_variance)
    scatter = np.hypot(variance / np.sqrt(flat.count - 1), read_variance / np.sqrt(dark.count - 1))
    bad = ~usable | hot_pixels(dark_current(dark.mean) * gain)
    if dark.count >= 8:  # Fewer frames cannot tell flicker from cosmic rays.
        bad |= ~steady & (dark.variance > 10 * read_variance)
    return PhotonTransfer(
        gain_e_per_adu=gain,
        gain_error=float(gain * scatter * np.sqrt(2 / used.sum()) / (variance - read_variance)),
        read_noise_e=float(gain * np.sqrt(max(read_variance - dark.rounding, 0))),
        offset_adu=float(dark.mean[steady & ~bad].mean()),
        dark=np.where(finite, dark.mean, np.nanmedian(dark.mean)).astype(np.float32),
        flat=np.where(usable, response, 1).astype(np.float32),
        flat_noise=float(np.sqrt(variance / flat.count + read_variance / dark.count) / level),
        bad_pixels=bad.astype(np.uint8),
        darks=dark.count,
        flats=flat.count,
    )


def _reduce(frames: Iterable[Array], name: str, dark: Array | None) -> _Stack:
    """The moments of a stack. Given the `dark`, each frame is scaled to the first one's light."""
    count, shape = 0, None if dark is None else dark.shape
    first_light = scales = 0.0
    for frame in frames:
        shape = shape or frame.shape
        if frame.ndim != 2 or frame.shape != shape:
            raise InputError(
                f"{name} {count} has shape {frame.shape}; all darks and flats must be images of "
                "one shape"
            )
        value = np.where(np.isfinite(frame), frame, np.nan).astype(float)
        if not np.isfinite(value).any():
            raise InputError(f"{name} {count} holds no finite pixel")
        if count == 0:
            highest, peak = value.copy(), np.full(shape, -np.inf)
            total, squares, start = np.zeros(shape), np.zeros(shape), value.copy()
        np.maximum(highest, value, out=highest)
        if dark is not None:
            light = float(np.nanmean(value - dark))
            first_light = first_light or light
            if not 0 < 0.8 * first_light < light < 1.25 * first_light:
                raise InputError(
                    f"flat {count} is {light:.4g} ADU above the darks, and flat 0 "
                    f"{first_light:.4g}; the flats need one level of light, within 20 %"
                )
            value = dark + (value - dark) * (first_light / light)
            scales += first_light / light
        value -= start
        total += value
        squares += value**2
        np.maximum(peak, value, out=peak)
        count += 1
    if count < 2:
        raise InputError(f"at least two {name}s are needed, and there are {count}")
    mean, variance = total / count, (squares - total**2 / count) / (count - 1)
    if count > 2:
        rest = (total - peak) / (count - 1)
        rest_variance = (squares - peak**2 - rest**2 * (count - 1)) / (count - 2)
        struck = (peak - rest) ** 2 > 100 * np.maximum(rest_variance, np.nanmedian(variance) + 0.1)
        mean, variance = np.where(struck, rest, mean), np.where(struck, rest_variance, variance)
    whole = frame.dtype.kind in "iu"
    ceiling = float(np.iinfo(frame.dtype).max) if whole else np.inf
    return _Stack(
        count, start + mean, variance, scales / count or 1.0, highest, whole / 12, ceiling
    )


def _ordinary(variance: Array, freedom: int, among: Array, least: float) -> tuple[Array, float]:
    """The pixels whose variance is no outlier of the chi-square distribution, and their mean."""
    typical = np.percentile(variance[among], 75) / special.chdtri(freedom, 0.25)
    # The factor leaves room for a CMOS sensor, whose pixels truly differ in noise.
    limit = 3 * max(typical, least) * special.chdtri(freedom, _OUTLIER_CHANCE)
    ordinary = among & (variance <= limit)
    return ordinary, float(variance[ordinary].mean())

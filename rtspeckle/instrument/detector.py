"""From the science camera's ADU to photons, their noise, and the pixels to trust."""

import numpy as np
from scipy import ndimage

from rtspeckle.compiled import compiled
from rtspeckle.config.instrument import Camera
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.instrument.levels import piled_top
from rtspeckle.instrument.readout import Levels
from rtspeckle.instrument.sharpness import COARSEST_PX, mask_defects, sharpness_limits

HOT_ELECTRONS = 100.0
"""A lone pixel with more dark current than this in a frame is too unsteady to correct."""
LIVE_RESPONSE = (0.3, 3.0)
"""A pixel whose flat lies outside this range, relative to the median, is dead."""
MOST_ELECTRONS = np.float32(1e12)
"""No pixel holds more, and the squares of much more would overflow."""
UNMEASURED = Levels()


class DetectorCorrection:
    """The dark, the flat and the masks, for frames of one shape."""

    def __init__(
        self,
        camera: Camera,
        shape: tuple[int, ...],
        dark: Array | None = None,
        flat: Array | None = None,
        bad_pixels: Array | None = None,
    ) -> None:
        """`dark` is in ADU with the offset; `bad_pixels` is non-zero at the pixels to ignore."""
        self._shape = tuple(shape)
        for key, image in (("dark", dark), ("flat", flat), ("bad_pixels", bad_pixels)):
            if image is not None and image.shape != self._shape:
                raise InputError(
                    f"camera.{key} has shape {image.shape}, but the frames have {self._shape}"
                )
        gain, excess = camera.gain_e_per_adu, camera.excess_noise_factor**2
        good = np.ones(shape, bool) if bad_pixels is None else bad_pixels == 0
        if not good.any():
            raise InputError("camera.bad_pixels marks every pixel; it must be 0 at the good ones")
        level: Array = np.full(shape, camera.offset_adu, np.float32)
        current_e: Array = np.zeros(shape, np.float32)
        response: Array = np.ones(shape, np.float32)
        if dark is not None:
            current_e = dark_current(dark) * gain
            good &= np.isfinite(dark) & ~hot_pixels(current_e)
            level = np.where(good, dark, 0)
        if flat is not None:
            relative = relative_response(flat)
            good &= ~dead_pixels(relative)
            response = np.where(good, relative, 1)
        # A scale of 0 marks the pixels that are never valid.
        self._scale = (good / response * (gain / excess)).astype(np.float32)
        self._level = level.astype(np.float32)
        noise = camera.read_noise_e**2 + excess * current_e * good
        self._variance = (noise / excess**2 / response).astype(np.float32)
        self._unit_rounding = (gain**2 / 12 / excess**2 / response).astype(np.float32)
        self._response = None if flat is None else response.astype(np.float32)
        self._saturation_adu = camera.saturation_adu

    def correct(
        self,
        raw: Array,
        window: tuple[slice, slice],
        resolution_px: float,
        levels: Levels = UNMEASURED,
    ) -> tuple[Array, Array, Array]:
        """The electrons, variance and validity of `raw[window]`, as new float32 arrays.

        Electrons are divided by the excess noise factor squared, so that their variance is their
        expectation plus `variance`, over `response`. `valid` is 1, or 0 (with 0 electrons) for a
        pixel that is masked, hot, dead, saturated, not finite, or sharper than optics allow whose
        lambda/D is `resolution_px`.
        """
        if raw.shape != self._shape:
            raise InputError(f"a frame has shape {raw.shape}, but the first had {self._shape}")
        step_adu = levels.step_adu or float(raw.dtype.kind in "iu")
        saturation = self._saturation(raw[window], levels)
        adu = raw[window].astype(np.float32, order="C")
        variance = self._variance[window] + np.float32(step_adu**2) * self._unit_rounding[window]
        electrons, valid = np.empty_like(adu), np.empty_like(adu)
        top, left = (part.indices(side)[0] for part, side in zip(window, raw.shape, strict=True))
        _convert(adu, self._level, self._scale, top, left, np.float32(saturation), electrons, valid)
        if resolution_px >= COARSEST_PX:
            saturated = adu >= np.float32(saturation)
            mask_defects(electrons, variance, valid, saturated, *sharpness_limits(resolution_px))
        return electrons, variance, valid

    def response(self, window: tuple[slice, slice]) -> Array | None:
        """The flat, with a median of 1; None if there is none."""
        return None if self._response is None else self._response[window]

    def saturated_share(self, raw: Array, levels: Levels = UNMEASURED) -> float:
        """Of the pixels of a frame, or of a part of one."""
        return np.count_nonzero(raw >= self._saturation(raw, levels)) / max(raw.size, 1)

    def _saturation(self, raw: Array, levels: Levels) -> float:
        """The lowest of the stated level, the measured one, and one that only this frame shows."""
        stated, piled = self._saturation_adu, levels.saturation_adu
        if stated is None:
            stated = np.iinfo(raw.dtype).max if raw.dtype.kind in "iu" else np.inf
        if piled is None and (levels.step_adu or raw.dtype.kind in "iu"):
            piled = piled_top(raw, levels.step_adu or 1.0)
        return stated if piled is None else min(stated, piled)


def dark_current(dark: Array) -> Array:
    """The part of a dark, in its units, that stands out from the offset and its pattern."""
    finite = np.isfinite(dark)
    if not finite.any():
        raise InputError("camera.dark holds no finite pixel")
    excess = np.where(finite, dark - np.median(dark[finite]).astype(float), 0)
    return np.where(excess > 5 * 1.4826 * np.median(np.abs(excess[finite])), excess, 0)


def hot_pixels(current_e: Array) -> Array:
    """Where the dark current is high and no part of a smooth glow."""
    return (current_e > HOT_ELECTRONS) & (current_e > 5 * ndimage.uniform_filter(current_e, 7))


def relative_response(flat: Array) -> Array:
    """The flat, with a median of 1 over its lit pixels."""
    lit = flat[np.isfinite(flat) & (flat > 0)].astype(float)
    if not lit.size:
        raise InputError("camera.flat holds no positive pixel")
    return flat / np.median(lit[lit > 0.1 * np.percentile(lit, 95)])


def dead_pixels(response: Array) -> Array:
    """Where a relative response is too low or high to divide by, or NaN."""
    return ~((response > LIVE_RESPONSE[0]) & (response < LIVE_RESPONSE[1]))


@compiled()
def _convert(
    adu: Array,
    level: Array,
    scale: Array,
    top: int,
    left: int,
    saturation: np.float32,
    electrons: Array,
    valid: Array,
) -> None:
    rows, columns = adu.shape
    for y in range(rows):
        levels, scales = level[top + y, left:], scale[top + y, left:]
        for x in range(columns):
            value = adu[y, x]
            corrected = (value - levels[x]) * scales[x]
            good = (value < saturation) & (abs(corrected) < MOST_ELECTRONS) & (scales[x] > 0)
            electrons[y, x] = corrected if good else np.float32(0)
            valid[y, x] = good

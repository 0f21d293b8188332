"""From raw frames to speckle interferometry, which needs no model of the bench."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from rtspeckle.detection.result import Candidate
from rtspeckle.errors import InputError, UnusableFrameError
from rtspeckle.frame.planting import plant
from rtspeckle.frame.survey import survey
from rtspeckle.frames import Frame
from rtspeckle.instrument.stated import Instrument
from rtspeckle.interferometry.answer import interferometry_result
from rtspeckle.interferometry.correlations import Correlations, Pixels, correlate
from rtspeckle.interferometry.lags import lag_grid
from rtspeckle.interferometry.sums import SpeckleSums

COARSEST_PX = 0.7
"""With fewer pixels per lambda/D, the pixels average the speckles away."""
LEAST_WIDTH = 12
"""In lambda/D: a narrower frame holds too few speckles."""


def correlations_of(instrument: Instrument, frame: Frame) -> Correlations | None:
    """A frame's part of the sums, with any injection; None if it has no speckles to use."""
    shape, resolution_px = frame.science.shape, instrument.resolution_px
    if not COARSEST_PX <= resolution_px <= min(shape) / LEAST_WIDTH:
        return None
    try:
        centre_px = survey(instrument, frame.science).centre_px
        pixels = _pixels(instrument, frame)
    except (UnusableFrameError, InputError):
        return None
    grid = lag_grid(instrument.grid(shape).radius_px, resolution_px)
    return correlate(grid, pixels, centre_px, frame.angle_deg)


def classical_candidates(instrument: Instrument, frames: Iterable[Frame]) -> tuple[Candidate, ...]:
    """What speckle interferometry finds in raw frames of one shape, at sky angle 0."""
    sums = SpeckleSums()
    for correlations in filter(None, (correlations_of(instrument, frame) for frame in frames)):
        sums.add(correlations)
    result = interferometry_result(sums, instrument.config, instrument.resolution_px)
    return result.candidates if result else ()


def _pixels(instrument: Instrument, frame: Frame) -> Pixels:
    raw, camera = frame.science, instrument.config.camera
    top = camera.saturation_adu or (np.iinfo(raw.dtype).max if raw.dtype.kind in "iu" else math.inf)
    saturated = raw >= top
    clipped = saturated | ((raw == 0) & (np.nanmin(raw) == 0))
    if instrument.config.detection.inject:
        frame = plant(instrument, frame)
    detector, everything = instrument.detector(raw.shape), np.s_[0 : len(raw), 0 : raw.shape[1]]
    light, _, valid = detector.correct(frame.science, everything, instrument.resolution_px)
    light *= camera.excess_noise_factor**2
    if saturated.any():
        # A saturated speckle had more than any other pixel, which is nearer than its neighbours'
        # mean. A saturated pixel that stands alone is a defect.
        level = light.max()
        saturated &= ndimage.maximum_filter(light, 5) > level / 2
        light[saturated] = level
    return Pixels(light, (valid > 0) | saturated, clipped, saturated)

"""How wrong the stated values may be, and the range in which the learned ones must stay."""

from dataclasses import replace

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.instrument.learned import Optics
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.pupil import ILLUMINATION_MODES
from rtspeckle.optics.sampling import SCALE_ROOM


def optics_spread(instrument: Instrument) -> Array:
    """How wrong each of the stated optics may be; 0 for what is not to be learned."""
    stated, telescope = instrument.stated_optics, instrument.config.telescope
    drawn = instrument.images.pupil is None
    vanes = drawn and telescope.spiders > 0 and telescope.spider_width_m > 0
    spread = Optics(
        pixel_scale_mas=0.02 * stated.pixel_scale_mas,
        blur_variance_px2=0.2,
        obscuration=0.04 * (drawn and telescope.obscuration > 0),
        spider_width_m=0.3 * stated.spider_width_m * vanes,
        spider_angle_deg=2.0 * vanes,
        illumination=(0.05,) * ILLUMINATION_MODES,
    )
    return spread.vector() * instrument.config.calibration.learn


def bounded(instrument: Instrument, vector: Array) -> Optics:
    """The nearest optics that the model can draw."""
    optics, scale = Optics.from_vector(vector), instrument.stated_optics.pixel_scale_mas
    return replace(
        optics,
        pixel_scale_mas=float(
            np.clip(optics.pixel_scale_mas, 0.9 * scale, 1.01 * SCALE_ROOM * scale)
        ),
        blur_variance_px2=float(np.clip(optics.blur_variance_px2, -0.1, 4.0)),
        obscuration=float(np.clip(optics.obscuration, 0, 0.9)),
        spider_width_m=max(optics.spider_width_m, 0.0),
        illumination=tuple(np.clip(optics.illumination, -1, 1).tolist()),
    )


def alignment_spread(instrument: Instrument) -> Array:
    """How wrong each value of `Alignment.vector` may be."""
    offset_m = 0.02 * instrument.config.telescope.diameter_m
    return np.array([0.1, 3.0, 0.03, offset_m, offset_m]) * (instrument.config.wfs is not None)

"""The phase that the camera sees and the sensor does not."""

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.turbulence import CosineModes


def smooth_static(instrument: Instrument, mean: Array, frames: float) -> Array:
    """The static phase, from the mean of fitted minus sensed phase over so many frames.

    It keeps the scales at which it stands above what is left of the sensor's errors. Without a
    sensor it keeps only the lowest orders: in a steady image, a ripple could imitate a companion.
    """
    modes = CosineModes(len(mean))
    cycles = 2 if instrument.config.wfs is None else 4 * frames**0.25
    cutoff = np.float32(cycles / len(mean))
    return modes.to_grid(
        modes.to_modes(mean.astype(np.float32)) / (1 + (modes.frequency / cutoff) ** 6)
    )

"""What is believed of a frame's wavefront before its pixels are seen."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.scene import Wavefront
from rtspeckle.optics.turbulence import kolmogorov_spectrum
from rtspeckle.retrieval.blocks import Block, Information, ModeBlock

DRIFT_SHARE = 1e-4
"""Of the turbulence's variance. Tilt, focus and the like drift between sensor and camera, whatever
the sensor's quality."""


@dataclass(frozen=True)
class Prior:
    """Gaussian, about a predicted phase, with a Kolmogorov spectrum that a sensor caps."""

    centre: Array
    r0: float
    """In pupil samples, at the central wavelength."""
    known_below: float
    """The frequency, in cycles a sample, below which the prediction's error stops growing."""

    @property
    def wavefront(self) -> Wavefront:
        """The likeliest one."""
        return Wavefront(self.centre)

    def blocks(self, information: Information) -> dict[str, Block]:
        """The unknowns, by the part of the wavefront that each block gives."""
        spectrum = information.spectrum
        cap = np.float32(kolmogorov_spectrum(self.known_below, self.r0))
        variance = np.minimum(spectrum, cap) + np.float32(DRIFT_SHARE) * spectrum
        return {"phase": ModeBlock(information, self.centre, variance)}

"""What is believed of a frame's wavefront before its pixels are seen."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.scene import Wavefront
from rtspeckle.optics.turbulence import kolmogorov_spectrum, scintillation_share
from rtspeckle.retrieval.blocks import Block, Information, LinearBlock, ModeBlock

DRIFT_SHARE = 1e-4
"""Of the turbulence's variance. Tilt, focus and the like drift between sensor and camera, whatever
the sensor's quality."""
AMPLITUDE_CURVATURE = 2.5
"""Beside the phase's. Where only the two together are measured, the phase must take the longer
step, as its prior is the wider: with equal steps a fit needs a third more of them."""


@dataclass(frozen=True)
class Scintillation:
    """A log amplitude about 0, whose spectrum is the phase's times `scintillation_share`."""

    share: float
    fresnel: float
    """In pupil samples."""

    def variance(self, information: Information) -> Array:
        shape = scintillation_share(information.modes.frequency, self.fresnel)
        return information.spectrum * shape * np.float32(self.share) + np.float32(1e-12)

    def block(self, information: Information) -> Block:
        variance = self.variance(information)
        return ModeBlock(information, np.zeros_like(variance), variance, AMPLITUDE_CURVATURE)


@dataclass(frozen=True)
class Dispersion:
    """`Wavefront.dispersion_px`, near a known value."""

    centre_px: Array
    spread_px: tuple[float, float]
    """Of each of the two terms."""

    def block(self, information: Information, zoom: float = 1.0) -> Block:
        """`zoom` is the samples of the information's image along a pixel."""
        period_px = information.sampling.period_px / zoom
        # As for a tilt of that size, times each term's variance over the band; half of it shows.
        tilt = (2 * np.pi / period_px) ** 2 * information.area / (4 * np.pi)
        curvature = information.flux * tilt * np.diag(np.repeat([1 / 12, 1 / 180], 2))
        patterns = np.eye(4, dtype=np.float32).reshape(4, 2, 2)
        return LinearBlock(
            patterns, self.centre_px.ravel(), np.repeat(self.spread_px, 2), curvature
        )


@dataclass(frozen=True)
class Prior:
    """Gaussian, about a predicted phase, with a Kolmogorov spectrum that a sensor caps."""

    centre: Array
    r0: float
    """In pupil samples, at the central wavelength."""
    known_below: float
    """The frequency, in cycles a sample, below which the prediction's error stops growing."""
    scintillation: Scintillation | None = None
    dispersion: Dispersion | None = None
    """Each of these two adds a block of unknowns."""

    @property
    def wavefront(self) -> Wavefront:
        """The likeliest one."""
        dispersion_px = None if self.dispersion is None else self.dispersion.centre_px
        return Wavefront(self.centre, dispersion_px=dispersion_px)

    def blocks(self, information: Information) -> dict[str, Block]:
        """The unknowns, by the part of the wavefront that each block gives."""
        spectrum = information.spectrum
        cap = np.float32(kolmogorov_spectrum(self.known_below, self.r0))
        variance = np.minimum(spectrum, cap) + np.float32(DRIFT_SHARE) * spectrum
        blocks: dict[str, Block] = {"phase": ModeBlock(information, self.centre, variance)}
        if self.scintillation:
            blocks["log_amplitude"] = self.scintillation.block(information)
        if self.dispersion:
            blocks["dispersion_px"] = self.dispersion.block(information)
        return blocks

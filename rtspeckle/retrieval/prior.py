"""The prior on one frame's wavefront."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.scene import Wavefront
from rtspeckle.optics.turbulence import kolmogorov_spectrum, scintillation_share
from rtspeckle.retrieval.blocks import Block, Information, LinearBlock, ModeBlock

DRIFT_SHARE = 1e-4
"""This share of the turbulence's variance is always left free, because tilt, focus and the like
drift between sensor and camera however good the sensor is."""
AMPLITUDE_CURVATURE = 2.5
"""The curvature assumed for the log amplitude, relative to the phase's. Where only their
combination is measured, the phase must take the longer step, as its prior is wider. With equal
steps a fit needs a third more evaluations."""


@dataclass(frozen=True)
class Scintillation:
    """A log amplitude about 0, whose spectrum is the phase's times `scintillation_share`."""

    share: float
    """The share of the turbulence that is at altitude."""
    fresnel: float
    """The Fresnel length sqrt(lambda z), in pupil samples."""

    def variance(self, information: Information) -> Array:
        shape = scintillation_share(information.modes.frequency, self.fresnel)
        return information.spectrum * shape * np.float32(self.share) + np.float32(1e-12)

    def block(self, information: Information) -> Block:
        variance = self.variance(information)
        return ModeBlock(information, np.zeros_like(variance), variance, AMPLITUDE_CURVATURE)


@dataclass(frozen=True)
class Dispersion:
    """A Gaussian prior on `Wavefront.dispersion_px`."""

    centre_px: Array
    """(2, 2): its mean."""
    spread_px: tuple[float, float]
    """The standard deviations of the linear and of the quadratic term."""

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
    """A Gaussian about a predicted phase. Its spectrum is Kolmogorov's at high frequencies, and
    flat at the low ones that the prediction has measured."""

    centre: Array
    """(n, n): the predicted phase in radians."""
    r0: float
    """In pupil samples, at the central wavelength."""
    known_below: float
    """The frequency, in cycles a sample, below which the prediction's error stops growing."""
    scintillation: Scintillation | None = None
    dispersion: Dispersion | None = None
    """Scintillation and dispersion are fitted only if they have a prior here."""

    @property
    def wavefront(self) -> Wavefront:
        """The prior's mean."""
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

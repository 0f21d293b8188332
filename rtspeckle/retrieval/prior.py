"""What is believed of a frame's wavefront before its pixels are seen."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.scene import Wavefront
from rtspeckle.optics.turbulence import kolmogorov_spectrum, motion_share, scintillation_share
from rtspeckle.retrieval.blocks import Block, Information, LinearBlock, ModeBlock, SumBlock

DRIFT_SHARE = 1e-4
"""Of the turbulence's variance. Tilt, focus and the like drift between sensor and camera, whatever
the sensor's quality."""
PATTERN_CURVATURE, FREE_CURVATURE = 6.0, 2.0
"""The light that motion scatters adds to the image without interfering, so the information on the
motion is that on the phase, times the motion's variance, times these. Patterns act coherently."""
SLOW_SHARE, SLOW_BELOW = 2.5, 0.17
"""Between frames the largest scales boil more than they move, so neighbours do not tell their
motion. It is free below this many cycles in r0, with this multiple of the told motion's power."""
AMPLITUDE_CURVATURE = 2.5
"""Beside the phase's. Where only the two together are measured, the phase must take the longer
step, as its prior is the wider: with equal steps a fit needs a third more of them."""
LEAST_MOTION_RAD2 = 0.003
"""Keeps a block's scaling finite while the motion is near 0."""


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
class Motion:
    """The phase's change within the exposure: amounts of some patterns, and a free rest."""

    patterns: Array
    amounts: Array
    spread: float
    """Of each amount."""
    free_rad2: float = 0.0
    """The variance of the rest, whose spectrum is the phase's times `motion_share`."""
    from_neighbours: bool = False

    @property
    def centre(self) -> Array:
        return np.tensordot(self.amounts.astype(np.float32), self.patterns, 1)

    def block(self, information: Information, r0: float) -> Block:
        lit = (self.patterns * information.scene.aperture).reshape(len(self.patterns), -1)
        products = (lit @ lit.T).astype(float)
        told_rad2 = float(self.amounts @ products @ self.amounts)
        variance = told_rad2 + self.free_rad2 + LEAST_MOTION_RAD2
        curvature = 2 * information.flux * PATTERN_CURVATURE * variance * products
        spread = np.full(len(self.amounts), self.spread)
        patterns = LinearBlock(self.patterns, self.amounts, spread, curvature)
        frequency = information.modes.frequency
        slow = np.square(np.square(frequency * np.float32(r0 / SLOW_BELOW)))
        slow = np.float32(SLOW_SHARE * told_rad2 * self.from_neighbours) / (1 + slow**1.5)
        free = information.spectrum * motion_share(frequency, r0)
        free = free * (slow + np.float32(self.free_rad2)) + np.float32(1e-12)
        modes = ModeBlock(information, np.zeros_like(free), free, FREE_CURVATURE * variance)
        return SumBlock(patterns, modes)


@dataclass(frozen=True)
class Dispersion:
    """`Wavefront.dispersion_px`, near a known value."""

    centre_px: Array
    spread_px: tuple[float, float]
    """Of each of the two terms."""

    def block(self, information: Information) -> Block:
        # As for a tilt of that size, times each term's variance over the band; half of it shows.
        tilt = (2 * np.pi / information.sampling.period_px) ** 2 * information.area / (4 * np.pi)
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
    motion: Motion | None = None
    dispersion: Dispersion | None = None
    """Each of these three adds a block of unknowns."""

    @property
    def wavefront(self) -> Wavefront:
        """The likeliest one."""
        motion = None if self.motion is None else self.motion.centre
        dispersion_px = None if self.dispersion is None else self.dispersion.centre_px
        return Wavefront(self.centre, None, motion, dispersion_px)

    def blocks(self, information: Information) -> dict[str, Block]:
        """The unknowns, by the part of the wavefront that each block gives."""
        spectrum = information.spectrum
        cap = np.float32(kolmogorov_spectrum(self.known_below, self.r0))
        variance = np.minimum(spectrum, cap) + np.float32(DRIFT_SHARE) * spectrum
        blocks: dict[str, Block] = {"phase": ModeBlock(information, self.centre, variance)}
        if self.scintillation:
            blocks["log_amplitude"] = self.scintillation.block(information)
        if self.motion:
            blocks["motion"] = self.motion.block(information, self.r0)
        if self.dispersion:
            blocks["dispersion_px"] = self.dispersion.block(information)
        return blocks

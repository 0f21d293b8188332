"""What the mean power spectrum of a few frames shows of their speckles, with no fit of any frame.

Frozen speckles of a point have the power a T^2 / (a + T), as a share of the flux squared. T is the
telescope's transfer function, and a = 0.435 (r0 / D)^2 is one over the number of speckles. Real
frames are held against that: where their power ends gives lambda/D, its level gives the speckles'
contrast, and its slope gives their excess width.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from rtspeckle.frames import Array
from rtspeckle.optics.band import Band

BINS_PER_CYCLE = 128
"""Rings of the radial spectrum, for each cycle a pixel."""
SCALES = np.exp(np.arange(-0.76, 0.77, 0.01))
"""The multiples of the stated lambda/D that are tried: a little beyond a factor of 2 either way."""
MODEL_ERROR = 0.1
"""Of the logarithm of a ring's power. The seeing of a few frames is never the mean one."""
LOWEST, SEEING_WIDTHS = 0.25, 1.8
"""The fit begins at this share of the cut-off, and at this multiple of r0 / D. Below lies the
seeing disc."""
EDGE_CHI_SQUARE = 9.0
"""The values of lambda/D that fit within this much of the best are taken to be allowed."""


@dataclass(frozen=True)
class RadialSpectrum:
    """The power of frames over their flux squared, averaged in rings."""

    frequency: Array
    """In cycles a pixel."""
    power: Array
    samples: Array
    """The frequencies in each ring, times the frames."""

    @classmethod
    def of(cls, images: Array) -> "RadialSpectrum":
        """From (frame, y, x) images that have no background and fade to 0 at their edges."""
        size = images.shape[-1]
        power = np.mean(np.abs(fft.rfft2(images)) ** 2, axis=0, dtype=float)
        fy, fx = np.meshgrid(fft.fftfreq(size), fft.rfftfreq(size), indexing="ij")
        kept = (fx != 0) & (fy != 0)  # The axes hold the offsets of the rows and the columns.
        frequency = np.hypot(fx, fy)[kept]
        ring = (frequency * min(BINS_PER_CYCLE, size)).astype(int)
        counts = np.bincount(ring)
        means = (np.bincount(ring, each)[counts > 0] for each in (frequency, power[kept]))
        frequency, ring_power = (each / counts[counts > 0] for each in means)
        return cls(frequency, ring_power / power[0, 0], counts[counts > 0] * len(images))


@dataclass(frozen=True)
class SpeckleShape:
    """The speckles of some frames, beside frozen speckles of a point."""

    contrast: float
    """Their power towards low frequencies, over that of frozen ones. It is good to a factor 2."""
    blur_variance_px2: float
    """That of the Gaussian blur which would make their power fall as fast as it does."""
    signal_to_noise: float
    """Their power over the noise's, at half the cut-off."""
    point_signal_to_noise: float
    """The same for frozen speckles with their light."""


@dataclass(frozen=True)
class Resolution:
    """lambda/D in pixels, as the end of the speckles' power shows it."""

    best_px: float
    lowest_px: float
    highest_px: float


class SpectrumFit:
    """A radial spectrum as frozen speckles, blurred and scaled, above a floor of noise."""

    def __init__(
        self, spectrum: RadialSpectrum, obscuration: float, d_over_r0: float, band: Band
    ) -> None:
        self._spectrum, self._obscuration = spectrum, obscuration
        self._share = 0.435 / d_over_r0**2 / (1 - obscuration**2)
        self._lowest = min(max(LOWEST, SEEING_WIDTHS / d_over_r0), 0.5)
        self._lines = band.quadrature(5 if band.width > 0 else 1)

    def shape(self, resolution_px: float) -> SpeckleShape:
        """The speckles' contrast and width, if lambda/D is as given."""
        _, log_contrast, blur, log_floor = self._fit(resolution_px, self._lowest / resolution_px)
        middle = np.array([0.5 / resolution_px])
        point = float(self._frozen(middle, resolution_px)[0]) / math.exp(log_floor)
        seen = point * float(_softening(middle, log_contrast, blur)[0])
        return SpeckleShape(math.exp(log_contrast), blur, seen, point)

    def resolution(self, stated_px: float) -> Resolution:
        """The range of lambda/D that the spectrum allows. Soft or faint speckles allow any."""
        lowest = self._lowest / stated_px
        costs = np.full(len(SCALES), np.inf)

        def scan(indices: Array) -> int:
            for index in indices[(indices >= 0) & (indices < len(SCALES))]:
                costs[index] = self._fit(stated_px * SCALES[index], lowest)[0]
            return int(np.argmin(costs))

        best = scan(scan(np.arange(0, len(SCALES), 4)) + np.arange(-5, 6))
        rings = np.count_nonzero(self._spectrum.frequency > lowest)
        allowed = SCALES[costs <= costs[best] + EDGE_CHI_SQUARE * max(costs[best] / rings, 1)]
        return Resolution(*(stated_px * np.array([SCALES[best], allowed[0], allowed[-1]])).tolist())

    def _fit(self, resolution_px: float, lowest: float) -> tuple[float, float, float, float]:
        """Chi-square, the logarithm of the contrast, the blur, and the logarithm of the floor."""
        spectrum = self._spectrum
        used = (spectrum.frequency > lowest) & (spectrum.frequency < 0.65)
        frequency, measured = spectrum.frequency[used], np.log(spectrum.power[used] + 1e-30)
        frozen = self._frozen(frequency, resolution_px)
        weight = (MODEL_ERROR**2 + 2 / spectrum.samples[used]) ** -0.5
        # Demosaicing and compression make neighbouring pixels share their noise.
        tilt = 0.5 - frequency

        def parts(values: Array) -> tuple[Array, Array]:
            light = frozen * _softening(frequency, values[0], values[1])
            return light, np.exp(values[2] + values[3] * tilt)

        def misfit(values: Array) -> Array:
            return np.append((np.log(sum(parts(values)) + 1e-30) - measured) * weight, values[3])

        def slopes(values: Array) -> Array:
            light, floor = parts(values)
            columns = [light, -4 * np.pi**2 * frequency**2 * light, floor, tilt * floor]
            scaled = np.transpose(columns) * (weight / (light + floor + 1e-30))[:, None]
            return np.vstack([scaled, [0, 0, 0, 1]])

        level = measured[0] - math.log(frozen[0] + 1e-12)
        start = np.array([min(level, 2.0), 0.0, measured[-3:].mean(), 0.0])
        with np.errstate(over="ignore", invalid="ignore"):
            values, *_ = optimize.leastsq(misfit, start, Dfun=slopes, ftol=1e-4, full_output=True)
            cost = float(np.nan_to_num(np.sum(misfit(values) ** 2), nan=np.inf))
        return cost, float(np.clip(values[0], -20, 5)), float(values[1]), float(values[2])

    def _frozen(self, frequency: Array, resolution_px: float) -> Array:
        wavenumbers, weights = self._lines
        transfer = annular_transfer(
            np.outer(resolution_px / wavenumbers, frequency), self._obscuration
        )
        transfer = weights @ transfer
        pixel = np.sinc(frequency) ** 2
        return self._share * transfer**2 / (self._share + transfer) * pixel


def annular_transfer(frequency: Array, obscuration: float) -> Array:
    """A ring's overlap with itself over its area, at shifts in units of its diameter."""

    def overlap(first: float, second: float) -> Array:
        """Of two discs of these radii."""
        shift = np.maximum(frequency, 1e-9)
        area = np.zeros_like(shift)
        for radius, other in ((first, second), (second, first)):
            cosine = (shift**2 + radius**2 - other**2) / (2 * shift * radius + 1e-30)
            angle = np.arccos(cosine.clip(-1, 1))
            area += radius**2 * (angle - np.sin(2 * angle) / 2)
        return area

    hole = obscuration / 2
    area = overlap(0.5, 0.5) - 2 * overlap(0.5, hole) + overlap(hole, hole)
    return area.clip(0) / (np.pi * (0.25 - hole**2))


def _softening(frequency: Array, log_contrast: float, blur_variance_px2: float) -> Array:
    return np.exp(log_contrast - 4 * np.pi**2 * blur_variance_px2 * frequency**2)

"""The search for peaks of the autocorrelation, against noise that the maps themselves measure."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from rtspeckle.detection.grid import value_at
from rtspeckle.frames import Array
from rtspeckle.interferometry.fringes import Fringe, FringeFit, MeanSpectrum, Residuals, Smear
from rtspeckle.interferometry.lags import LagGrid
from rtspeckle.interferometry.scatter import Noise, measure_noise

INNER = 1.3
"""In lambda/D: closer in, a companion cannot be told from dispersion without a reference star."""
NEAR = 2.0
"""In lambda/D: closer in, the smooth function leaves too little noise to measure."""
LEAST_KEPT = 0.1
"""Nothing is sought where the smooth function imitates all but this share of a fringe."""
APART = 1.5
"""In lambda/D: two peaks that are closer are taken for one."""
PEAK_ERROR = 0.04
"""What a peak's model misses, as a share of the peak, since two stars see slightly other air."""
PEAK_ERROR_REACH = 2.0
DRAWN_OUT_PEAK_ERROR, DRAWN_OUT_REACH = 0.25, 3.0
"""The same where the speckles are drawn out: if a close pair does that, peaks are not."""
CLOSE_PAIRS = np.arange(0.55, 2.6, 0.15)
SMEARS = np.geomspace(1.2, 12, 22)
"""In lambda/D: the separations of bright pairs and the lengths of smears that start a fit."""
MOST_FILL = 0.1
"""A smear whose dark fringes hold more is a ripple, as noise makes them."""
LIKE_A_SMEAR = 0.1
"""From this amplitude, a fringe may be what the smooth function leaves of a smear."""
GAIN_SHARE = 0.8
"""Of the threshold's square, which a fringe at the threshold gains if all is linear."""
MOST_PEAKS = 6
"""Those of four stars."""


@dataclass(frozen=True)
class Peaks:
    """A fit, with what it leaves and the noise of that."""

    grid: LagGrid
    fit: FringeFit
    leftovers: Residuals
    searched: Array
    noise: Noise

    @property
    def amplitude(self) -> Array:
        """The map of what is left."""
        return self.leftovers.amplitude

    def sigma(self, but_for: Fringe | None = None) -> Array:
        """The measured noise, and the error of the models of the peaks."""
        variance = self.noise.measured**2
        drawn_out = self.fit.smear or any(is_close(self.grid, each) for each in self.fit.fringes)
        for fringe in self.fit.fringes:
            if fringe is not but_for:
                away = self.grid.distance(fringe.dx_px, fringe.dy_px) / self.grid.resolution_px
                share, reach = PEAK_ERROR, PEAK_ERROR_REACH
                if drawn_out and not is_close(self.grid, fringe):
                    share, reach = DRAWN_OUT_PEAK_ERROR, DRAWN_OUT_REACH
                variance = variance + (share * fringe.amplitude / (1 + (away / reach) ** 2)) ** 2
        return np.sqrt(variance)

    def snr_of(self, fringe: Fringe) -> float:
        return fringe.amplitude / float(value_at(self.sigma(fringe), fringe.dx_px, fringe.dy_px))

    def chance_gain(self, dx_px: float, dy_px: float) -> float:
        """What noise alone lets one more unknown gain: at this offset, or else near the star."""
        gains, grid = self.noise.measured**2 * self.leftovers.information, self.grid
        if math.hypot(dx_px, dy_px) > NEAR * grid.resolution_px:
            return float(value_at(gains, dx_px, dy_px))
        near = self.searched & (grid.separation <= (NEAR + 1) * grid.resolution_px)
        return float(np.median(gains[near])) if near.any() else math.inf

    def block_amplitudes(self, fringe: Fringe) -> Array:
        """Each block's part of a fringe's amplitude."""
        left = self.leftovers.blocks / np.sqrt(self.leftovers.information)
        parts = value_at(left, fringe.dx_px, fringe.dy_px)
        return parts + self.leftovers.shares * (fringe.amplitude - parts.sum())

    def is_echo(self, fringe: Fringe) -> bool:
        """Whether it lies at the sum or the difference of higher peaks' offsets, or at a multiple.

        Two companions make such a peak with each other, and so does one in a clipped frame.
        """
        higher = [each for each in self.fit.fringes if each.amplitude > fringe.amplitude]
        places = [complex(each.dx_px, each.dy_px) for each in higher]
        echoes = [times * place for place in places for times in (2, 3, 4)]
        for one, other in itertools.combinations(places, 2):
            echoes += [one + other, one - other]
        here = complex(fringe.dx_px, fringe.dy_px)
        gaps = (abs(side * echo - here) for echo in echoes for side in (1, -1))
        return min(gaps, default=math.inf) < self.grid.resolution_px / 2


def find_peaks(
    grid: LagGrid, spectrum: MeanSpectrum, threshold_snr: float, least_sigma: float
) -> Peaks:
    """Add fringes to the model for as long as they stand out from what they leave."""

    def measured(fit: FringeFit) -> Peaks:
        return _measured(grid, spectrum, fit, least_sigma)

    def beats(trial: Peaks, other: FringeFit, dx_px: float, dy_px: float) -> bool:
        gain = spectrum.gain(trial.fit, other)
        return gain > GAIN_SHARE * threshold_snr**2 * trial.chance_gain(dx_px, dy_px)

    peaks = measured(spectrum.fit())
    while len(peaks.fit.fringes) < MOST_PEAKS:
        fit = peaks.fit
        starts = [*_close_pairs(grid, spectrum, fit), *_proposals(peaks, threshold_snr)]
        trials = [spectrum.fit((*fit.fringes, each), fit.smear) for each in starts]
        # The smooth function cannot follow dark fringes, and would leave a row of false peaks.
        smeared = _with_smear(grid, spectrum, fit, [each.fringes[-1] for each in trials])
        accepted = None
        for trial in map(measured, sorted(trials, key=lambda each: -spectrum.gain(each, fit))):
            new = trial.fit.fringes[-1]
            rivals = [fit, smeared] if smeared and new.amplitude > LIKE_A_SMEAR else [fit]
            if (is_close(grid, new) or _holds(trial, threshold_snr)) and all(
                beats(trial, rival, new.dx_px, new.dy_px) for rival in rivals
            ):
                accepted = trial
                break
        if smeared and smeared.smear and smeared.smear.log_fill < math.log(MOST_FILL):
            best = accepted.fit if accepted else fit
            if spectrum.gain(smeared, best) > 0:
                trial = measured(smeared)
                accepted = trial if beats(trial, fit, 0, 0) else accepted
        if accepted is None:
            break
        peaks = accepted
    return peaks


def is_close(grid: LagGrid, fringe: Fringe) -> bool:
    """Whether a fringe is too wide to be told from dispersion."""
    return math.hypot(fringe.dx_px, fringe.dy_px) < INNER * grid.resolution_px


def _with_smear(
    grid: LagGrid, spectrum: MeanSpectrum, fit: FringeFit, rivals: list[Fringe]
) -> FringeFit | None:
    """The best fit with a smear. One twice as long as a pair has the same first dark fringe."""
    if fit.smear:
        return None
    starts = [
        2 * complex(each.dx_px, each.dy_px)
        for each in rivals
        if each.amplitude > LIKE_A_SMEAR
        and 2 * math.hypot(each.dx_px, each.dy_px) < SMEARS[-1] * grid.resolution_px
    ]
    if (place := spectrum.best_place(fit, _fan(grid, SMEARS), smeared=True)) is not None:
        starts.append(place)
    trials = [spectrum.fit(fit.fringes, Smear(start.real, start.imag)) for start in starts]
    return max(trials, key=lambda each: spectrum.gain(each, fit), default=None)


def _close_pairs(grid: LagGrid, spectrum: MeanSpectrum, fit: FringeFit) -> list[Fringe]:
    if any(is_close(grid, each) for each in fit.fringes):
        return []
    place = spectrum.best_place(fit, _fan(grid, CLOSE_PAIRS), smeared=False)
    return [] if place is None else [Fringe(place.real, place.imag, 0.4)]


def _fan(grid: LagGrid, separations: Array) -> Array:
    """Places x + iy on half circles, a third of lambda/D apart."""
    angles = [np.linspace(0, np.pi, round(3 * np.pi * each) + 6, False) for each in separations]
    places = [each * np.exp(1j * angle) for each, angle in zip(separations, angles, strict=True)]
    return np.concatenate(places) * grid.resolution_px


def _proposals(peaks: Peaks, threshold_snr: float) -> list[Fringe]:
    """The highest peak by each noise: one that is bright raises the measured noise itself."""
    grid, amplitude, free = peaks.grid, peaks.amplitude, peaks.searched.copy()
    for fringe in peaks.fit.fringes:
        free &= grid.distance(fringe.dx_px, fringe.dy_px) > APART * grid.resolution_px
    proposals = []
    for sigma in (peaks.noise.random, peaks.sigma()):
        best = np.argmax(np.where(free, amplitude / sigma, -np.inf))
        # A peak between pixels is higher than they are.
        if free.flat[best] and (amplitude / peaks.noise.random).flat[best] > 0.7 * threshold_snr:
            x, y = float(grid.x.flat[best]), float(grid.y.flat[best])
            proposals.append(Fringe(x, y, min(float(amplitude.flat[best]), 0.45)))
            free &= grid.distance(x, y) > APART * grid.resolution_px
    return proposals


def _holds(peaks: Peaks, threshold_snr: float) -> bool:
    """Whether the newest fringe is significant, in the searched area, and in more than a block."""
    *others, fringe = peaks.fit.fringes
    grid, place = peaks.grid, complex(fringe.dx_px, fringe.dy_px)
    if max(abs(place.real), abs(place.imag)) > grid.radius_px:
        return False
    gaps = [abs(place - side * complex(o.dx_px, o.dy_px)) for o in others for side in (1, -1)]
    if min(gaps, default=np.inf) < grid.resolution_px:
        return False
    parts, shares = peaks.block_amplitudes(fringe), peaks.leftovers.shares
    highest = np.argmax(parts - shares * fringe.amplitude)
    without_highest = (fringe.amplitude - parts[highest]) / (1 - shares[highest])
    return bool(
        value_at(peaks.searched.astype(float), place.real, place.imag) > 0.5
        and peaks.snr_of(fringe) >= threshold_snr
        and without_highest > 0.5 * fringe.amplitude
    )


def _measured(grid: LagGrid, spectrum: MeanSpectrum, fit: FringeFit, least_sigma: float) -> Peaks:
    leftovers = spectrum.leftovers(fit)
    searched = (grid.separation >= INNER * grid.resolution_px) & (leftovers.kept > LEAST_KEPT)
    empty = searched.copy()
    for fringe in fit.fringes:
        empty &= grid.distance(fringe.dx_px, fringe.dy_px) > grid.resolution_px
    noise = measure_noise(grid, leftovers, searched, empty, spectrum.width_px(fit), least_sigma)
    return Peaks(grid, fit, leftovers, searched, noise)

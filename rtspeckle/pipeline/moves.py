"""A run's sums, resampled onto the pixels of a camera that was mounted otherwise."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.sums import Sums
from rtspeckle.frames import Array
from rtspeckle.interferometry.correlations import Correlations
from rtspeckle.interferometry.lags import LagGrid, centred, lag_grid
from rtspeckle.pipeline.setup import Setup
from rtspeckle.pipeline.state import State

SHARP_ORDER = 5
"""Of the splines. At 2.5 pixels per lambda/D they keep a peak's height to within 1 %."""
_OVERSAMPLING = 4


@dataclass(frozen=True)
class Move:
    """An offset from the star is mirrored in y, turned from +x towards +y, and stretched."""

    turn_deg: float = 0.0
    is_mirrored: bool = False
    stretch: float = 1.0

    @property
    def turn(self) -> complex:
        return cmath.rect(1, math.radians(self.turn_deg))

    def of(self, place: complex) -> complex:
        """Where x + iy goes."""
        return (place.conjugate() if self.is_mirrored else place) * self.turn * self.stretch

    def undo(self, places: Array | complex) -> Array:
        """Where these came from."""
        places = np.asarray(places) / (self.turn * self.stretch)
        return places.conj() if self.is_mirrored else places

    def covered_px(self, radius_px: int) -> int:
        """The half width of the largest upright square within a moved one of this half width.

        Beyond it a sum would have an edge, which the filters turn into peaks. They also reach
        beyond the maps, so half a pixel too many does no harm.
        """
        return round(radius_px * self.stretch / (abs(self.turn.real) + abs(self.turn.imag)))

    def words(self) -> str:
        """As in "it was ..."."""
        steps = ["mirrored"] * self.is_mirrored
        steps += [f"turned by {self.turn_deg:.4g} degrees"] * bool(self.turn_deg)
        steps += [f"stretched by {self.stretch - 1:+.2%}"] * (self.stretch != 1)
        return " and ".join(steps)


def move_sums(state: State, move: Move, old: Setup, new: Setup) -> None:
    """Overwrite the sums of a run under `old`, as if its frames had come with other sky angles."""
    instrument, totals = old.instrument(), state.speckle_totals
    if not (shape := state.frame_shape):
        return
    before, after = instrument.grid(shape), new.instrument().grid(shape)
    if move == Move() and before.radius_px == after.radius_px:
        return
    for sums in _all_sums(state):
        _move_blocks(sums, move, after)
    state.throughput.turn(move.turn, move.is_mirrored)
    if (moments := state.bias.moments) is not None:
        state.bias.moments = np.array(
            [[moved(each, move, after.reach_px) for each in half] for half in moments]
        )
    lags = lag_grid(after.radius_px, instrument.resolution_px)
    totals.spectrum.blocks = [_moved_correlations(b, move, lags) for b in totals.spectrum.blocks]


def forget_detector(state: State) -> None:
    """For a sum of runs that were turned against each other, which has no one map on the detector.

    Each run took a ghost into its image model, so the sum would show it turning with the sky.
    """
    for sums in _all_sums(state):
        sums.turn_difference = None


def _all_sums(state: State) -> tuple[Sums, ...]:
    return state.sums, state.speckle_totals.weighted.sums, state.speckle_totals.unconfirmed.sums


def moved(image: Array, move: Move, reach_px: int, order: int = SHARP_ORDER) -> Array:
    """A centred square map after the move, out to `reach_px`. Beyond it, its edge continues."""
    axis = np.arange(-reach_px, reach_px + 1)
    at = move.undo(axis + 1j * axis[:, None]) + len(image) // 2 * (1 + 1j)
    return ndimage.map_coordinates(image, [at.imag, at.real], float, order, mode="nearest")


def _move_blocks(sums: Sums, move: Move, grid: OffsetGrid) -> None:
    if not sums.blocks:
        return

    def angles(cosines: float, sines: float) -> tuple[float, float]:
        turn = complex(cosines, -sines if move.is_mirrored else sines) / move.turn
        return turn.real, turn.imag

    for block in sums.blocks:
        block.statistic = moved(block.statistic, move, grid.reach_px)
        block.variance = moved(block.variance, move, grid.reach_px, 3).clip(0)
        places = [(each[0], move.of(complex(*each[1:]) / each[0])) for each in block.modelled]
        block.modelled = [
            [amount, amount * place.real, amount * place.imag]
            for amount, place in places
            if grid.holds(place.real, place.imag)
        ]
        block.angle_cosines, block.angle_sines = angles(block.angle_cosines, block.angle_sines)
    sums.angle_cosines, sums.angle_sines = angles(sums.angle_cosines, sums.angle_sines)
    if sums.turn_difference is not None:
        sums.turn_difference = moved(sums.turn_difference, move, grid.reach_px)


def _moved_correlations(block: Correlations, move: Move, lags: LagGrid) -> Correlations:
    return replace(
        block,
        power=_moved_power(block.power, move, lags),
        skew=moved(block.skew, move, lags.whole_px),
        overlap=moved(block.overlap, move, lags.radius_px, 1),
        halo=None if block.halo is None else moved(block.halo, move, lags.reach_px, 1),
    )


def _moved_power(power: Array, move: Move, lags: LagGrid) -> Array:
    """Resampled in frequency, which keeps the noise's floor flat. In lag that is one pixel."""
    size = len(power)
    fine = _OVERSAMPLING * size
    correlation = fft.fftshift(fft.irfft2(power, (size, size)))
    spectrum = fft.fft2(np.roll(np.pad(correlation, (0, fine - size)), -(size // 2), (0, 1))).real
    axis = fft.fftfreq(fine)
    here = axis + 1j * axis[:, None]
    there = move.undo(here) * move.stretch**2
    # The corners have nowhere to come from, and hold only noise.
    there = np.where(np.maximum(abs(there.real), abs(there.imag)) > 0.5, here, there) * fine
    spectrum = ndimage.map_coordinates(spectrum, [there.imag, there.real], mode="grid-wrap")
    correlation = centred(fft.ifft2(spectrum).real, lags.reach_px)
    taper = lags.taper if lags.size < size else 1
    return fft.rfft2(fft.ifftshift(correlation * taper)).real

"""The prior on the wavefront over consecutive frames."""

import functools
from dataclasses import dataclass

import numpy as np

from rtspeckle.air.flow import Flow
from rtspeckle.frames import Array
from rtspeckle.optics.shutter import moments_of
from rtspeckle.optics.turbulence import scintillation_share
from rtspeckle.optics.waves import PlaneWaves
from rtspeckle.retrieval.prior import Scintillation

MEMORY = 4
"""A moment is predicted from this many earlier ones, or from its whole exposure if that has
more."""
UNPREDICTABLE = 1e-3
"""The share of each wave's variance that is new at every moment."""


@dataclass(frozen=True)
class MoviePrior:
    """Gaussian, with Kolmogorov's spectrum in space and the `flow`'s correlation in time."""

    flow: Flow
    moments: int
    """The number of instants in each exposure."""
    spacing_m: float
    """The distance between pupil samples."""
    r0: float
    """In pupil samples, at the central wavelength."""
    scintillation: Scintillation | None = None

    def variance(self, waves: PlaneWaves) -> Array:
        """Each wave's variance, [map, *waves.shape]. The maps are the phase and, with
        scintillation, the log amplitude."""
        phase = waves.kolmogorov * np.float32(self.r0 ** (-5 / 3))
        if (aloft := self.scintillation) is None:
            return phase[None]
        share = aloft.share * scintillation_share(waves.frequency, aloft.fresnel)
        return np.array([phase, phase * share + 1e-12], np.float32)

    def correlation(self, waves: PlaneWaves, count: int) -> Array:
        """[wave, moment, moment] over the first `count` moments, for both maps' waves in a row."""
        return _correlation(self.flow, self.moments, self.spacing_m, waves, count)

    def precision(self, waves: PlaneWaves, frames: int) -> Array:
        """The banded matrix of a `Chain` of so many frames, for all the maps' waves in a row."""
        variance = self.variance(waves)
        unit = _unit_precision(self.flow, self.moments, self.spacing_m, waves, frames)
        return unit[..., : variance.size] * (1 / variance.ravel())


@functools.lru_cache(maxsize=2)
def _unit_precision(
    flow: Flow, moments: int, spacing_m: float, waves: PlaneWaves, frames: int
) -> Array:
    """For waves of unit variance: the sum of e^H e over each moment's error of prediction e."""
    errors = _prediction_errors(flow, moments, spacing_m, waves)
    rows, band, count = frames * moments, *errors.shape[1:]
    matrix = np.zeros((rows, band, count), np.complex64)
    for row in range(rows):
        error = errors[row if row < band else band - 1 + (row - band + 1) % moments]
        for back in range(min(band, row + 1)):
            matrix[row - back, : band - back] += error[back].conj() * error[back:]
    return matrix


@functools.lru_cache(maxsize=2)
def _prediction_errors(flow: Flow, moments: int, spacing_m: float, waves: PlaneWaves) -> Array:
    """[moment, lag, wave]: the weights that give a moment's error of prediction, in its sigmas.

    The first moments have fewer before them. The last `moments` repeat for ever.
    """
    memory = max(MEMORY * flow.linked, moments - 1)
    matrices = _correlation(flow, moments, spacing_m, waves, memory + moments)
    errors = np.zeros((memory + moments, memory + 1, len(matrices)), np.complex64)
    for row in range(len(errors)):
        known = np.arange(row, max(row - memory, 0) - 1, -1)
        first = np.eye(len(known))[None, :, :1]
        column = np.linalg.solve(matrices[:, known[:, None], known], first)[..., 0]
        errors[row, : len(known)] = column.conj().T / np.sqrt(column[:, 0].real)
    return errors


def _correlation(
    flow: Flow, moments: int, spacing_m: float, waves: PlaneWaves, count: int
) -> Array:
    frame, moment = np.divmod(np.arange(count), moments)
    times = frame + flow.duty * moments_of(moments)[0][moment]
    lags, which = np.unique(np.subtract.outer(times, times).round(9), return_inverse=True)
    values = flow.correlation(waves.fx / spacing_m, waves.fy / spacing_m, lags)
    matrices = values.reshape(len(lags), -1).T[:, which.reshape(count, count)]
    return matrices + UNPREDICTABLE * np.eye(count)

"""The winds, from how the fitted wavefronts of consecutive frames resemble each other."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage, optimize, signal

from rtspeckle.air.flow import Flow, Wind, drift
from rtspeckle.frames import Array
from rtspeckle.optics.waves import PERIOD, PlaneWaves

LAGS = 3
"""In frames."""
MOST_WAVES = 20
"""The number of spatial frequencies used along each axis. Higher ones are measured poorly."""
SPEEDS = 0.02 * 1.35 ** np.arange(17)
"""The wind speeds that are tried, in r0 a frame."""
DIRECTIONS = 20
SCATTER = 0.14
"""Each trial wind's velocities scatter by this share of its speed, so that the trials together
cover all velocities."""
BOILINGS = (0.004, 0.012, 0.036, 0.11)
UNKNOWN_SHARE = 0.05
"""This share of the turbulence is given winds of any direction, in case the estimate missed
some."""
MEASURED = 30.0
"""A wave counts as measured if its variance is this many times that of its photon noise."""
SIGNIFICANT = 1.0
"""Each wind's evidence is lowered by this many sigma. Otherwise some trials would fit noise."""
FEWEST_SAMPLES = 50
"""No wind is measured in a pupil with fewer samples inside its edges, such as a mask of holes."""
LEAST_KEPT = 0.3
"""Frames are linked if the winds explain this share of their variance."""


@dataclass(frozen=True)
class LaggedSpectra:
    """Sums over frames of a(t + lag) conj(a(t)), for the plane waves a of the maps in the pupil."""

    products: Array
    """[lag, phase or log amplitude, sign of fx, fy, fx, real or imaginary], from lag 0."""
    pairs: Array
    """The number of pairs of frames at each lag."""

    def __add__(self, other: "LaggedSpectra") -> "LaggedSpectra":
        return LaggedSpectra(self.products + other.products, self.pairs + other.pairs)

    def scaled(self, factor: float) -> "LaggedSpectra":
        return LaggedSpectra(self.products * factor, self.pairs * factor)


def inner_pupil(aperture: Array) -> Array:
    """1 where a phase's curvature is known, falling to 0 where it is not."""
    lit = ndimage.minimum_filter(aperture / aperture.max(), footprint=np.abs(_LAPLACIAN) > 0)
    return np.clip(2 * lit - 0.4, 0, 1).astype(np.float32)


def curvature_waves(waves: PlaneWaves, phases: Array, inner: Array) -> Array:
    """The plane-wave amplitudes of the Laplacian of `phases` [frame, n, n], within `inner_pupil`.

    The Laplacian's spectrum is nearly flat, so the pupil's edge leaks no strong wave into weak
    ones.
    """
    curvatures = ndimage.correlate(phases, _LAPLACIAN[None])
    curvatures -= np.tensordot(curvatures, inner / (inner.sum() + 1e-9), 2)[:, None, None]
    return waves.from_grids(curvatures * inner)[..., :MOST_WAVES, :MOST_WAVES]


def lagged_spectra(
    waves: PlaneWaves, phases: Array, log_amplitudes: Array | None, aperture: Array
) -> LaggedSpectra:
    """The lagged spectra of consecutive frames.

    `phases`, in radians, and `log_amplitudes` are [frame, n, n]. `aperture` is (n, n).
    """
    inner = inner_pupil(aperture)
    of_phase = curvature_waves(waves, phases, inner)
    movie = np.stack([of_phase, 0 * of_phase], axis=1)
    if log_amplitudes is not None:
        movie[:, 1] = waves.from_grids(log_amplitudes * inner)[..., :MOST_WAVES, :MOST_WAVES]
    pairs = np.maximum(len(movie) - np.arange(LAGS + 1), 0)
    products = [np.sum(movie[len(movie) - n :] * movie[:n].conj(), axis=0) for n in pairs]
    return LaggedSpectra(np.array(products)[..., None].view(np.float32), pairs.astype(float))


def estimate_flow(
    seen: LaggedSpectra,
    waves: PlaneWaves,
    aperture: Array,
    spacing_m: float,
    r0: float,
    flux: float,
) -> Flow | None:
    """The non-negative mixture of winds that best explains the measured correlations.

    Args:
        seen: The lagged spectra of the fitted wavefronts.
        waves: The basis in which they were taken.
        aperture: (n, n), the pupil's amplitude, whose squares sum to 1.
        spacing_m: The distance between pupil samples.
        r0: The Fried parameter in pupil samples.
        flux: The star's detected photons in a typical frame.

    Returns:
        The flow with a duty of 1, or None if consecutive frames are not correlated.
    """
    inner = inner_pupil(aperture)
    if seen.pairs[1] < 3 or inner.sum() < FEWEST_SAMPLES:
        return None
    lags = np.flatnonzero(seen.pairs > 0)[1:]
    products = np.ascontiguousarray(seen.products, np.float32).view(np.complex64)[..., 0]
    means = products / np.maximum(seen.pairs, 1e-9)[:, None, None, None, None]
    power = ndimage.uniform_filter(means[0].real, 3, axes=(2, 3)) + 1e-30
    size = power.shape[-1]
    frequency = waves.frequency[:, :size, :size]
    ratio = 2 * flux * np.sum(aperture**4) * waves.kolmogorov[:, :size, :size] * r0 ** (-5 / 3)
    # The pupil holds less than two periods of the longest waves.
    weights = ratio / (ratio + MEASURED) * (frequency * waves.size > 1.5)

    turns = np.exp(2j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS)
    velocities = np.append(0, np.outer(SPEEDS * r0, turns))
    scatters = SCATTER * np.abs(velocities) + 0.3 * SPEEDS[0] * r0
    along_x, along_y = (
        drift(np.multiply.outer(lags, f)[:, None], v[:, None], scatters[:, None]).astype(
            np.complex64
        )
        for f, v in (
            (waves.fx[:, :size].ravel(), velocities.real),
            (waves.fy[:size], velocities.imag),
        )
    )
    shapes = along_x.reshape(len(lags), -1, 2, 1, size) * along_y[:, :, None, :, None]
    shapes *= _overlap(inner, np.outer(lags, velocities))[..., None, None, None]
    rows = (shapes * weights.astype(np.float32)).reshape(*shapes.shape[:2], -1).view(np.float32)
    values = (means[lags] / power * weights).astype(np.complex64)
    values = values.reshape(len(lags), 2, -1).view(np.float32)
    normal, pulls = rows @ rows.swapaxes(1, 2), values @ rows.swapaxes(1, 2)
    # Neighbouring waves are alike, as the pupil holds a part of their period.
    noise = np.sqrt((PERIOD * waves.size) ** 2 / np.sum(inner**2) / (2 * seen.pairs[1]))
    ridge = 2e-3 * float(normal[0, 0, 0])

    def mixture(boiling: float, index: int, among: Array, sigmas: float) -> tuple[float, Array]:
        """The misfit and the shares, `among` these winds, of the phase or of the log amplitude."""
        kept, shares = np.exp(-boiling * lags), np.zeros(len(velocities))
        matrix = np.tensordot(kept**2, normal[:, among][:, :, among], 1) + ridge * np.eye(
            len(among)
        )
        pull = kept @ pulls[:, index, among] - sigmas * noise * np.sqrt(kept**2 @ normal[:, 0, 0])
        root = linalg.cholesky(matrix)
        target = linalg.solve_triangular(root, pull, trans="T")
        shares[among], misfit = optimize.nnls(root, target, maxiter=50 * len(target))
        return misfit**2 - target @ target, shares

    # First the winds that stand above the noise are chosen, and then their shares are measured.
    every = np.arange(len(velocities))
    chosen = [np.flatnonzero(mixture(BOILINGS[0], i, every, SIGNIFICANT)[1]) for i in range(2)]
    if not len(chosen[0]):
        return None
    boiling = min(BOILINGS, key=lambda each: mixture(each, 0, chosen[0], 0)[0])
    among = np.union1d(*chosen)
    of_phase, of_amplitude = (mixture(boiling, index, among, 0)[1] for index in range(2))
    if of_phase.sum() < LEAST_KEPT:
        return None
    return _flow_of(velocities * spacing_m, scatters * spacing_m, of_phase, of_amplitude, boiling)


def _flow_of(
    velocities_m: Array, scatters_m: Array, of_phase: Array, of_amplitude: Array, boiling: float
) -> Flow:
    """What the winds leave unexplained of the log amplitude goes with the faster ones."""
    of_phase = of_phase / of_phase.sum()
    aloft = of_phase * (np.abs(velocities_m) ** 2 + scatters_m**2)
    of_amplitude = of_amplitude + max(1 - of_amplitude.sum(), 0) * aloft / aloft.sum()
    shares = np.array([of_phase, of_amplitude / of_amplitude.sum()]) * (1 - UNKNOWN_SHARE)
    winds = [
        Wind(at.real, at.imag, float(scatter_m), *both)
        for at, scatter_m, both in zip(
            velocities_m.tolist(), scatters_m, shares.T.tolist(), strict=True
        )
        if max(both) > 1e-3
    ]
    unknown = Wind(0.0, 0.0, float(np.sqrt(aloft.sum())), UNKNOWN_SHARE, UNKNOWN_SHARE)
    return Flow((*winds, unknown), boiling, 1.0)


def _overlap(inner: Array, shifts: Array) -> Array:
    """The share of the pupil that it has in common with itself, moved by x + iy samples."""
    common = signal.fftconvolve(inner, inner[::-1, ::-1])
    at = np.array([shifts.imag, shifts.real]) + len(inner) - 1
    return ndimage.map_coordinates(common / common.max(), at, order=1).astype(np.float32)


_LAPLACIAN = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]], np.float32)

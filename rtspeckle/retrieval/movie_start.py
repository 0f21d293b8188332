"""Where the fit of a movie starts: from a rough phase for each frame, or from the frames before."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.shutter import moments_of
from rtspeckle.optics.waves import PlaneWaves
from rtspeckle.retrieval.chain import Chain, multiply
from rtspeckle.retrieval.inner import Inner
from rtspeckle.retrieval.lbfgs import Minimiser, Slopes
from rtspeckle.retrieval.movie_prior import UNPREDICTABLE, MoviePrior

SMOOTHING_STEPS = 10
TRUST = 10.0
"""The start weights the rough phases this many times more than their stated error justifies,
because the fit is slow to restore what the start has smoothed away."""
LIT_SHARE = 0.6
"""The share of the waves' period that the pupil fills."""
FITTED_ERROR = (3.0, 0.3)
"""A fitted wave's error variance: so many times what photon noise alone would leave, plus, for the
log amplitude, this share of its whole variance."""
SURPRISE = 4.0
"""A forecast's error variance is taken to be this many times what the flow predicts."""


@dataclass(frozen=True)
class MovieGaussian:
    """The prior on a movie's waves, expanded about the point at which the fit starts.

    The waves are complex64 [moment, wave]: all frames' moments in order, and the phase's waves
    followed by the log amplitude's. The cost at `start` + x is Re(slope^H x) + x^H precision x / 2.
    """

    start: Array
    slope: Array
    precision: Array
    """Banded, as for a `Chain`."""
    sensed: Array | float = 0.0
    """[wave]: the further precision with which a sensor has measured each frame's mean."""

    def narrowed(self, inner: Inner) -> "MovieGaussian":
        """Over the inner waves alone. No wave's prior depends on another's."""
        sensed = self.sensed if isinstance(self.sensed, float) else inner.narrowed(self.sensed, -2)
        start, slope = inner.narrowed(self.start), inner.narrowed(self.slope, -1)
        return MovieGaussian(start, slope, inner.narrowed(self.precision, -2), sensed)


def from_rough_phases(
    prior: MoviePrior,
    waves: PlaneWaves,
    inner: Inner,
    rough: Array,
    aperture: Array,
    error: Array,
    sensed: bool,
) -> MovieGaussian:
    """The prior of a movie, started at the likeliest movie that has a rough phase in each frame.

    Args:
        prior: The turbulence's spectrum in space and time.
        waves: The basis on the full pupil grid.
        inner: It selects the low frequencies. The other waves start at 0.
        rough: [frame, n, n], each frame's approximate mean phase in radians.
        aperture: (n, n), the pupil's amplitude.
        error: The variance of the error of `rough` in each wave, of the shape `waves.shape`.
        sensed: Whether a sensor measured `rough`. It is then independent evidence, and the prior is
            centred on the start. Otherwise it came from the frames that are about to be fitted, and
            the prior stays centred on 0.
    """
    precision, count = prior.precision(waves, len(rough)), waves.frequency.size
    of_phase = np.ascontiguousarray(inner.narrowed(precision[..., :count], -2))
    start, slope = np.zeros((2, len(precision), precision.shape[-1]), np.complex64)
    light = np.maximum(inner.maps((aperture / aperture.max()) ** 2), 0)
    weights = light * np.float32(TRUST / error.min() / inner.share**2)
    movie = _smoothed(of_phase, inner.waves, inner.maps(rough), weights)
    inner.insert(movie, start[:, :count])
    if sensed:
        return MovieGaussian(
            start, slope, precision, np.pad(1 / error.ravel(), (0, len(slope.T) - count))
        )
    inner.insert(multiply(of_phase, movie) * np.float32(inner.share**2), slope[:, :count])
    return MovieGaussian(start, slope, precision)


def _smoothed(precision: Array, waves: PlaneWaves, rough: Array, weights: Array) -> Array:
    """Wiener-filter the rough phases. That needs iterations, as the pupil hides part of each
    wave."""
    frames, curvature = len(rough), np.float32(LIT_SHARE * weights.max())
    shares = moments_of(len(precision) // frames)[1].astype(np.float32)
    of_mean = np.full((frames, precision.shape[-1]), curvature)
    chain = Chain(precision, shares, of_mean, 0 * of_mean)
    movie, by_movie = np.zeros((2, len(precision), precision.shape[-1]), np.complex64)

    def cost(point: Array) -> tuple[float, Slopes]:
        chain.colour(point.view(np.complex64).reshape(movie.shape), movie)
        means = shares @ movie.view(np.float32).reshape(frames, len(shares), -1)
        misfit = waves.to_grids(means.view(np.complex64).reshape(frames, *waves.shape)) - rough
        pull = weights * misfit

        def slopes(gradient: Array) -> None:
            by_means = waves.from_grids(pull).view(np.float32).reshape(means.shape)
            by_means -= curvature * means
            parts = by_movie.view(np.float32).reshape(frames, len(shares), -1)
            np.multiply(by_means[:, None], shares[:, None], out=parts)
            chain.colour_adjoint(by_movie)
            np.add(point, parts.ravel(), out=gradient)

        squares = np.vdot(pull, misfit) + point @ point - curvature * np.vdot(means, means)
        return float(squares) / 2, slopes

    point = np.zeros(2 * movie.size, np.float32)
    Minimiser(point.size).run(cost, point, SMOOTHING_STEPS, 0.0)
    return movie


class Forecast:
    """Predicts a frame's waves from those fitted to the frames before it.

    Args:
        prior: The turbulence's spectrum in space and time.
        waves: The basis on the pupil grid.
        information: The Fisher information that one frame holds on one wave.
        earlier: The number of earlier frames that are used.
    """

    def __init__(
        self, prior: MoviePrior, waves: PlaneWaves, information: float, earlier: int
    ) -> None:
        moments, variance = prior.moments, prior.variance(waves)
        known, count = earlier * moments, variance.size
        error = FITTED_ERROR[0] * moments / (information * variance)
        error[1:] += FITTED_ERROR[1]
        matrices = prior.correlation(waves, known + moments)[:count]
        among = matrices[:, :known, :known] + error.reshape(-1, 1, 1) * np.eye(known)
        gains = np.linalg.solve(among, matrices[:, :known, known:]).conj().swapaxes(1, 2)
        rest = matrices[:, known:, known:] - gains @ matrices[:, :known, known:]
        rest += UNPREDICTABLE * np.eye(moments)
        inverse = np.linalg.inv(rest) / (SURPRISE * variance.reshape(-1, 1, 1))
        self._gains = np.ascontiguousarray(gains.transpose(1, 2, 0), np.complex64)
        self._precision = np.zeros((moments, moments, count), np.complex64)
        for row, column in zip(*np.tril_indices(moments), strict=True):
            self._precision[row, row - column] = inverse[:, row, column]

    def after(self, movie: Array) -> MovieGaussian:
        """The next frame's prior. `movie` is [moment, wave], and ends with the frame before it."""
        start = np.sum(self._gains * movie[-self._gains.shape[1] :], axis=1)
        return MovieGaussian(start, np.zeros_like(start), self._precision)

"""How the turbulence changes with time: layers that blow and boil. Times are in frame intervals."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.frames import Array

MOMENTS_PER_R0, MOST_MOMENTS = 1.6, 6
"""An exposure gets this many more moments for each r0 that the wind travels during it, up to the
second number."""


@dataclass(frozen=True)
class Wind:
    """A group of layers with a Gaussian distribution of velocities.

    Velocities are in metres a frame, along the detector's axes.
    """

    x_m: float
    y_m: float
    scatter_m: float
    """The standard deviation along each axis."""
    phase_share: float
    amplitude_share: float
    """These layers' shares of the variance of the phase, and of that of the log amplitude."""


@dataclass(frozen=True)
class Flow:
    """The air's correlation in time."""

    winds: tuple[Wind, ...]
    boiling: float
    """Apart from its drift, a layer decorrelates as exp(-boiling x lag in frames)."""
    duty: float
    """The share of a frame's interval that is exposed."""
    linked: bool = True
    """Whether consecutive frames are correlated. If not, the exposure is the unit of time."""

    def with_unknown(self, unknown: Wind) -> "Flow":
        """The flow with `unknown` as its last wind, which represents the unmeasured layers.

        The shares of the other winds are rescaled, so that all still sum to 1.
        """
        *known, last = self.winds
        of_phase = (1 - unknown.phase_share) / (1 - last.phase_share)
        of_amplitude = (1 - unknown.amplitude_share) / (1 - last.amplitude_share)
        known = [
            Wind(
                w.x_m,
                w.y_m,
                w.scatter_m,
                of_phase * w.phase_share,
                of_amplitude * w.amplitude_share,
            )
            for w in known
        ]
        return replace(self, winds=(*known, unknown))

    def moments(self, r0_m: float) -> int:
        """The number of instants at which the wavefront must be sampled in one exposure."""
        sweep = self.duty * self.speed_m / r0_m
        return min(math.ceil(1.2 + MOMENTS_PER_R0 * sweep), MOST_MOMENTS) if sweep else 1

    @property
    def speed_m(self) -> float:
        """The rms speed of the phase, in metres a frame."""
        squares = [each.x_m**2 + each.y_m**2 + 2 * each.scatter_m**2 for each in self.winds]
        return float(np.sqrt(np.dot(squares, [each.phase_share for each in self.winds])))

    def frames_alike(self, frequencies: tuple[float, ...]) -> Array:
        """The effective number of frames that measure the same wave of the log amplitude.

        It is the sum over all lags of the squared correlation, averaged over the wave's direction,
        at each of the `frequencies` in cycles a metre.
        """
        return _frames_alike(self, frequencies)

    def correlation(self, fx: Array, fy: Array, lags: Array) -> Array:
        """<a(t + lag) conj(a(t))> / <|a|^2> for the waves a exp(2 pi i (fx x + fy y)).

        `fx` is (2, n) and `fy` is (n,), in cycles a metre. The result is complex
        [lag, phase or log amplitude, 2, fy, fx].
        """
        x_m, y_m, scatter_m, *shares = np.transpose([list(vars(w).values()) for w in self.winds])
        along_x, along_y = (
            drift(np.multiply.outer(lags, f.ravel())[:, None], v[:, None], scatter_m[:, None])
            for f, v in ((fx, x_m), (fy, y_m))
        )
        kept = np.exp(-self.boiling * np.abs(lags))[:, None, None] * shares
        sums = (along_y.swapaxes(1, 2)[:, None] * kept[:, :, None]) @ along_x[:, None]
        return sums.reshape(len(lags), 2, len(fy), *fx.shape).swapaxes(2, 3)


def drift(frequency_by_lag: Array, velocity: Array, scatter: Array) -> Array:
    """The mean of exp(-2 pi i frequency v lag), over a Gaussian of velocities v along one axis."""
    turn = 2 * np.pi * frequency_by_lag
    return np.exp(-1j * turn * velocity - (turn * scatter) ** 2 / 2)


@functools.lru_cache(maxsize=4)
def _frames_alike(flow: Flow, frequencies: tuple[float, ...]) -> Array:
    along = np.array(frequencies) / np.sqrt(2)
    correlation = flow.correlation(np.array([along, -along]), along, np.arange(1.0, 12))[:, 1]
    return np.asarray(
        1 + 2 * np.sum(np.abs(correlation.diagonal(0, 2, 3)) ** 2, axis=0).mean(axis=0)
    )

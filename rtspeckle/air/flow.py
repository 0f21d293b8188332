"""How the turbulence changes with time: layers that blow and boil. Times are in frame intervals."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.frames import Array

MOMENTS_PER_R0, MOST_MOMENTS = 1.6, 6
"""For each r0 that the wind goes in an exposure."""


@dataclass(frozen=True)
class Wind:
    """Layers whose velocities scatter about one, in metres a frame along the detector's axes."""

    x_m: float
    y_m: float
    scatter_m: float
    """The standard deviation along each axis."""
    phase_share: float
    amplitude_share: float
    """Of the variance of the phase, and of the log amplitude."""


@dataclass(frozen=True)
class Flow:
    """The air's correlation in time."""

    winds: tuple[Wind, ...]
    boiling: float
    """The rate, for each frame, at which a layer forgets itself."""
    duty: float
    """The share of a frame's interval that is exposed."""
    linked: bool = True
    """Whether a frame resembles the next. If not, the exposure is the unit of time."""

    def with_unknown(self, unknown: Wind) -> "Flow":
        """With this in place of the last wind, which stands for the layers that were not seen."""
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
        """How many of them the image of an exposure needs."""
        sweep = self.duty * self.speed_m / r0_m
        return min(math.ceil(1.2 + MOMENTS_PER_R0 * sweep), MOST_MOMENTS) if sweep else 1

    @property
    def speed_m(self) -> float:
        """The rms speed of the phase, in metres a frame."""
        squares = [each.x_m**2 + each.y_m**2 + 2 * each.scatter_m**2 for each in self.winds]
        return float(np.sqrt(np.dot(squares, [each.phase_share for each in self.winds])))

    def frames_alike(self, frequencies: tuple[float, ...]) -> Array:
        """How many frames show the same wave of the log amplitude, at these cycles a metre: the
        sum of its squared correlation over all lags, as a mean over its direction."""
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

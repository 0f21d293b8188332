"""A fit's unknowns, as blocks. Each block has its prior, and is scaled so that its curvature is 1.

The minimiser sees one vector, the *point*, which is 0 at the priors' centres.
"""

import functools
import itertools
from typing import Protocol

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import float32, kernel
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.optics.turbulence import CosineModes

UNSEEN_INFORMATION = 0.6
"""The curvature assumed for a ripple whose halo is not seen, beside one whose halo is. Such ripples
still couple halo and core, and long steps along them leave the linear regime: with 0.05 a fit
takes half as many evaluations again."""


class Information:
    """What one frame can tell of the pupil's field.

    A ripple scatters light to one place in the halo. Its Fisher information is 2 flux / pupil
    samples where that place is in the window and brighter than the noise.
    """

    def __init__(
        self,
        sampling: Sampling,
        modes: CosineModes,
        scene: Scene,
        flux: float,
        noise_variance: float,
        r0: float,
    ) -> None:
        self.sampling, self.modes, self.scene, self.flux = sampling, modes, scene, flux
        self.area = 1 / float(np.sum(scene.aperture**4))
        """The pupil's, in samples."""
        self.spectrum = modes.kolmogorov * np.float32(r0 ** (-5 / 3))
        """The variance of each mode of the phase."""
        halo = self.spectrum * np.float32(flux / sampling.period_px**2)
        in_window, noise = _in_window(sampling, modes), np.float32(noise_variance)
        self.seen = in_window * halo / (halo + noise)
        """For each mode, the share of the full information that the frame holds."""
        self.full = np.float32(2 * flux / self.area)
        self.per_mode = self.full * (UNSEEN_INFORMATION + (1 - UNSEEN_INFORMATION) * self.seen)
        """The curvature by which modes are scaled."""


@functools.lru_cache(maxsize=8)
def _in_window(sampling: Sampling, modes: CosineModes) -> Array:
    """Near 1 for the modes whose light falls in the window."""
    offset_px = modes.frequency * sampling.period_px
    return 1 / (1 + (offset_px / (0.55 * sampling.window_px)) ** 12)


class Block(Protocol):
    """The unknowns behind one part of the wavefront."""

    size: int
    measured: float
    """How many of them the frame determines, rather than the prior."""

    def value(self, point: Array) -> Array:
        """The part of the wavefront at this point. The next call may overwrite it."""

    def locate(self, value: Array, point: Array) -> None:
        """Overwrite `point` with the inverse of `value`."""

    def pull(self, point: Array, by_value: Array, gradient: Array) -> float:
        """Overwrite `gradient` with the likelihood's and the prior's; return the prior's cost."""


class ModeBlock:
    """A map of the pupil, as cosine modes with independent Gaussian priors about `centre`."""

    def __init__(
        self,
        information: Information,
        centre: Array,
        prior_variance: Array,
        sensitivity: float = 1.0,
    ) -> None:
        """`sensitivity` is the information on this map's modes beside that on the phase's."""
        per_mode = information.per_mode * np.float32(sensitivity)
        self._transform, self._centre, self.size = information.modes, centre, centre.size
        precision = 1 / prior_variance
        variance = 1 / (per_mode + precision)
        self.measured = float(np.mean(per_mode * variance)) * information.area
        self._spread, self._stiffness = np.sqrt(variance).ravel(), (precision * variance).ravel()
        self._grid, self._modes = np.empty_like(centre), np.empty_like(centre)
        self._flat_modes = self._modes.ravel()

    def value(self, point: Array) -> Array:
        np.multiply(point, self._spread, out=self._flat_modes)
        self._transform.to_grid(self._modes, out=self._grid)
        self._grid += self._centre
        return self._grid

    def locate(self, value: Array, point: Array) -> None:
        point[:] = self._transform.to_modes(value - self._centre).ravel() / self._spread

    def pull(self, point: Array, by_value: Array, gradient: Array) -> float:
        self._transform.to_modes(by_value, out=self._modes)
        return _add_prior(point, self._spread, self._stiffness, self._flat_modes, gradient)


class LinearBlock:
    """A sum of a few patterns, whose amounts have independent Gaussian priors."""

    def __init__(self, patterns: Array, centre: Array, spread: Array, information: Array) -> None:
        """`patterns` is (amounts, ...); `information` is the amounts' Fisher matrix."""
        self._shape, self.size = patterns.shape[1:], len(patterns)
        self._patterns, self._centre = patterns.reshape(self.size, -1), centre
        # In units of the prior's spread, the axes of the information are independent.
        curvatures, axes = np.linalg.eigh(information * np.outer(spread, spread))
        self._stiffness = 1 / (1 + np.maximum(curvatures, 0))
        self._to_amounts = spread[:, None] * axes * np.sqrt(self._stiffness)
        self.measured = float(np.sum(1 - self._stiffness))

    def amounts(self, point: Array) -> Array:
        return self._centre + self._to_amounts @ point

    def value(self, point: Array) -> Array:
        return (self.amounts(point).astype(np.float32) @ self._patterns).reshape(self._shape)

    def locate(self, value: Array, point: Array) -> None:
        steps = self._to_amounts.T.astype(np.float32) @ self._patterns
        rest = (value - self.value(np.zeros(self.size))).ravel()
        point[:] = np.linalg.lstsq((steps @ steps.T).astype(float), steps @ rest, rcond=1e-6)[0]

    def pull(self, point: Array, by_value: Array, gradient: Array) -> float:
        pull = self._stiffness * point
        gradient[:] = self._patterns @ by_value.ravel() @ self._to_amounts + pull
        return float(pull @ point) / 2


class SumBlock:
    """Patterns, and modes for whatever they leave."""

    def __init__(self, patterns: LinearBlock, modes: ModeBlock) -> None:
        self._patterns, self._modes, self._split = patterns, modes, patterns.size
        self.size, self.measured = patterns.size + modes.size, patterns.measured + modes.measured

    def value(self, point: Array) -> Array:
        return self._patterns.value(point[: self._split]) + self._modes.value(point[self._split :])

    def locate(self, value: Array, point: Array) -> None:
        self._patterns.locate(value, point[: self._split])
        rest = value - self._patterns.value(point[: self._split])
        self._modes.locate(rest, point[self._split :])

    def pull(self, point: Array, by_value: Array, gradient: Array) -> float:
        first, rest = np.s_[: self._split], np.s_[self._split :]
        cost = self._patterns.pull(point[first], by_value, gradient[first])
        return cost + self._modes.pull(point[rest], by_value, gradient[rest])


class Unknowns:
    """Blocks side by side in one point, each named after its part of the `Wavefront`."""

    def __init__(self, blocks: dict[str, Block]) -> None:
        ends = list(itertools.accumulate((block.size for block in blocks.values()), initial=0))
        parts = itertools.starmap(slice, itertools.pairwise(ends))
        self._blocks = list(zip(blocks, blocks.values(), parts, strict=True))
        self.size = ends[-1]
        self.measured = sum(block.measured for block in blocks.values())

    def wavefront(self, point: Array) -> Wavefront:
        return Wavefront(**{name: block.value(point[part]) for name, block, part in self._blocks})

    def locate(self, wavefront: Wavefront, point: Array) -> None:
        """A part that the wavefront lacks starts at its prior's centre."""
        for name, block, part in self._blocks:
            if (value := getattr(wavefront, name)) is not None:
                block.locate(value, point[part])

    def pull(self, point: Array, slopes: Wavefront, gradient: Array) -> float:
        return sum(
            block.pull(point[part], getattr(slopes, name), gradient[part])
            for name, block, part in self._blocks
        )


@kernel
def _add_prior(
    point: Array, spread: Array, stiffness: Array, by_mode: Array, gradient: Array
) -> float:
    """Overwrite `gradient`, and return the prior's cost."""
    cost = float32(0)
    for i in range(len(spread)):
        pull = stiffness[i] * point[i]
        gradient[i] = spread[i] * by_mode[i] + pull
        cost += pull * point[i]
    return 0.5 * cost

"""A fit's unknowns, as blocks. Each block has its prior, and is scaled so that its curvature is 1.

The minimiser sees one vector, the *point*, which is 0 at the priors' centres.
"""

import functools
from typing import Protocol

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import float32, kernel
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.optics.turbulence import CosineModes
from rtspeckle.optics.waves import PlaneWaves

UNSEEN_INFORMATION = 0.6
"""The curvature assumed for a ripple whose halo is not seen, beside one whose halo is. Such ripples
still couple halo and core, and long steps along them leave the linear regime: with 0.05 a fit
takes half as many evaluations again."""


class Information:
    """The Fisher information that one frame holds on each mode of the pupil's field.

    A mode scatters light to one place in the halo. Its information is 2 flux / pupil samples if
    that place is in the window and brighter than the noise.

    Args:
        sampling: The model's grids.
        modes: The basis of the unknowns.
        scene: It gives the aperture.
        flux: The star's electrons in the frame.
        noise_variance: The variance of a pixel without starlight, in electrons squared.
        r0: The Fried parameter in pupil samples.
    """

    def __init__(
        self,
        sampling: Sampling,
        modes: CosineModes | PlaneWaves,
        scene: Scene,
        flux: float,
        noise_variance: float,
        r0: float,
    ) -> None:
        self.sampling, self.modes, self.scene, self.flux = sampling, modes, scene, flux
        self.area = 1 / float(np.sum(scene.aperture**4))
        """The pupil's area in samples."""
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
def _in_window(sampling: Sampling, modes: CosineModes | PlaneWaves) -> Array:
    """Near 1 for the modes whose light falls in the window."""
    offset_px = modes.frequency * sampling.period_px
    return 1 / (1 + (offset_px / (0.55 * sampling.window_px)) ** 12)


class Block(Protocol):
    """The unknowns behind one part of the wavefront."""

    spread: Array
    """The scale of each unknown. The point holds the unknown divided by it."""
    stiffness: Array
    """The prior's curvature along each axis of the point."""
    measured: float
    """The effective number of unknowns that the frame determines, rather than the prior."""

    def value(self, unknowns: Array) -> Array:
        """This part of the wavefront. The next call may overwrite it."""

    def locate(self, value: Array, unknowns: Array) -> None:
        """Overwrite `unknowns` with the inverse of `value`."""

    def adjoint(self, by_value: Array, by_unknowns: Array) -> None:
        """Overwrite `by_unknowns` with a gradient, from that in the value."""


class ModeBlock:
    """A map of the pupil, as cosine modes with independent Gaussian priors about `centre`."""

    def __init__(
        self,
        information: Information,
        centre: Array,
        prior_variance: Array,
        sensitivity: float = 1.0,
    ) -> None:
        """`sensitivity` is the information on this map's modes, relative to the phase's."""
        assert isinstance(information.modes, CosineModes)
        per_mode = information.per_mode * np.float32(sensitivity)
        self._transform, self._centre, self._grid = information.modes, centre, np.empty_like(centre)
        precision = 1 / prior_variance
        variance = 1 / (per_mode + precision)
        self.measured = float(np.mean(per_mode * variance)) * information.area
        self.spread, self.stiffness = np.sqrt(variance).ravel(), (precision * variance).ravel()

    def value(self, unknowns: Array) -> Array:
        self._transform.to_grid(unknowns.reshape(self._grid.shape), out=self._grid)
        self._grid += self._centre
        return self._grid

    def locate(self, value: Array, unknowns: Array) -> None:
        self.adjoint(value - self._centre, unknowns)

    def adjoint(self, by_value: Array, by_unknowns: Array) -> None:
        self._transform.to_modes(by_value, out=by_unknowns.reshape(self._grid.shape))


class LinearBlock:
    """A sum of a few patterns, whose amounts have independent Gaussian priors."""

    def __init__(self, patterns: Array, centre: Array, spread: Array, information: Array) -> None:
        """`patterns` is (amounts, ...); `information` is the amounts' Fisher matrix."""
        self._shape, patterns = patterns.shape[1:], patterns.reshape(len(patterns), -1)
        # In units of the prior's spread, the axes of the information are independent.
        curvatures, axes = np.linalg.eigh(information * np.outer(spread, spread))
        self.spread, self.stiffness = np.ones(len(axes)), 1 / (1 + np.maximum(curvatures, 0))
        to_amounts = spread[:, None] * axes * np.sqrt(self.stiffness)
        self._steps = to_amounts.T.astype(np.float32) @ patterns
        self._centre = centre.astype(np.float32) @ patterns
        self.measured = float(np.sum(1 - self.stiffness))

    def value(self, unknowns: Array) -> Array:
        return (self._centre + unknowns.dot(self._steps)).reshape(self._shape)

    def locate(self, value: Array, unknowns: Array) -> None:
        steps, rest = self._steps, value.ravel() - self._centre
        unknowns[:] = np.linalg.lstsq((steps @ steps.T).astype(float), steps @ rest, rcond=1e-6)[0]

    def adjoint(self, by_value: Array, by_unknowns: Array) -> None:
        by_unknowns[:] = self._steps.dot(by_value.ravel())


class Unknowns:
    """Blocks side by side in one point, each named after its part of the `Wavefront`.

    A point may go on beyond them.
    """

    def __init__(self, blocks: dict[str, Block]) -> None:
        self._spread = np.concatenate([each.spread for each in blocks.values()], dtype=np.float32)
        self._stiffness = np.concatenate([b.stiffness for b in blocks.values()], dtype=np.float32)
        self._work = np.empty_like(self._spread)
        ends = np.cumsum([len(block.spread) for block in blocks.values()])
        parts = np.split(self._work, ends[:-1])
        self._blocks = list(zip(blocks, blocks.values(), parts, strict=True))
        self.size = len(self._work)
        self.measured = sum(block.measured for block in blocks.values())

    def at(self, point: Array) -> tuple[Wavefront, float]:
        """The point's wavefront, and the prior's cost."""
        cost = _scale(point, self._spread, self._stiffness, self._work)
        return Wavefront(**{name: block.value(part) for name, block, part in self._blocks}), cost

    def locate(self, wavefront: Wavefront, point: Array) -> None:
        """A part that the wavefront lacks starts at its prior's centre."""
        self._work.fill(0)
        for name, block, part in self._blocks:
            if (value := getattr(wavefront, name)) is not None:
                block.locate(value, part)
        point[: self.size] = self._work / self._spread

    def pull(self, point: Array, slopes: Wavefront, gradient: Array) -> None:
        """Overwrite `gradient` with that of the whole cost at `point`.

        `slopes` is the likelihood's gradient in the wavefront. The prior's is added here.
        """
        for name, block, part in self._blocks:
            block.adjoint(getattr(slopes, name), part)
        _add_prior(point, self._spread, self._stiffness, self._work, gradient)


@kernel
def _scale(point: Array, spread: Array, stiffness: Array, unknowns: Array) -> float:
    """Overwrite `unknowns`, and return the prior's cost."""
    cost = float32(0)
    for i in range(len(spread)):
        unknowns[i] = spread[i] * point[i]
        cost += stiffness[i] * point[i] * point[i]
    return 0.5 * cost


@kernel
def _add_prior(
    point: Array, spread: Array, stiffness: Array, by_unknowns: Array, gradient: Array
) -> None:
    for i in range(len(spread)):
        gradient[i] = spread[i] * by_unknowns[i] + stiffness[i] * point[i]

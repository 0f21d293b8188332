"""The image of an exposure whose moments are given as plane waves, and the adjoint of that map."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.band import Band
from rtspeckle.optics.fields import (
    AMPLITUDE,
    PHASE,
    Fields,
    add_moment,
    return_moment,
    take_weights,
)
from rtspeckle.optics.image import ImageModel, add_product, detect, detect_back
from rtspeckle.optics.kernels import kernel
from rtspeckle.optics.lanes import LANES, load, store
from rtspeckle.optics.planes import as_grid, join, planes, split
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Scene
from rtspeckle.optics.shutter import moments_of
from rtspeckle.optics.waves import PlaneWaves, Transform, analyse, synthesise


class Shots(NamedTuple):
    """What the kernels need of a movie's exposures apart from their waves, with work arrays."""

    fields: Fields
    transform: Transform
    base: Array
    """[exposure, moment]: the phase to which the waves are added, as `quarters_of` lays it out."""
    aperture: Array
    shares: Array
    wavenumbers: Array
    stencils: Array
    adjoints: Array
    """[exposure], as in its `Scene`."""
    timing: Array
    """The first scene's."""
    intensity: Array
    fine: Array
    image: Array


class MovieModel(ImageModel):
    """An `ImageModel` that goes from waves to pixels and back without leaving its kernels' layout.

    An exposure's `waves` are complex64 [moment, map, *PlaneWaves.shape]. The first map is the
    phase, less a base. The second is the log amplitude, and is absent without scintillation.
    """

    def __init__(self, sampling: Sampling, band: Band, zoom: float, moments: int) -> None:
        super().__init__(sampling, band, zoom, moments)
        self.waves, self._shares = PlaneWaves(sampling.pupil_size), moments_of(moments)[1]

    def shots(self, base: Array, scenes: Sequence[Scene]) -> Shots:
        """Pack a movie's exposures for `expose`. The result shares this model's work arrays.

        Args:
            base: [exposure, moment, n, n], the phase in radians to which the waves are added.
            scenes: One for each exposure. All use the aperture of the first.
        """
        return Shots(
            self._fields,
            self.waves.transform,
            quarters_of(base),
            quarters_of(scenes[0].aperture),
            self._shares,
            self._wavenumbers,
            np.array([each.stencils for each in scenes]),
            np.array([each.adjoint_stencils for each in scenes]),
            scenes[0].timing(len(self._shares), len(self._intensity)),
            self._intensity,
            self._fine,
            np.empty_like(self._image),
        )


def quarters_of(grids: Array) -> Array:
    """Maps (..., n, n) in the kernels' layout."""
    size = grids.shape[-1]
    quarters = planes(*grids.shape[:-2], 4, size // 2, size // 2)
    _split_all(as_grid(grids).reshape(-1, size, size), quarters.reshape(-1, *quarters.shape[-3:]))
    return quarters


@kernel
def _split_all(grids: Array, quarters: Array) -> None:
    for index in range(len(grids)):
        split(grids[index], quarters[index])


@kernel
def expose(shots: Shots, index: int, waves: Array, tilts: Array) -> None:
    """Overwrite `shots.image` with the image of the exposure `index`.

    `waves` is complex64 [moment, map, *PlaneWaves.shape], and `tilts` is from `tilts_of`.
    """
    fields, transform, base = shots.fields, shots.transform, shots.base[index]
    amplitude, phase = fields.wavefront[AMPLITUDE], fields.wavefront[PHASE]
    rolls = len(shots.timing) > 0
    for moment in range(len(waves)):
        synthesise(transform, waves[moment, 0], phase)
        for i in range(0, phase.size, LANES):
            store(phase, i, load(phase, i) + load(base, moment * phase.size + i))
        if waves.shape[1] > 1:
            synthesise(transform, waves[moment, 1], amplitude)
            _exponential(amplitude, shots.aperture)
        else:
            for i in range(0, phase.size, LANES):
                store(amplitude, i, load(shots.aperture, i))
        first = moment == 0
        add_moment(fields, moment, shots.shares[moment], first or rolls, shots.wavenumbers, tilts)
        if rolls:
            join(fields.intensity, shots.fine)
            add_product(shots.fine, shots.timing[moment], first, shots.intensity)
    if not rolls:
        join(fields.intensity, shots.intensity)
    detect(shots.stencils[index], shots.intensity, shots.fine, shots.image)


@kernel
def _exponential(values: Array, factor: Array) -> None:
    """values = factor exp(values), as the fourth power of a Taylor series. That is good to 3e-7 up
    to 1, where the intensity is 7 times its mean."""
    for i in range(0, values.size, LANES):
        x = load(values, i) * 0.25
        root = 1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))
        root = 1 + x * (1 + x * (0.5 + x * root))
        root = root * root
        store(values, i, root * root * load(factor, i))


@kernel
def expose_back(shots: Shots, index: int, weights: Array, by_waves: Array, by_tilts: Array) -> None:
    """The adjoint of the last call of `expose`, for the sum of (window, window) `weights` x image.

    It overwrites `by_waves` with the gradient in the waves, and adds that in the tilts to
    `by_tilts`.
    """
    fields = shots.fields
    detect_back(shots.adjoints[index], weights, shots.fine, shots.intensity)
    take_weights(fields, shots.intensity)
    for moment in range(len(by_waves)):
        if len(shots.timing):
            add_product(shots.intensity, shots.timing[moment], True, shots.fine)
            take_weights(fields, shots.fine)
        return_moment(fields, moment, shots.wavenumbers, by_tilts)
        analyse(shots.transform, fields.wavefront[PHASE], by_waves[moment, 0])
        if by_waves.shape[1] > 1:
            analyse(shots.transform, fields.wavefront[AMPLITUDE], by_waves[moment, 1])

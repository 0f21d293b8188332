"""The image of an exposure whose moments are given as plane waves, and the adjoint of that map."""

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
from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.kernels import kernel
from rtspeckle.optics.lanes import LANES, load, store
from rtspeckle.optics.planes import as_grid, join, planes, split
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Scene, moments_of
from rtspeckle.optics.waves import PlaneWaves, Transform, analyse, synthesise


class MovieModel(ImageModel):
    """An `ImageModel` that goes from waves to pixels and back without leaving its kernels' layout.

    An exposure's `waves` are complex64 [moment, map, *PlaneWaves.shape]. The first map is the
    phase, less a `base`. The second is the log amplitude, and is absent without scintillation.
    """

    def __init__(self, sampling: Sampling, band: Band, zoom: float, moments: int) -> None:
        super().__init__(sampling, band, zoom, moments)
        self.waves, self._shares = PlaneWaves(sampling.pupil_size), moments_of(moments)[1]

    def expose(
        self, waves: Array, base: Array, aperture: Array, dispersion_px: Array | None, scene: Scene
    ) -> Array:
        """The borrowed image. `base`, for each moment, and `aperture` are `quarters_of` maps."""
        light = self._shares, self._wavenumbers, self._tilts_of(dispersion_px)
        _expose(self._fields, self.waves.transform, waves, base, aperture, *light, self._intensity)
        self._detect(scene)
        return self._image

    def expose_back(self, scene: Scene, weights: Array, by_waves: Array) -> Array:
        """Overwrite `by_waves` with the gradient of sum(weights x the last image), and return that
        in `dispersion_px`."""
        self._detect_back(scene, weights)
        by_tilts = _expose_back(
            self._fields, self.waves.transform, self._by_intensity, self._wavenumbers, by_waves
        )
        return self._tilts.T @ by_tilts


def quarters_of(grids: Array) -> Array:
    """Maps (..., n, n) in the kernels' layout."""
    size = grids.shape[-1]
    quarters = planes(*grids.shape[:-2], 4, size // 2, size // 2)
    flat = quarters.reshape(-1, *quarters.shape[-3:])
    for grid, each in zip(as_grid(grids).reshape(-1, size, size), flat, strict=True):
        split(grid, each)
    return quarters


@kernel
def _expose(
    fields: Fields,
    transform: Transform,
    waves: Array,
    base: Array,
    aperture: Array,
    shares: Array,
    wavenumbers: Array,
    tilts: Array,
    intensity: Array,
) -> None:
    amplitude, phase = fields.wavefront[AMPLITUDE], fields.wavefront[PHASE]
    for moment in range(len(waves)):
        synthesise(transform, waves[moment, 0], phase)
        for i in range(0, phase.size, LANES):
            store(phase, i, load(phase, i) + load(base, moment * phase.size + i))
        if waves.shape[1] > 1:
            synthesise(transform, waves[moment, 1], amplitude)
            _exponential(amplitude, aperture)
        else:
            for i in range(0, phase.size, LANES):
                store(amplitude, i, load(aperture, i))
        add_moment(fields, moment, shares[moment], moment == 0, wavenumbers, tilts)
    join(fields.intensity, intensity)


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
def _expose_back(
    fields: Fields, transform: Transform, weights: Array, wavenumbers: Array, by_waves: Array
) -> Array:
    by_tilts = np.zeros((len(wavenumbers), 2), np.float32)
    take_weights(fields, weights)
    for moment in range(len(by_waves)):
        return_moment(fields, moment, wavenumbers, by_tilts)
        analyse(transform, fields.wavefront[PHASE], by_waves[moment, 0])
        if by_waves.shape[1] > 1:
            analyse(transform, fields.wavefront[AMPLITUDE], by_waves[moment, 1])
    return by_tilts

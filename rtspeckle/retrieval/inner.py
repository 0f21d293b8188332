"""The inner part of a fit: the bright speckles, and the ripples of the pupil that make them.

A pupil grid with fewer samples across the same width holds the slower ripples. Its image repeats
sooner, so it is compared with the middle of the window alone.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy import fft

from rtspeckle.frames import Array
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Scene
from rtspeckle.optics.waves import PlaneWaves
from rtspeckle.retrieval.likelihood import Exposure

RIM_PX = 1
"""The masked rim of the inner window. A pixel there would need light from beyond the window."""


class Inner:
    """Converts frames, scenes, maps and waves from the `full` sampling to the smaller `sampling`.

    It holds work arrays, so threads must not share one.
    """

    def __init__(self, full: Sampling, sampling: Sampling) -> None:
        size, fewer = full.pupil_size, sampling.pupil_size
        self.sampling, self.waves, self._half = sampling, PlaneWaves(fewer), size // 2
        self.share = fewer / size
        """The ratio of the two pupil grids' sides. Lengths in samples, and the amplitudes of waves,
        shrink by this factor."""
        margin = (full.window_px - sampling.window_px) // 2
        self._middle = (slice(margin, margin + sampling.window_px),) * 2
        rim = min(RIM_PX, margin)
        self._kept = np.pad(np.ones((sampling.window_px - 2 * rim,) * 2, np.float32), rim)
        coarse, fine = (fft.dct(np.eye(n), norm="ortho", axis=0)[:fewer] for n in (fewer, size))
        self._low_pass = (coarse.T @ fine).astype(np.float32)
        places = (np.arange(fewer) + 0.5) / self.share - 0.5
        self._sampler = _cubic_weights(places, size)
        self.scene = functools.lru_cache(maxsize=2)(self._scene_of)

    def exposure(self, exposure: Exposure) -> Exposure:
        part = exposure.part(self._middle)
        return replace(part, valid=part.valid * self._kept)

    def maps(self, maps: Array) -> Array:
        """Smooth maps (..., n, n) at the inner grid's samples."""
        return maps if self.share == 1 else self._sampler @ maps @ self._sampler.T

    def narrowed(self, values: Array, power: int = 1) -> Array:
        """Select the inner grid's waves from `values` (..., wave), and rescale them.

        `power` is the values' dimension: 1 for amplitudes, -1 for gradients, -2 for precisions.
        """
        if self.share == 1:
            return values
        scaled = self._inner_part(values) * np.float32(self.share**power)
        return scaled.reshape(*values.shape[:-1], -1)

    def insert(self, inner: Array, waves: Array) -> None:
        """Overwrite the inner ones among `waves` (..., wave): the inverse of `narrowed`."""
        part = self._inner_part(waves)
        part[...] = inner.reshape(part.shape) * np.float32(1 / self.share)

    def _inner_part(self, values: Array) -> Array:
        blocks, count = (
            values.reshape(*values.shape[:-1], -1, self._half, self._half),
            self.waves.size // 2,
        )
        return blocks[..., :count, :count]

    def _scene_of(self, scene: Scene) -> Scene:
        """The aperture loses the light that its edges send beyond the inner image."""
        return replace(scene, aperture=self._low_pass @ scene.aperture @ self._low_pass.T)


def _cubic_weights(places: Array, size: int) -> Array:
    """[place, sample]: Lagrange's interpolation from the four nearest of `size` samples."""
    first = np.clip(np.floor(places).astype(int) - 1, 0, size - 4)
    powers = np.vander(places - first, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
    weights = np.zeros((len(places), size), np.float32)
    np.put_along_axis(weights, first[:, None] + np.arange(4), powers, axis=1)
    return weights

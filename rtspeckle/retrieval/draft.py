"""The draft: a cheap approximation of the image model, on which a fit takes most of its steps.

It has short stencils, and no more samples than the speckles need.
"""

import functools
import math
from dataclasses import replace

import numpy as np
from scipy import fft

from rtspeckle.frames import Array
from rtspeckle.optics.band import Band
from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.kernels import kernel
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Companion, PixelResponse, Scene
from rtspeckle.retrieval.likelihood import Exposure

SAMPLES_PER_RESOLUTION = 2.05
WIDEST_BAND = 0.2
"""A band of greater relative width gets no draft. In a 33 % band it costs 6 % of the S/N or
more."""
TOLERANCES = 1e-3, 3e-2
"""The errors allowed in the draft's stencils, and in their adjoints."""
MIN_VALID = 0.8
"""The share of the window's central samples that must be valid for a frame to be resampled."""
MAX_HOLES = 200
STIFFNESS = 3e-4
"""Holds the pixels of a hole that is too wide to be interpolated near their first values."""
LEAKAGE = 0.05
"""Resampling carries noise from bright speckles into dark ones: about this share of their light."""


class Drafts:
    """The draft's image model, and the resampling of frames and scenes for it."""

    def __init__(self, sampling: Sampling, band: Band, resolution_px: float) -> None:
        size = sampling.window_px
        wanted = SAMPLES_PER_RESOLUTION / resolution_px
        samples = min(8 * math.ceil(size * wanted / 8 - 0.25), size)
        self.zoom = samples / size
        """Samples along a pixel."""
        self._sampling = replace(
            sampling,
            window_px=samples,
            period_px=sampling.period_px * self.zoom,
            oversampling=max(math.ceil(wanted - 0.1), 1),
        )
        self.model = ImageModel(self._sampling, band, self.zoom)
        coarse, fine = (fft.dct(np.eye(n), norm="ortho", axis=0)[:samples] for n in (samples, size))
        self._resampling = (coarse.T @ fine / math.sqrt(self.zoom)).astype(np.float32)
        places = (np.arange(samples) + 0.5) / self.zoom - 0.5
        self._nearest = np.floor(places).astype(int), np.ceil(places).astype(int).clip(0, size - 1)
        self.scene = functools.lru_cache(maxsize=2)(self._scene_of)

    def with_share(self, of_wavelengths: float) -> Sampling:
        """The model's sampling with fewer wavelengths. A band keeps at least two."""
        lines = self._sampling.wavelengths
        fewer = min(max(math.ceil(of_wavelengths * lines), 2), lines)
        return replace(self._sampling, wavelengths=fewer)

    def exposure(self, exposure: Exposure) -> Exposure | None:
        """The frame resampled for the draft, or None if too many of its pixels are masked."""
        if self.zoom == 1:
            return exposure
        some = exposure.electrons[::9, ::9][exposure.valid[::9, ::9] > 0]
        background = np.partition(some, len(some) // 4)[len(some) // 4] if len(some) else 0
        filled = _filled(exposure.electrons, exposure.valid, float(background))
        electrons = self._resampling @ filled @ self._resampling.T
        quarter = len(filled) // 4
        holes = np.nonzero(exposure.valid[quarter:-quarter, quarter:-quarter] == 0)
        if 0 < len(holes[0]) <= MAX_HOLES:
            self._mend(electrons, filled, holes[0] + quarter, holes[1] + quarter)
        variance, valid = np.empty((2, *electrons.shape), np.float32)
        pixels = exposure.variance, exposure.valid
        _sample_noise(*pixels, electrons, *self._nearest, self.zoom**-2, variance, valid)
        third = len(valid) // 3
        if valid[third:-third, third:-third].mean() < MIN_VALID:
            return None
        return Exposure(electrons, variance, valid)

    def _mend(self, samples: Array, filled: Array, rows: Array, columns: Array) -> None:
        """Give these pixels the values that leave least outside the samples' band. A wrong value
        rings along its row and column, and a saturated speckle is far above its neighbours."""
        along_y, along_x = self._resampling[:, rows], self._resampling[:, columns]
        within = (along_y.T @ along_y) * (along_x.T @ along_x) * self.zoom**2
        smooth = np.sum(along_y * (samples @ along_x), axis=0) * self.zoom**2
        matrix = (1 + STIFFNESS) * np.eye(len(rows)) - within
        change = np.linalg.solve(matrix, smooth - filled[rows, columns]).astype(np.float32)
        samples += (along_y * change) @ along_x.T

    def _scene_of(self, scene: Scene) -> Scene:
        full, step = scene.response, self._sampling.oversampling
        scale = self.zoom * step / full.oversampling
        response = PixelResponse(
            step, full.cutoff / scale, full.box * scale, full.blur_variance * scale**2, *TOLERANCES
        )
        companions = [
            Companion(each.dx_px * self.zoom, each.dy_px * self.zoom, each.flux_ratio)
            for each in scene.companions
        ]
        return Scene(scene.aperture, response, tuple(companions), scene.shutter.zoomed(self.zoom))


@kernel
def _filled(electrons: Array, valid: Array, background: float) -> Array:
    """A masked pixel gets its neighbours' mean, or else the background's level."""
    filled, size = electrons.copy(), len(electrons)
    for y in range(size):
        for x in range(size):
            if valid[y, x] > 0:
                continue
            total = count = 0.0
            for row in range(max(y - 1, 0), min(y + 2, size)):
                for column in range(max(x - 1, 0), min(x + 2, size)):
                    total += electrons[row, column] * valid[row, column]
                    count += valid[row, column]
            filled[y, x] = total / count if count else background
    return filled


@kernel
def _sample_noise(
    pixel_variance: Array,
    pixel_valid: Array,
    electrons: Array,
    below: Array,
    above: Array,
    area: float,
    variance: Array,
    valid: Array,
) -> None:
    """Overwrite `variance` and `valid`. Each sample lies between the pixels `below` and `above`."""
    last = len(electrons) - 1
    for y in range(last + 1):
        top, bottom = pixel_valid[below[y]], pixel_valid[above[y]]
        for x in range(last + 1):
            left, right = below[x], above[x]
            valid[y, x] = top[left] * top[right] * bottom[left] * bottom[right]
            around = electrons[max(y - 1, 0), x] + electrons[min(y + 1, last), x]
            around += electrons[y, max(x - 1, 0)] + electrons[y, min(x + 1, last)]
            variance[y, x] = pixel_variance[below[y], left] * area + LEAKAGE / 4 * max(around, 0)

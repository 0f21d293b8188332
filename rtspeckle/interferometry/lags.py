"""The lags of the autocorrelation that are kept, and the frequencies that go with them."""

import functools

import numpy as np

from rtspeckle.frames import Array

HIGH_PASS = 1.6
"""The Gaussian sigma, in lambda/D, of the blur that is taken from each frame. With it go the sky
and the seeing disc, whose autocorrelation is far wider than the lags that are kept."""
PEAK_REACH = 4.0
"""In lambda/D: how far a peak's rings reach. Lags are kept whole so far beyond the maps."""


@functools.lru_cache(maxsize=4)
def lag_grid(radius_px: int, resolution_px: float) -> "LagGrid":
    return LagGrid(radius_px, resolution_px)


class LagGrid:
    """Maps are squares out to `radius_px`. Spectra are [fy, fx >= 0], as `rfft2` has them."""

    def __init__(self, radius_px: int, resolution_px: float) -> None:
        self.radius_px, self.resolution_px = radius_px, resolution_px
        self.blur_px = HIGH_PASS * max(resolution_px, 1.5)
        self.whole_px = radius_px + int(np.ceil(PEAK_REACH * resolution_px))
        fade_px = int(np.ceil(PEAK_REACH * max(resolution_px, 3.0)))
        self.reach_px = self.whole_px + fade_px
        self.size = 2 * self.reach_px + 1
        beyond = np.abs(np.arange(self.size) - self.reach_px) - self.whole_px
        fade = np.cos(0.5 * np.pi * beyond.clip(0) / (fade_px + 1)) ** 2
        self.taper = np.outer(fade, fade)

        self.fy, self.fx = np.meshgrid(
            np.fft.fftfreq(self.size), np.fft.rfftfreq(self.size), indexing="ij"
        )
        self.frequency = np.hypot(self.fx, self.fy)
        """In cycles a pixel. No light lies beyond 1 / `resolution_px`."""
        self.passed = np.expm1(-2 * (np.pi * self.blur_px * self.frequency) ** 2) ** 2
        """The share of the power that the high pass leaves."""
        self.y, self.x = np.mgrid[-radius_px : radius_px + 1, -radius_px : radius_px + 1]
        self.separation = np.hypot(self.x, self.y)

    def distance(self, dx_px: float, dy_px: float) -> Array:
        """The map of the distance to this place or to its opposite, whichever is nearer."""
        distance = np.hypot(self.x - dx_px, self.y - dy_px)
        return np.minimum(distance, distance[::-1, ::-1])


def centred(correlation: Array, reach_px: int) -> Array:
    """The lags up to `reach_px` of a circular correlation, or of a stack, with lag 0 centred."""
    lags = np.arange(-reach_px, reach_px + 1)
    return correlation[..., lags[:, None], lags]

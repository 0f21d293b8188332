"""The static floor: what the image model's own arithmetic makes look like a companion.

Frames without noise come from a plain float64 transform whose pixels are integrated by quadrature.
They are compared with the model at the true phase, since the scatter of fitted phases would hide a
floor of 1e-7 for a million frames.
"""

from dataclasses import dataclass

import numpy as np

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.statistic import Statistic
from rtspeckle.frame.window import RIM_PX
from rtspeckle.frames import Array
from rtspeckle.optics.band import Band
from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.pupil import Pupil, sample_aperture
from rtspeckle.optics.sampling import Sampling, choose_sampling
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.optics.turbulence import CosineModes
from tools.studies.report import Report, power
from tools.studies.work import Work

RESOLUTIONS_PX = (1.6, 2.1, 2.5, 3.0, 4.0)
FRAMES = 60
D_OVER_R0, FLUX_E = 13.3, 1e7
INNER, OUTER = 3.0, 14.0
"""In lambda/D."""
HIGHEST_FLOOR = 2e-7
SHARP_SHARE = 0.45
"""Of a companion's statistic at a known phase, what the filter leaves in its sharp peak."""


@dataclass(frozen=True)
class Floor:
    """The flux ratio of the highest false peak, of either sign."""

    ratio: float


def plain_pixels(sampling: Sampling, field: Array) -> Array:
    nodes, weights = np.polynomial.legendre.leggauss(7)
    window, size, period = sampling.window_px, sampling.pupil_size, sampling.period_px
    points = (np.arange(window)[:, None] - (window - 1) / 2 + nodes / 2).ravel()
    matrix = np.exp(-2j * np.pi * np.outer(points, np.arange(size) - (size - 1) / 2) / period)
    image = np.abs(matrix @ field @ matrix.T / period) ** 2
    return np.einsum("yaxb,a,b->yx", image.reshape(window, 7, window, 7), weights, weights) / 4


def measure(resolution_px: float, frames: int = FRAMES, d_over_r0: float = D_OVER_R0) -> Floor:
    band, grid = Band.flat(0), OffsetGrid(round(OUTER * resolution_px), resolution_px)
    sampling = choose_sampling(resolution_px, d_over_r0, FLUX_E, grid.radius_px, np.inf, band)
    diameter, size = sampling.period_px / resolution_px, sampling.pupil_size
    aperture = sample_aperture(Pupil(0.25, 4, 0.015, 12.0), diameter, size)
    scene = Scene.of_star(sampling, band, aperture, resolution_px)
    model, modes = ImageModel(sampling, band), CosineModes(size)
    statistic, rng = Statistic(sampling.window_px, grid.reach_px), np.random.default_rng(0)
    spread = np.sqrt(modes.kolmogorov * np.float32((diameter / d_over_r0) ** (-5 / 3)))
    spread *= modes.frequency > 0.7 / size  # The window follows the star.
    valid = np.pad(np.ones((sampling.window_px - 2 * RIM_PX,) * 2, np.float32), RIM_PX)
    sums = np.zeros((2, len(grid.wide_axis), len(grid.wide_axis)))
    for _ in range(frames):
        phase = modes.to_grid(spread * rng.standard_normal(spread.shape, np.float32))
        truth = FLUX_E * plain_pixels(sampling, scene.aperture * np.exp(1j * phase.astype(float)))
        star = np.float32(FLUX_E) * model.image(Wavefront(phase), scene)
        weights = valid / (np.maximum(star, 0) + 1)
        sums += statistic.score_and_variance(
            star, ((truth - star) * weights).astype(np.float32), weights
        )
    ratios = grid.split(sums[0])[0] / np.maximum(grid.crop(sums[1]), 1e-300)
    return Floor(
        float(np.abs(ratios[grid.separation >= INNER * resolution_px]).max() / SHARP_SHARE)
    )


def highest(work: Work) -> dict[float, float]:
    """The floor for each sampling."""
    started = {each: work.start(measure, each, work.size(FRAMES, 4)) for each in RESOLUTIONS_PX}
    return {each: pending.result().ratio for each, pending in started.items()}


def study(work: Work, report: Report) -> None:
    floors = highest(work)
    heads = ["Pixels per λ/D", *(f"{each:g}" for each in floors)]
    report.table(heads, [["Flux ratio", *map(power, floors.values())]])
    report.check("the highest floor", max(floors.values()), 0, HIGHEST_FLOOR)

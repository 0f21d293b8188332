"""What limits an observation, and which settings would take it deeper in the same time."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtspeckle.observing.planning.outcome import Observation, limits
from rtspeckle.observing.planning.speckles import Scene

EXPOSURES_MS = (1, 1.5, 2, 3, 5, 7, 10, 15, 20)
BANDS = (0.05, 0.1, 0.15, 0.2)
"""Over the wavelength. The model was checked over these exposures and bands,"""
RESOLUTIONS_PX = (2.0, 2.5, 3.0)
CHECKED_D_OVER_R0 = (4, 20)
"""and over this seeing."""
SURE_MARGIN = 1.5
"""Within this factor of the least light, it is chance whether the wavefront is found."""
CHANGE_MAG = 0.1
"""A change of a setting must gain this much."""
NOTABLE_MAG = 0.3
FEW_PHOTONS = 6.0
"""On a speckle. With fewer, a short run may not be able to measure its throughput."""


def limited_by(observation: Observation, separation_mas: float) -> str:
    """The noise whose removal would gain the most."""
    scene = observation.scene
    now = _depth(observation, separation_mas)
    quiet = _depth(observation, separation_mas, scene=replace(scene, pixel_variance=0))
    brighter = replace(scene, pixel_variance=0, photons=2 * scene.photons)
    if quiet - now > NOTABLE_MAG or observation.seen_share < 0.5:
        return "read noise"
    # Twice the light gains 0.38 mag against photon noise, and nothing against speckles.
    if _depth(observation, separation_mas, scene=brighter) - quiet > 0.15:
        return "photon noise"
    is_fitted = max(observation.sensor_margin, observation.lock_margin) >= 1
    return "the air's motion in an exposure" if is_fitted else "speckle noise"


def best_settings(observation: Observation, separation_mas: float) -> Observation:
    """The deepest that take the same time, do not saturate, and do not rest on a lucky lock."""
    wavelength_nm = observation.config.camera.wavelength_nm
    total_ms = observation.frames * (observation.exposure_ms + observation.pause_ms)
    scales_mas = [float(f"{observation.resolution_mas / each:.2g}") for each in RESOLUTIONS_PX]
    now = observation.exposure_ms, observation.bandwidth_nm, observation.pixel_scale_mas
    bands_nm = [round(each * wavelength_nm, -1) for each in BANDS]
    choices = (
        (own, *others)
        for own, others in zip(now, (EXPOSURES_MS, bands_nm, scales_mas), strict=True)
    )

    def observed(settings: tuple[float, ...]) -> Observation:
        exposure_ms, band_nm, scale_mas = settings
        return replace(
            observation,
            exposure_ms=exposure_ms,
            frames=total_ms / (exposure_ms + observation.pause_ms),
            bandwidth_nm=band_nm,
            pixel_scale_mas=scale_mas,
        )

    def merit(settings: tuple[float, ...]) -> tuple[bool, float]:
        other, changes = observed(settings), np.count_nonzero(np.subtract(settings, now))
        depth = _depth(other, separation_mas, SURE_MARGIN if changes else 1)
        return not other.is_saturated, depth - CHANGE_MAG * changes

    return observed(max(itertools.product(*choices), key=merit))


def cautions(observation: Observation, separation_mas: float) -> Iterator[str]:
    """A sentence for each way in which the run may differ from the plan."""
    scene, config = observation.scene, observation.config
    sensor, lock = observation.sensor_margin, observation.lock_margin
    light = (
        f"{observation.lenslet_photons:.0f} photons on a lenslet and "
        f"{scene.speckle_photons:.0f} on a speckle"
    )
    if 0 < sensor < 1:
        yield (
            f"With {light}, a run with the sensor would reject its frames. These limits are for "
            "the camera alone: remove [wfs]."
        )
    elif 1 <= sensor < SURE_MARGIN:
        yield f"With {light}, a run with the sensor may reject its frames. If so, remove [wfs]."
    if sensor < 1 and 1 / SURE_MARGIN < lock < SURE_MARGIN:
        alone = replace(observation, config=config.model_copy(update={"wfs": None}))
        locked, unlocked = (_depth(alone, separation_mas, lock * by) for by in (0.5, 2))
        if locked - unlocked > NOTABLE_MAG:
            yield (
                "The light is near the least for a lock, which may or may not hold. A lock gives "
                f"{locked - unlocked:.1f} mag more than none."
            )
    if observation.seen_share < 0.9:
        yield f"The star stands above the noise in only {observation.seen_share:.0%} of the frames."
    elif scene.speckle_photons < FEW_PHOTONS:
        yield "With so few photons on a speckle, a short run may state no limit."
    if observation.is_saturated:
        yield (
            f"The brightest speckles reach about {observation.peak_adu:,.0f} ADU, and would "
            "saturate. The limits take no account of that."
        )
    low, high = CHECKED_D_OVER_R0
    if not (
        low <= scene.d_over_r0 <= high
        and observation.exposure_ms <= EXPOSURES_MS[-1]
        and scene.band <= BANDS[-1] + 0.01
        and 1.7 <= scene.resolution_px <= 5
        and config.telescope.pupil is None
    ):
        yield "This seeing, exposure, band, sampling or pupil is beyond those that were checked."


def _depth(
    observation: Observation, separation_mas: float, margin: float = 1, scene: Scene | None = None
) -> float:
    limit = limits(observation, np.array([separation_mas]), margin, scene)[0]
    return -2.5 * math.log10(limit[0])

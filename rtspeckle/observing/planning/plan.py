"""The plan of one observation, as JSON has it."""

import math
from typing import Any

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import INTERFEROMETRY, WAVEFRONT_FIT
from rtspeckle.detection.search import OWN_TEMPLATE_LIMIT
from rtspeckle.detection.significance import DEPTH_SEPARATION
from rtspeckle.errors import InputError
from rtspeckle.instrument.stated import Images, Instrument
from rtspeckle.observing.planning import advice
from rtspeckle.observing.planning.cost import transforms
from rtspeckle.observing.planning.outcome import Observation, limits
from rtspeckle.pipeline.setup import load_setup
from rtspeckle.results.summary import limit_fields
from rtspeckle.sensor.lenslets import find_lenslets
from rtspeckle.sources.images import read_calibration

FORMAT_VERSION = 1
SEPARATIONS = (2, 3, 5, 7, 10, 14, 20, 30, 50)
"""In lambda/D, as far as the maps reach."""
_LARGE_FRAME = (4096, 4096)


def observation_of(config: Config, **conditions: float) -> Observation:
    """`conditions` are the fields that the configuration does not give.

    Of the files that it names, only the spectrum, the pupil and the sensor's reference are read.
    """
    camera = config.camera.model_copy(update=dict.fromkeys(("dark", "flat", "bad_pixels")))
    calibration = config.calibration.model_copy(update={"file": None})
    bare = config.model_copy(update={"camera": camera, "wfs": None, "calibration": calibration})
    band = load_setup(bare).instrument().band
    bandwidth_nm = camera.bandwidth_nm or band.width * camera.wavelength_nm
    if not bandwidth_nm > 0:
        raise InputError("a plan needs camera.bandwidth_nm, since the photons follow from the band")
    return Observation(
        config,
        bandwidth_nm=bandwidth_nm,
        pixel_scale_mas=camera.pixel_scale_mas,
        lenslets=_lenslets(config),
        **conditions,
    )


def _lenslets(config: Config) -> float:
    """In the pupil. Without a reference, the sensor is that of [simulation]."""
    if (wfs := config.wfs) is None:
        return 0.0
    across = config.simulation.lenslets
    if wfs.reference is not None:
        try:
            lenslets = find_lenslets(read_calibration(wfs.reference, config, "wfs"))
        except InputError as error:
            raise InputError(f"wfs.reference: {error}") from None
        across = wfs.pupil_diameter_px / lenslets.pitch_px
    return math.pi / 4 * across**2 * (1 - config.telescope.obscuration**2)


def plan_of(observation: Observation, transform_s: float) -> dict[str, Any]:
    """`transform_s` is the CPU time of one 256 x 256 Fourier transform."""
    config, scene, resolution_mas = (
        observation.config,
        observation.scene,
        observation.resolution_mas,
    )
    radius_px = Instrument(config, Images()).grid(_LARGE_FRAME).radius_px
    reach_mas = radius_px * observation.pixel_scale_mas
    quoted_mas = config.run.limit_separation_mas or min(
        DEPTH_SEPARATION * resolution_mas, 0.8 * reach_mas
    )

    def limit_at(separation_mas: float, observed: Observation = observation) -> dict[str, Any]:
        both, by_method = limits(observed, np.array([separation_mas]))

        def fields(limit: Any, inner: float) -> dict[str, Any]:
            is_searched = inner * resolution_mas <= separation_mas <= reach_mas and limit[0] <= 0.5
            return limit_fields(
                separation_mas, limit[0] if is_searched else math.inf, resolution_mas
            )

        inner = {WAVEFRONT_FIT: 1.0, INTERFEROMETRY: OWN_TEMPLATE_LIMIT}
        each = {name: fields(limit, inner[name])["delta_mag"] for name, limit in by_method.items()}
        return fields(both, min(map(inner.__getitem__, by_method))) | {"delta_mag_by_method": each}

    def quoted(observed: Observation) -> dict[str, Any]:
        limit = limit_at(quoted_mas, observed)
        del limit["delta_mag_by_method"]
        return limit

    start, frame = (each * transform_s for each in transforms(observation, radius_px))
    best = advice.best_settings(observation, quoted_mas)
    separations_mas = np.multiply(SEPARATIONS, resolution_mas)
    return {
        "format_version": FORMAT_VERSION,
        "photons_per_frame": scene.photons,
        "photons_per_speckle": scene.speckle_photons,
        "peak_adu": observation.peak_adu,
        "r0_m": observation.r0_m,
        "d_over_r0": scene.d_over_r0,
        "wavefront": _wavefront(observation),
        "limit": quoted(observation),
        "contrast": [limit_at(each) for each in separations_mas[separations_mas <= reach_mas]],
        "limited_by": advice.limited_by(observation, quoted_mas),
        "cpu_s": start + frame * observation.frames,
        "live_cores": frame * 1000 / (observation.exposure_ms + observation.pause_ms),
        "advised": {
            "exposure_ms": best.exposure_ms,
            "bandwidth_nm": best.bandwidth_nm,
            "pixel_scale_mas": best.pixel_scale_mas,
            "frames": max(round(best.frames), 1),
            "wavefront": _wavefront(best),
            "limit": quoted(best),
        },
        "warnings": list(advice.cautions(observation, quoted_mas)),
    }


def _wavefront(observation: Observation) -> str | None:
    """Where a confirmed one comes from, if there is one."""
    if observation.sensor_margin >= 1:
        return "sensor"
    return "lock" if observation.lock_margin >= 1 else None

"""`rtspeckle plan` beside replays of the night recorder's frames.

Each sky is recorded once without noise, and replayed as stars of several magnitudes.
"""

import dataclasses
import math
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from astropy.io import fits

import rtspeckle
from rtspeckle.config.schema import Config
from rtspeckle.detection.result import delta_mag
from rtspeckle.errors import RtspeckleError
from rtspeckle.observing.planning.photometry import area_m2, photon_rate
from rtspeckle.observing.planning.plan import observation_of, plan_of
from rtspeckle.pipeline.timing import transform_seconds
from rtspeckle.results.summary import quoted_limit
from tools.recorders import record_night
from tools.recorders.record_night import SCENARIOS, Night
from tools.studies.report import Report
from tools.studies.work import Work

TOLERANCE_MAG = 0.4
USUAL_THROUGHPUT, SENSOR_NM = 0.4, 300.0
"""The defaults of the command."""
FULL_ADU = 60_000
WIND_M_S = 12.0
"""The mean of the recorder's layers, by the 5/3 power of their speeds."""


@dataclass(frozen=True)
class Sky:
    """One recording without noise, and the stars that it is replayed as."""

    diameter_m: float
    seeing_arcsec: float
    exposure_ms: float
    wavelength_nm: float
    bandwidth_nm: float
    pixel_scale_mas: float
    size_px: int
    lenslets: int
    frames: int
    with_sensor: tuple[float, ...]
    alone: tuple[float, ...]
    wide_sensor: tuple[float, ...] = ()
    """V magnitudes: with a sensor that has the camera's band, with none, and with one that has the
    plan's usual band."""

    def night(self) -> Night:
        r0_m = 0.98 * 500e-9 / math.radians(self.seeing_arcsec / 3600)
        small = self.diameter_m < 1.1
        return dataclasses.replace(
            SCENARIOS["small" if small else "night"],
            diameter_m=self.diameter_m,
            spider_width_m=self.diameter_m * (0.01 if small else 0.015),
            r0_m=round(r0_m * (self.wavelength_nm / 500) ** 1.2, 4),
            exposure_ms=self.exposure_ms,
            interval_ms=self.exposure_ms,
            wavelength_nm=self.wavelength_nm,
            bandwidth_nm=self.bandwidth_nm,
            dispersion_mas=0.4 * self.bandwidth_nm,
            pixel_scale_mas=self.pixel_scale_mas,
            size_px=self.size_px,
            lenslets=self.lenslets,
            pupil_samples=8 * self.lenslets,
            frames=self.frames,
            companions=(),
            photons=1.0,
            wfs_photons=1.0,
        )


SKIES = (
    Sky(0.8, 1.0, 3, 650, 65, 62, 128, 9, 96, (2, 8.5), (1.5, 4.5, 7.5), (9,)),
    Sky(1.2, 1.4, 2, 600, 30, 40, 192, 16, 64, (1, 7), (2, 7.5)),
    Sky(0.6, 2.0, 5, 600, 60, 70, 128, 10, 64, (4, 8), (3, 6.5)),
    Sky(0.7, 1.1, 3, 650, 130, 105, 96, 8, 64, (3, 7), (3, 6, 9)),
)
"""The plan's efficiencies were fitted under other skies than these."""


@dataclass(frozen=True)
class Case:
    """One star under one sky, with its plan and what its replay gave."""

    sky: Sky
    magnitude: float
    sensor_nm: float
    plan: dict[str, Any]
    limit: float
    """A flux ratio; infinite if the run has none."""
    cpu_s: float


def replay_stars(sky: Sky) -> list[Case]:
    bands_nm = (0, sky.alone), (sky.bandwidth_nm, sky.with_sensor), (SENSOR_NM, sky.wide_sensor)
    with tempfile.TemporaryDirectory() as name:
        seed = round(100 * sky.diameter_m * sky.seeing_arcsec)
        with mock.patch.object(record_night, "read_out", lambda light, *_: np.float32(light)):
            record_night.record(sky.night(), Path(name), seed)
        return [
            _case(sky, Path(name), magnitude, sensor_nm)
            for sensor_nm, magnitudes in bands_nm
            for magnitude in magnitudes
        ]


def _case(sky: Sky, folder: Path, magnitude: float, sensor_nm: float) -> Case:
    """`folder` has the sky's frames, as shares of the star's light."""
    config = rtspeckle.load_config(folder / "instrument.toml")
    photons = photon_rate(magnitude, sky.wavelength_nm, sky.bandwidth_nm) * USUAL_THROUGHPUT
    photons *= area_m2(config.telescope) * sky.exposure_ms / 1000
    light = fits.getdata(folder / "science.fits") * photons
    gain = max(config.camera.gain_e_per_adu, round(float(light.max()) / FULL_ADU, 2))
    camera = config.camera.model_copy(update={"gain_e_per_adu": gain})
    config = config.model_copy(update={"camera": camera, "wfs": config.wfs if sensor_nm else None})
    rng, wfs = np.random.default_rng(round(10 * magnitude)), None
    science = record_night.read_out(light, gain, camera.read_noise_e, rng)
    if sensor_nm:
        spots = fits.getdata(folder / "wfs.fits") * photons * sensor_nm / sky.bandwidth_nm
        wfs = record_night.read_out(spots * min(FULL_ADU / spots.max(), 1), 1, 1, rng)
    started = time.process_time()
    try:
        result = rtspeckle.analyse(science, config, wfs=wfs)
        limit = math.inf if result.doubt else quoted_limit(result, config)[1]
    except RtspeckleError:
        limit = math.inf
    cpu_s = time.process_time() - started
    return Case(
        sky, magnitude, sensor_nm, _planned(sky, config, magnitude, sensor_nm), limit, cpu_s
    )


def _planned(sky: Sky, config: Config, magnitude: float, sensor_nm: float) -> dict[str, Any]:
    """With the command's defaults, but for what the recording was made with."""
    observation = observation_of(
        config,
        magnitude=magnitude,
        frames=sky.frames,
        exposure_ms=sky.exposure_ms,
        pause_ms=0,
        seeing_arcsec=sky.seeing_arcsec,
        wind_m_s=WIND_M_S,
        throughput=USUAL_THROUGHPUT,
        sensor_band_nm=sensor_nm or SENSOR_NM,
    )
    return plan_of(observation, transform_seconds())


def study(work: Work, report: Report) -> None:
    trial = dataclasses.replace(SKIES[0], frames=24, with_sensor=(2,), alone=(4.5,))
    started = [work.start(replay_stars, sky) for sky in work.size(list(SKIES), [trial])]
    rows, errors, cpu, unforeseen = [], [], [], 0
    for case in (each for pending in started for each in pending.result()):
        sky, plan = case.sky, case.plan
        foreseen, found = plan["limit"]["delta_mag"], float(delta_mag(case.limit))
        # Without its light, a sensor's run fails, and the plan is for the camera alone.
        if case.sensor_nm and plan["wavefront"] != "sensor":
            foreseen = None
        if foreseen is not None and math.isfinite(found):
            errors.append(foreseen - found)
            cpu.append(plan["cpu_s"] / case.cpu_s)
        elif (foreseen is None) == math.isfinite(found):
            unforeseen += not plan["warnings"]
        name = f"{sky.diameter_m} m, {sky.seeing_arcsec} arcsec, {sky.exposure_ms} ms"
        cells = [plan["wavefront"], foreseen and f"{foreseen:.2f}", f"{found:.2f}"]
        rows.append([name, case.magnitude, case.sensor_nm, *cells, bool(plan["warnings"])])
    report.details.table(("Sky", "V", "Sensor, nm", "Wavefront", "Plan", "Replay", "Warns"), rows)
    sizes = np.abs(errors)
    report.say(
        f"Over {len(sizes)} stars under {len(started)} such skies, its limit at 5 λ/D is off by "
        f"{np.sqrt(np.mean(sizes**2)):.2f} mag rms, and by {sizes.max():.2f} at most."
    )
    report.check("the largest error, mag", sizes.max(), 0, TOLERANCE_MAG)
    report.check("the mean error, mag", float(np.mean(errors)), -0.1, 0.1)
    report.check("a limit on one side only, with no warning", unforeseen, 0, 0)
    report.check("planned over true CPU time, median", float(np.median(cpu)), 0.5, 2)

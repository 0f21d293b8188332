"""`rtspeckle plan` beside replays of the night recorder's frames.

    python -m tools.studies.plan

Each sky is recorded once without noise, and replayed as stars of several magnitudes. A command that
was stopped goes on where it was. `--again` repeats the replays, and keeps the recordings.
"""

import dataclasses
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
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
from tools.studies import command
from tools.studies.report import Report
from tools.studies.store import Store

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


FITTED = (
    Sky(
        0.6,
        1.25,
        2,
        600,
        60,
        70,
        128,
        8,
        96,
        (1, 3, 5, 6, 7, 8, 9),
        (1, 3, 5, 6, 7, 8, 9, 10),
        (7, 8, 9),
    ),
    Sky(0.6, 1.25, 10, 600, 60, 70, 128, 8, 64, (2, 6, 8, 10), (2, 5, 7, 8.5, 10), (10,)),
    Sky(
        2.0,
        0.85,
        2,
        600,
        30,
        24,
        224,
        20,
        64,
        (1, 3.5, 6, 7.5, 9),
        (1, 3.5, 4.5, 5, 6.5, 8, 9, 10),
        (7.5, 9, 10),
    ),
    Sky(1.0, 0.7, 4, 700, 50, 60, 128, 10, 64, (1, 4, 7, 9), (1, 4, 6, 8, 9, 10), (10,)),
    Sky(1.0, 1.8, 5, 550, 40, 50, 160, 14, 48, (1, 4, 7, 9), (1, 4, 6, 8), (7, 9)),
    Sky(1.4, 1.0, 20, 800, 40, 45, 160, 12, 48, (4, 8, 10), (3, 7, 10)),
    Sky(0.6, 1.25, 2, 600, 120, 70, 128, 8, 64, (2, 5), (2,)),
)
"""The model's efficiencies were fitted to these, and to no sky of the others."""
HELD_OUT = (
    Sky(0.8, 1.0, 3, 650, 65, 62, 128, 9, 128, (2, 5.5, 8.5), (1.5, 4.5, 7.5, 9.5), (9,)),
    Sky(1.2, 1.4, 2, 600, 30, 40, 192, 16, 64, (1, 4.5, 7), (2, 5, 7.5), (8,)),
    Sky(1.6, 0.7, 6, 600, 30, 30, 176, 14, 64, (3, 6.5, 10), (2.5, 6, 8, 10), (9.5,)),
    Sky(0.6, 2.0, 5, 600, 60, 70, 128, 10, 200, (4, 8), (3, 6.5, 9)),
    Sky(0.7, 1.1, 3, 650, 130, 105, 96, 8, 64, (3, 7), (3, 6, 9, 10)),
    Sky(0.9, 1.5, 2, 600, 60, 50, 144, 12, 96, (1, 6), (2, 4, 7, 8)),
    Sky(1.8, 1.05, 3, 600, 30, 28, 208, 18, 48, (2, 7), (3, 7, 9)),
)


@dataclass(frozen=True)
class Replay:
    """What one replay gave. Limits are flux ratios, and a run without one has none."""

    limit: float = math.inf
    separation_mas: float = math.nan
    locked_share: float | None = None
    frames_used: int = 0
    cpu_s: float = 0.0
    curve_mas: list[float] = field(default_factory=list)
    curves: dict[str, list[float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Case:
    """One star under one sky."""

    sky: Sky
    magnitude: float
    sensor_nm: float
    config: Config
    photons: float
    replay: Replay


def recording(store: Store, sky: Sky) -> Path:
    """The folder of the sky's frames, as shares of the star's light."""
    night = sky.night()
    folder = store.entry("plan-sky", dataclasses.asdict(night)).path.with_suffix("")
    if not (folder / "truth.json").exists():
        with mock.patch.object(record_night, "read_out", lambda light, *_: np.float32(light)):
            record_night.record(night, folder, round(100 * sky.diameter_m * sky.seeing_arcsec))
    return folder


def cases(store: Store, sky: Sky) -> Iterator[Case]:
    folder = recording(store, sky)
    bands_nm = (0, sky.alone), (sky.bandwidth_nm, sky.with_sensor), (SENSOR_NM, sky.wide_sensor)
    for sensor_nm, magnitudes in bands_nm:
        for magnitude in magnitudes:
            yield _case(store, sky, folder, magnitude, sensor_nm)


def _case(store: Store, sky: Sky, folder: Path, magnitude: float, sensor_nm: float) -> Case:
    config, has_sensor = rtspeckle.load_config(folder / "instrument.toml"), bool(sensor_nm)
    photons = photon_rate(magnitude, sky.wavelength_nm, sky.bandwidth_nm) * USUAL_THROUGHPUT
    photons *= area_m2(config.telescope) * sky.exposure_ms / 1000
    sensor_share = sensor_nm / sky.bandwidth_nm
    light = fits.getdata(folder / "science.fits") * photons
    gain = max(config.camera.gain_e_per_adu, round(float(light.max()) / FULL_ADU, 2))
    camera = config.camera.model_copy(update={"gain_e_per_adu": gain})
    config = config.model_copy(update={"camera": camera, "wfs": config.wfs if has_sensor else None})

    def replay() -> Replay:
        rng, wfs = np.random.default_rng(round(10 * magnitude)), None
        science = record_night.read_out(light, gain, camera.read_noise_e, rng)
        if has_sensor:
            spots = fits.getdata(folder / "wfs.fits") * photons * sensor_share
            wfs = record_night.read_out(spots * min(FULL_ADU / spots.max(), 1), 1, 1, rng)
        return _replay(science, wfs, config)

    inputs = [
        folder.name,
        float(f"{photons:.3g}"),
        has_sensor if sensor_share <= 1 else sensor_share,
    ]
    return Case(
        sky, magnitude, sensor_nm, config, photons, store.keep("plan", inputs, Replay, replay)
    )


def _replay(science: Any, wfs: Any, config: Config) -> Replay:
    started = time.process_time()
    try:
        result = rtspeckle.analyse(science, config, wfs=wfs)
    except RtspeckleError as error:
        return Replay(warnings=[str(error)])
    curve, (separation_mas, limit) = result.contrast, quoted_limit(result, config)
    curves = {"both": curve.limit, "photons": curve.photon_limit, **curve.limit_by_method}
    return Replay(
        math.inf if result.doubt else limit,
        separation_mas,
        result.locked_share,
        result.frames_used,
        time.process_time() - started,
        curve.separation_mas.tolist(),
        {name: each.tolist() for name, each in curves.items()},
        [result.doubt, *result.warnings],
    )


def planned(case: Case, transform_s: float) -> dict[str, Any]:
    """With the command's defaults, but for what the recording was made with."""
    sky = case.sky
    observation = observation_of(
        case.config,
        magnitude=case.magnitude,
        frames=sky.frames,
        exposure_ms=sky.exposure_ms,
        pause_ms=0,
        seeing_arcsec=sky.seeing_arcsec,
        wind_m_s=WIND_M_S,
        throughput=USUAL_THROUGHPUT,
        sensor_band_nm=case.sensor_nm or SENSOR_NM,
    )
    return plan_of(observation, transform_s)


def study(store: Store, report: Report) -> None:
    transform_s = transform_seconds()
    for title, skies in ("Fitted", FITTED), ("Held out", HELD_OUT):
        rows, errors, cpu, unforeseen = [], [], [], 0
        for case in (each for sky in skies for each in cases(store, sky)):
            sky, replay, plan = case.sky, case.replay, planned(case, transform_s)
            foreseen, found = plan["limit"]["delta_mag"], float(delta_mag(replay.limit))
            # Without its light, a sensor's run fails, and the plan is for the camera alone.
            is_refused = bool(case.sensor_nm) and plan["wavefront"] != "sensor"
            is_compared = foreseen is not None and math.isfinite(found) and not is_refused
            if is_compared:
                errors.append(foreseen - found)
                cpu.append(plan["cpu_s"] / replay.cpu_s)
            elif (foreseen is None or is_refused) == math.isfinite(found):
                unforeseen += not plan["warnings"]
            rows.append(
                [
                    f"{sky.diameter_m} m, {sky.seeing_arcsec} arcsec, {sky.exposure_ms} ms",
                    case.magnitude,
                    f"{case.sensor_nm:g} nm" if case.sensor_nm else "none",
                    plan["wavefront"] or "none",
                    "" if replay.locked_share is None else f"{replay.locked_share:.0%}",
                    "none" if foreseen is None or is_refused else f"{foreseen:.2f}",
                    f"{found:.2f}" if math.isfinite(found) else "none",
                    f"{errors[-1]:+.2f}" if is_compared else "",
                    "yes" if plan["warnings"] else "",
                ]
            )
        heads = "Sky", "V", "Sensor", "Wavefront", "Locked", "Plan", "Replay", "Error", "Warns"
        report.table(f"{title}: limits in magnitudes at 5 lambda/D", heads, rows)
        sizes = np.abs(errors)
        report.lines.append(
            f"{np.count_nonzero(sizes <= TOLERANCE_MAG)} of {len(sizes)} are within "
            f"{TOLERANCE_MAG} mag, and the rms is {np.sqrt(np.mean(sizes**2)):.2f}. The planned "
            f"CPU time is {min(cpu):.1f} to {max(cpu):.1f} times the replay's.\n"
        )
        report.check(f"{title}: the largest error, mag", sizes.max(), 0, TOLERANCE_MAG)
        report.check(f"{title}: the mean error, mag", float(np.mean(errors)), -0.1, 0.1)
        report.check(f"{title}: a limit on one side only, with no warning", unforeseen, 0, 0)
        report.check(f"{title}: planned over true CPU time, median", float(np.median(cpu)), 0.5, 2)


if __name__ == "__main__":
    sys.exit(command.main(__doc__, {"plan": study}, Path("runs/validation")))

"""The 5 sigma limit that a user gets on a bright star and a faint one, and that of no fit."""

import math

import numpy as np

from rtspeckle.detection.result import Result
from rtspeckle.observing.planning.photometry import area_m2, photon_rate
from tools.studies.plan import SENSOR_NM, USUAL_THROUGHPUT
from tools.studies.report import Report
from tools.studies.runs import Scene, required, start_run
from tools.studies.work import Work

BENCHES = {
    "60 cm, camera alone": (Scene("camera-alone").simulating(seed=8500), 2, 600),
    "2 m, sensor": (Scene("night").simulating(seed=8501), 1, 300),
}
"""With the V magnitude of the bright star, and the frames."""
FAINT_MAGNITUDE = 7
METHODS = ("auto", "interferometry")
SEPARATIONS_MAS = (250, 700, 2000)
INNER = 2.0
"""In lambda/D. No limit is quoted nearer the star."""


def with_star(scene: Scene, magnitude: float) -> Scene:
    """With the photons that `rtspeckle plan` expects. A sensor is dimmed to its file's flux."""
    config = scene.true()
    camera, settings = config.camera, config.simulation
    photons = photon_rate(magnitude, camera.wavelength_nm, camera.bandwidth_nm) * USUAL_THROUGHPUT
    photons *= area_m2(config.telescope) * settings.exposure_s
    scene = scene.simulating(photons=round(photons), companions=[])
    if config.wfs is None:
        return scene
    sensor_photons = min(photons * SENSOR_NM / camera.bandwidth_nm, settings.wfs_photons)
    return scene.simulating(wfs_photons=round(sensor_photons))


def limit_mag(result: Result, separation_mas: float) -> float:
    """NaN where the maps do not reach, or nothing can be detected."""
    curve = result.contrast
    if separation_mas < INNER * result.resolution_px * result.pixel_scale_mas:
        return math.nan
    return float(np.interp(separation_mas, curve.separation_mas, curve.limit_mag, right=math.nan))


def study(work: Work, report: Report) -> None:
    started = {}
    for name, (scene, bright, frames) in BENCHES.items():
        for magnitude in bright, FAINT_MAGNITUDE:
            star = with_star(scene, magnitude)
            started[name, magnitude] = [
                start_run(work, star.changed({"detection.method": method}), frames)
                for method in METHODS
            ]
    rows, false = [], 0
    for (name, magnitude), runs in started.items():
        results, frames = [required(each.result()) for each in runs], runs[0].result().frames
        seconds = frames * (BENCHES[name][0].true().simulation.interval_s or math.nan)
        limits = np.array([[limit_mag(each, at) for each in results] for at in SEPARATIONS_MAS])
        cells = [_cell(*pair) for pair in limits]
        rows.append([name, magnitude, f"{frames:,}", f"{seconds:g} s", *cells])
        false += sum(len(each.candidates) for each in results)
        report.details.say(f"{name}, V = {magnitude}: {' '.join(results[0].warnings)}")
    heads = ["Telescope", "V", "Frames", "Time", *(f"{at / 1000:g}″" for at in SEPARATIONS_MAS)]
    report.table(heads, rows)
    report.check("false candidates", false, 0, 0)


def _cell(limit: float, classical: float) -> str:
    if math.isnan(limit):
        return ""
    return f"{limit:.1f} ({'none' if math.isnan(classical) else f'{classical:.1f}'})"

"""With a camera alone: how many frames lock, against the seeing and the exposure."""

from rtspeckle.detection.result import WAVEFRONT_FIT
from tools.studies.report import Report
from tools.studies.runs import Outcome, Scene, start_run
from tools.studies.work import Work

SCENE = Scene("camera-alone").simulating(companions=[], seed=8500)
SEEINGS = (6, 13, 20)
"""D/r0. The telescope grows, and with it the light; r0 stays 10 cm."""
EXPOSURES_MS: tuple[float, ...] = (2, 4)
FRAMES = 32


def scene_of(d_over_r0: float, exposure_ms: float) -> Scene:
    """With the same photons a speckle, and the same dispersion in lambda/D."""
    stated, factor = SCENE.true(), d_over_r0 / 6
    side_px, exposure_s = 8 * round(6 + 8 * factor), exposure_ms / 1000
    settings = {
        "telescope.diameter_m": stated.telescope.diameter_m * factor,
        "camera.pixel_scale_mas": stated.camera.pixel_scale_mas / factor,
        "camera.bandwidth_nm": stated.camera.bandwidth_nm / factor,
    }
    return SCENE.changed(settings).simulating(
        shape_px=[side_px, side_px],
        photons=stated.simulation.photons * factor**2,
        dispersion_mas=stated.simulation.dispersion_mas / factor,
        exposure_s=exposure_s,
        interval_s=exposure_s,
    )


def fitted_share(outcome: Outcome) -> float:
    """Of the frames, those that locked and then passed the fit's gate."""
    result = outcome.trusted
    if result is None or result.method != WAVEFRONT_FIT:
        return 0.0
    return min(result.frames_by_method[WAVEFRONT_FIT] / outcome.frames, result.locked_share or 0.0)


def study(work: Work, report: Report) -> None:
    exposures_ms = work.size(EXPOSURES_MS, EXPOSURES_MS[-1:])
    started = {
        seeing: [start_run(work, scene_of(seeing, each), FRAMES) for each in exposures_ms]
        for seeing in SEEINGS
    }
    rows, false = [], 0
    for seeing, runs in started.items():
        outcomes = [each.result() for each in runs]
        rows.append([seeing, *(f"{100 * fitted_share(each):.0f} %" for each in outcomes)])
        false += sum(len(each.trusted.candidates) for each in outcomes if each.trusted)
    report.table(["D/r0", *(f"{each:g} ms" for each in exposures_ms)], rows)
    report.check("false candidates", false, 0, 0)

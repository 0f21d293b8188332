"""With a camera alone: how many frames lock, and how deep each of the two methods goes."""

import numpy as np

from rtspeckle.detection.result import WAVEFRONT_FIT
from tools.studies.report import Report
from tools.studies.runs import Outcome, Scene, required, run
from tools.studies.store import Store

SCENE = Scene("camera-alone").simulating(companions=[], seed=8500)
SEEINGS = (6, 13, 20)
"""D/r0. The telescope grows, and with it the light; r0 stays 10 cm."""
EXPOSURES_MS = (0.5, 2, 4)
FRAMES = 32
DEEP_FRAMES = 600
SEPARATIONS_MAS = (420, 700, 1200, 2000)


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


def study(store: Store, report: Report) -> None:
    rows, false = [], 0
    for seeing in SEEINGS:
        outcomes = [run(store, "lock", scene_of(seeing, each), FRAMES) for each in EXPOSURES_MS]
        rows.append([seeing, *(f"{100 * fitted_share(each):.0f} %" for each in outcomes)])
        false += sum(len(each.trusted.candidates) for each in outcomes if each.trusted)
    report.table("Frames locked and used", ["D/r0", *(f"{n:g} ms" for n in EXPOSURES_MS)], rows)
    rows = []
    for method in "auto", "interferometry":
        result = required(
            run(store, "methods", SCENE.changed({"detection.method": method}), DEEP_FRAMES)
        )
        curve, false = result.contrast, false + len(result.candidates)
        limits = np.interp(SEPARATIONS_MAS, curve.separation_mas, curve.limit_mag)
        rows.append([result.method, *(f"{limit:.1f}" for limit in limits)])
    heads = ["Method", *(f"{each / 1000:g} arcsec" for each in SEPARATIONS_MAS)]
    report.table(f"The 5 sigma limit in magnitudes, {DEEP_FRAMES} frames", heads, rows)
    report.check("false candidates", false, 0, 0)

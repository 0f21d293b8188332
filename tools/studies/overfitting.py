"""The paper's throughput: the share of a planted companion's statistic that survives the fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, stats

from rtspeckle.detection.grid import value_at
from rtspeckle.frames import Array
from rtspeckle.pipeline.epochs import LEARNING_FRAMES
from rtspeckle.pipeline.processor import Processor
from tools.studies.report import Report
from tools.studies.runs import Scene
from tools.studies.store import Store

FRAMES = 32
SCENE = Scene(
    "paper",
    # A fit that stopped at the default precision would drown the faintest companions.
    {
        "retrieval.settled_sigma": 0.02,
        "detection.bootstrap": "off",
        "detection.injection_share": 1e-6,
    },
).simulating(seed=9100)
SNRS = (0.3, 1.0, 3.0, 10.0, 20.0, 40.0)
SNR_SEPARATION_PX = 10
"""The whole number of pixels nearest to the paper's 0.2 arcseconds."""
SEPARATIONS_PX = (3, 4, 5, 7, 10, 14, 20, 28, 39)


@dataclass(frozen=True)
class Recovered:
    """(frame, case); NaN where the gate rejects the frame with its companion."""

    shares: Array


def recover(scene: Scene, cases: list[tuple[int, float]], frames: int) -> Recovered:
    """For each case of (separation in pixels, S/N in one frame), the change in S over ratio x V.

    The companion's light is added to the frame without noise, so that the frame's own cancels.
    """
    bench, setup = scene.open()
    processor = Processor(setup)
    model = processor.learn([bench.frame(index) for index in range(LEARNING_FRAMES)])
    model = replace(model, frames_used=LEARNING_FRAMES)
    shares = np.full((frames, len(cases)), np.nan)
    for row, index in enumerate(range(LEARNING_FRAMES, LEARNING_FRAMES + frames)):
        frame, star = bench.frame(index), bench.image(index) / setup.config.camera.gain_e_per_adu
        if (before := processor.process([frame], model)[0].maps) is None:
            continue
        for column, (separation_px, snr) in enumerate(cases):
            at = separation_px * 1j**index
            dx, dy = round(at.real), round(at.imag)
            sigma = np.sqrt(value_at(before.variance, dx, dy))
            light = snr / sigma * (ndimage.shift(star, (dy, dx), order=0) - star)
            planted = replace(frame, science=(frame.science + light).astype(np.float32))
            if (after := processor.process([planted], model)[0].maps) is not None:
                change = value_at(after.statistic - before.statistic, dx, dy)
                shares[row, column] = change / sigma / snr
    return Recovered(shares)


def _shares(store: Store, cases: list[tuple[int, float]]) -> Array:
    work = partial(recover, SCENE, cases, FRAMES)
    return store.keep("throughput", [SCENE.inputs(), cases, FRAMES], Recovered, work).shares


def by_separation(store: Store) -> Array:
    """(frame, separation), at S/N 1 in a frame."""
    return _shares(store, [(separation_px, 1.0) for separation_px in SEPARATIONS_PX])


def study(store: Store, report: Report) -> None:
    by_snr, apart = _shares(store, [(SNR_SEPARATION_PX, snr) for snr in SNRS]), by_separation(store)
    arcseconds = np.array(SEPARATIONS_PX) * SCENE.true().camera.pixel_scale_mas / 1000
    curves = {
        "Injected S/N in one frame": (np.array(SNRS), by_snr),
        "Separation, arcseconds": (arcseconds, apart),
    }
    with report.plot("paper-throughput", 2) as panels:
        for axes, (label, (places, shares)) in zip(panels, curves.items(), strict=True):
            mean, error = np.nanmean(shares, axis=0), stats.sem(shares, nan_policy="omit")
            rows = [
                ["Throughput", *(f"{value:.2f}" for value in mean)],
                ["Frames", *np.isfinite(shares).sum(axis=0)],
            ]
            title = f"Standard errors up to {error.max():.3f}"
            report.table(title, [label, *(f"{place:.2g}" for place in places)], rows)
            axes.errorbar(places, mean, error, fmt="o-")
            axes.set(xlabel=label, ylim=(0, 1))
        panels[0].set(xscale="log", ylabel="Recovered / injected S/N", title="At 0.2 arcseconds")
        panels[1].set(title="At S/N 1 in one frame")
    faint = np.nanmean(by_snr[:, np.array(SNRS) <= 3], axis=0)
    report.check("spread of the plateau up to S/N 3", float(np.ptp(faint)), 0, 0.05)
    report.check("throughput on the plateau", float(faint.mean()), 0.5, 0.95)

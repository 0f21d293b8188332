"""The paper's throughput: the share of a planted companion's statistic that survives the fit."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, stats

from rtspeckle.detection.grid import value_at
from rtspeckle.frames import Array
from rtspeckle.pipeline.epochs import LEARNING_FRAMES
from rtspeckle.pipeline.processor import Processor
from tools.studies.report import Report
from tools.studies.runs import Scene
from tools.studies.work import Work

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
SEPARATIONS_PX = (3, 5, 10, 20, 39)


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


def study(work: Work, report: Report) -> None:
    cases = [(SNR_SEPARATION_PX, snr) for snr in SNRS], [(each, 1.0) for each in SEPARATIONS_PX]
    started = [work.start(recover, SCENE, each, work.size(FRAMES, 2)) for each in cases]
    by_snr, apart = (each.result().shares for each in started)
    scale_arcsec = SCENE.true().camera.pixel_scale_mas / 1000
    for heads, shares in (
        (["S/N in one frame, at 0.2″", *(f"{snr:g}" for snr in SNRS)], by_snr),
        (["Separation, at S/N 1", *(f"{px * scale_arcsec:.2g}″" for px in SEPARATIONS_PX)], apart),
    ):
        report.table(heads, [["Throughput", *(f"{each:.2f}" for each in np.nanmean(shares, 0))]])
        error = stats.sem(shares, nan_policy="omit").max()
        report.details.say(f"{heads[0]}: standard errors up to {error:.3f}.")
    faint = np.nanmean(by_snr[:, np.array(SNRS) <= 3], axis=0)
    report.check("spread of the plateau up to S/N 3", float(np.ptp(faint)), 0, 0.05)
    report.check("throughput on the plateau", float(faint.mean()), 0.5, 0.95)

"""Run folders with made-up results, for testing how they are reported."""

import numpy as np

from rtspeckle.detection.result import Contrast, Depth, Example, Result
from rtspeckle.results import layout
from rtspeckle.results.files import write_json
from rtspeckle.results.folder import write_config, write_result
from rtspeckle.results.ledger import Ledger
from rtspeckle.results.summary import make_summary
from tests.monitor import samples


def result(*candidates):
    rng = np.random.default_rng(5)
    snr = samples.snr_map(candidates)
    radius = np.hypot(*(np.indices(snr.shape) - 40))
    separation = np.arange(41.0)
    curve = np.where(separation > 2, 2e-5 + 2e-4 / (1 + separation), np.inf)
    model = 3e4 * rng.exponential(size=(64, 60))
    image = rng.poisson(model).astype(float)
    frames = np.array([10, 25, 50, 100, 200, 400])
    lenslets = 4.0 + 8 * np.indices((6, 6)).reshape(2, -1).T
    return Result(
        frames_used=400,
        photons=4e9,
        pixel_scale_mas=20.0,
        resolution_px=3.0,
        snr=snr,
        flux_ratio=snr * 1e-5,
        limit=np.where(radius > 2, 5e-5, np.inf),
        statistic=snr,
        bias=0 * snr,
        variance=1 + 0 * snr,
        empty_sky=(radius > 25) & (snr < 4),
        contrast=Contrast(separation, 20 * separation, curve, curve / 1.6, 0.7 + 0 * separation),
        depth=Depth(240.0, frames, 7e-4 / np.sqrt(frames)),
        candidates=candidates,
        warnings=(),
        example=Example(7, image, model, (image - model) / model**0.5, image[:48, :48], lenslets),
    )


def write(folder, config, result, used=400, rejected=12, reason="no light", state="finished"):
    folder.mkdir()
    ledger, rng = Ledger(folder), np.random.default_rng(6)
    for number, good in enumerate(rng.permutation([True] * used + [False] * rejected)):
        values = np.array([1e7, 0.15, 1 if good else 4]) * rng.normal(1, 0.05, 3)
        outcome = ("used", "") if good else ("rejected", reason)
        ledger.settle(number, 1.7e9 + number / 50, *outcome, *values)
    ledger.publish()
    write_config(folder, config)
    write_result(folder, result, config)
    warnings = [f"Frames were rejected: {reason}."] if rejected else []
    summary = make_summary(config, ledger, result, warnings, state, 1.7e9, 65.0)
    write_json(folder / layout.SUMMARY, summary)
    return folder

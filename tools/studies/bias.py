"""The statistic of a long run on empty sky: raw, and less the bias by each estimator."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.detection.bootstrap import BiasSums, model_bias
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frames import Array
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.processor import Processor
from tools.studies.report import Report
from tools.studies.runs import Outcome, Scene, follow, required
from tools.studies.scoring import empty_sky, separation_of
from tools.studies.work import Pending, Work

FRAMES = 4000
# As in the paper the instrument is known, since a learned blur would take up part of the bias. The
# wide search widens the fitted window, so that less of the light is left out of the model.
SETTINGS = {"calibration.learn": False, "detection.radius_px": 64, "detection.bootstrap_share": 0.1}
SCENE = Scene("paper", SETTINGS).simulating(seed=9000)
THREE_TERM_EVERY = 16
BANDS = ((2.0, 4.0), (4.0, 8.0), (8.0, 14.0))


@dataclass(frozen=True)
class LongRun:
    """With the paper's estimator of the bias, from some of the frames."""

    outcome: Outcome
    three_term: BiasSums


def measure(scene: Scene, frames: int) -> LongRun:
    settings = {"detection.bootstrap": "three-term", "detection.bootstrap_share": 1}
    bench, setup = scene.changed(settings).open()
    processor, sums = Processor(setup), BiasSums()

    def watch(done: Contribution, run: Accumulation) -> None:
        record, learned, draw = done.record, run.state.learned, None
        if done.maps is None or learned is None:
            return
        if record.id % THREE_TERM_EVERY == 0:
            model = BenchModel(learned, frames_used=run.state.sums.frames)
            draw = processor.process([bench.frame(record.id)], model)[0].bias_draw
        sums.add(record.r0_m, record.flux_e, draw)

    return LongRun(follow(scene, (frames,), watch)[0], sums)


def start_long_run(work: Work) -> Pending[LongRun]:
    return work.start(measure, SCENE, work.size(FRAMES, 100))


def study(work: Work, report: Report) -> None:
    long_run = start_long_run(work).result()
    outcome = long_run.outcome
    result = required(outcome)
    assert outcome.learned is not None
    grid = SCENE.open()[1].instrument().grid(outcome.learned.frame_shape)
    three_term = model_bias(long_run.three_term, grid, result.variance)
    root = np.sqrt(np.where(result.variance > 0, result.variance, np.inf))
    maps = {
        "No bootstrap": result.statistic / root,
        "One-draw": (result.statistic - result.bias) / root,
        "Three-term": (result.statistic - three_term.radial - three_term.parts[0]) / root,
        "Our S/N": result.snr,
    }
    separation, rows = separation_of(result), []
    for name, image in maps.items():
        rings = [image[(separation >= inner) & (separation < outer)] for inner, outer in BANDS]
        rows.append([name, *(f"{ring.mean():z.1f} ± {ring.std():.1f}" for ring in rings)])
    heads = [f"{inner:g} to {outer:g} λ/D" for inner, outer in BANDS]
    report.table([f"{outcome.used:,} frames", *heads], rows)
    raw = np.mean(maps["No bootstrap"][result.empty_sky] ** 2)
    for name in ("One-draw", "Three-term"):
        left = np.sqrt(np.mean(maps[name][result.empty_sky] ** 2) / raw)
        report.check(f"{name}, share of the rms that is left", left, 0, 0.5)
    report.check("standard deviation of our S/N", empty_sky(result).std(), 0.9, 1.1)
    report.check("candidates", len(result.candidates), 0, 0)
    _plot(report, maps, len(result.snr) / 2 * result.pixel_scale_mas / 1000)


def _plot(report: Report, maps: dict[str, Array], edge_arcsec: float) -> None:
    extent = (-edge_arcsec, edge_arcsec) * 2
    with report.plot("paper-bootstrap", len(maps), panel_inches=2.7) as panels:
        for axes, (name, image) in zip(panels, maps.items(), strict=True):
            top = max(5, np.percentile(np.abs(image), 99.5))
            shown = axes.imshow(image, "RdBu_r", vmin=-top, vmax=top, origin="lower", extent=extent)
            axes.figure.colorbar(shown, ax=axes, location="bottom")
            axes.set(title=name)
        panels[0].set(ylabel="Arcseconds")

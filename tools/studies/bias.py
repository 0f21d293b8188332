"""The statistic of a long run on empty sky: raw, and less the bias by each estimator."""

import functools
from typing import Any

import numpy as np

from bench_sim import Bench
from rtspeckle.detection.bootstrap import BiasSums, model_bias
from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frames import Array
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.instrument.stated import Instrument
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.processor import Processor
from rtspeckle.plain import from_plain, to_plain
from tools.studies.report import Report
from tools.studies.runs import Progress, Scene, follow, required
from tools.studies.scoring import empty_sky, separation_of
from tools.studies.store import Store

FRAMES = 10_000
# As in the paper the instrument is known, since a learned blur would take up part of the bias. The
# wide search widens the fitted window, so that less of the light is left out of the model.
SETTINGS = {"calibration.learn": False, "detection.radius_px": 64, "detection.bootstrap_share": 0.1}
SCENE = Scene("paper", SETTINGS).simulating(seed=9000)
THREE_TERM_EVERY = 25
BANDS = ((2.0, 4.0), (4.0, 8.0), (8.0, 14.0))


class ThreeTermWatcher:
    """Applies the paper's estimator to some of a run's frames, and notes both estimators' noise."""

    def __init__(self, scene: Scene) -> None:
        settings = {"detection.bootstrap": "three-term", "detection.bootstrap_share": 1}
        self._scene = scene.changed(settings)

    @functools.cached_property
    def _parts(self) -> tuple[Bench, Processor, Instrument]:
        bench, setup = self._scene.open()
        return bench, Processor(setup), setup.instrument()

    def __call__(self, done: Contribution, run: Accumulation, notes: dict[str, Any]) -> None:
        bench, processor, instrument = self._parts
        record, learned = done.record, run.state.learned
        if done.maps is None or learned is None:
            return
        draw = None
        if record.id % THREE_TERM_EVERY == 0:
            model = BenchModel(learned, frames_used=run.state.sums.frames)
            draw = processor.process([bench.frame(record.id)], model)[0].bias_draw
        sums = from_plain(BiasSums, notes.get("sums", {}))
        sums.add(record.r0_m, record.flux_e, draw)
        notes["sums"] = to_plain(sums)
        for name, each in (("one-draw", done.bias_draw), ("three-term", draw)):
            if each is not None:
                noise = _noise_of(instrument.grid(learned.frame_shape), each, done.maps.variance)
                notes.setdefault(name, []).append(noise)


def _noise_of(grid: OffsetGrid, draw: Array, variance: Array) -> float:
    """The variance of a draw about its radial profile, in units of the frame's V."""
    draw, outside = grid.crop(draw), grid.separation >= 2 * grid.resolution_px
    return float(np.mean((draw - grid.radial(draw))[outside] ** 2 / grid.crop(variance)[outside]))


def long_run(store: Store) -> Progress:
    return follow(store, "bias", SCENE, (FRAMES,), ThreeTermWatcher(SCENE))


def study(store: Store, report: Report) -> None:
    progress = long_run(store)
    outcome, notes = progress.outcomes[-1], progress.notes
    result = required(outcome)
    assert outcome.learned is not None
    grid = SCENE.open()[1].instrument().grid(outcome.learned.frame_shape)
    three_term = model_bias(from_plain(BiasSums, notes["sums"]), grid, result.variance)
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
        draws = notes.get(name.lower())
        cost = [len(draws), f"{np.mean(draws):.2f}"] if draws else ["", ""]
        rows.append([name, *(f"{ring.mean():.1f} ± {ring.std():.1f}" for ring in rings), *cost])
    heads = [f"{inner:g} to {outer:g} lambda/D" for inner, outer in BANDS]
    title = f"Mean and standard deviation of S / sqrt(V), {outcome.used} frames"
    report.table(title, ["", *heads, "Draws", "Variance of a draw / V"], rows)
    report.lines += [f"- {warning}" for warning in outcome.warnings]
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

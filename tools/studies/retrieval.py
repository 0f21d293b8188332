"""The paper's two tables of Gerchberg-Saxton, and the same grid for the full retrieval.

The paper draws its frames from the model that it fits, on a pupil of 85 1/3 samples, so its tables
are repeated in that way. The same wavefronts then go through the simulator's own optics and the
default analysis.
"""

from dataclasses import dataclass, replace

import numpy as np

from bench_sim import Bench as Simulator
from rtspeckle.errors import RtspeckleError, UnusableFrameError
from rtspeckle.frame.gate import gate
from rtspeckle.frame.predict import observe, predict
from rtspeckle.frame.prepare import prepare
from rtspeckle.frame.records import Observation, Solution
from rtspeckle.frame.solve import solve_run
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Alignment, Conditions, Learned
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Wavefront
from rtspeckle.pipeline.epochs import LEARNING_FRAMES
from rtspeckle.pipeline.processor import Processor
from rtspeckle.retrieval.gerchberg_saxton import gerchberg_saxton
from rtspeckle.retrieval.goodness import goodness_of_fit
from tools.studies.phase_error import difference_from_bench, rms_below, rms_difference, true_phase
from tools.studies.report import Report, power
from tools.studies.runs import Scene
from tools.studies.work import Work

FRAMES = 40
R0_CM = (15, 18, 21, 24)
PHOTONS = (1e5, 3e5, 1e6, 3e6)
PAPER_SUCCESS = np.array([[100, 90, 67, 65], [100, 98, 93, 89], [100, 100, 98, 96], [100] * 4])
PAPER_ERROR_RAD = np.array(
    [
        [0.79, 0.45, 0.16, 0.05],
        [0.81, 0.43, 0.18, 0.06],
        [0.71, 0.41, 0.19, 0.07],
        [0.80, 0.40, 0.19, 0.08],
    ]
)
PAPER_SAMPLING = Sampling(window_px=256, pupil_size=88, period_px=256.0)
PAPER_CYCLES = 256 / 3 / 2
"""The finest ripple of the paper's pupil grid, in cycles across the pupil."""
SEARCH_CYCLES = 14.0
"""Ripples up to this scatter light into the area that is searched by default."""
CANVAS_PX = 448
"""A drawn frame lies on a canvas, so that the window holds it whole wherever the tilt puts it."""
ROUND_ITERATIONS, MAX_ROUNDS = 100, 2
FAILED = (False, np.nan)


@dataclass(frozen=True)
class Cell:
    """A row for each frame: whether it succeeded, and its phase error in radians."""

    projections: Array
    full: Array
    default: Array
    """With a third column: the error up to `SEARCH_CYCLES`."""


def measure_cell(scene: Scene, frames: int) -> Cell:
    bench, setup = scene.open()
    first = [bench.frame(index) for index in range(LEARNING_FRAMES)]
    if (learned := Processor(setup).learn(first).learned) is None:
        raise RtspeckleError(f"the bench could not be learned with {scene.settings}")
    default, paper = Bench(setup.instrument(), learned), _paper_model(scene)
    work, paper_work = (Workspace(m.learned.sampling, m.instrument.band) for m in (default, paper))
    rng, rows = np.random.default_rng(bench.config.simulation.seed), []
    for frame in map(bench.frame, range(frames)):
        drawn, observation, truth = _draw(bench, paper, paper_work, frame, rng)
        projected = _project(paper, paper_work, observation, truth)
        full = _retrieve(paper, paper_work, drawn, observation, truth)
        rows.append((projected, full, _retrieve_by_default(bench, default, work, frame)))
    return Cell(*(np.array(column, float) for column in zip(*rows, strict=True)))


def _paper_model(scene: Scene) -> Bench:
    """Pixels that sample at a point, and an instrument that is known, not learned."""
    instrument = scene.changed({"camera.integrate_pixels": False}).open()[1].instrument()
    truth, shape = instrument.config.simulation, (CANVAS_PX, CANVAS_PX)
    static = np.zeros((PAPER_SAMPLING.pupil_size,) * 2, np.float32)
    star_px, optics = (CANVAS_PX / 2,) * 2, instrument.stated_optics
    conditions = Conditions(truth.r0_m, truth.photons, 1.0, goodness=0.9)
    learned = Learned(shape, PAPER_SAMPLING, star_px, static, optics, Alignment(), conditions)
    return Bench(instrument, learned)


def _draw(
    bench: Simulator, model: Bench, work: Workspace, frame: Frame, rng: np.random.Generator
) -> tuple[Frame, Observation, Array]:
    """The frame with its image drawn from the model; its observation; and its true phase."""
    frame = replace(frame, science=np.zeros((CANVAS_PX, CANVAS_PX), np.float32))
    prepared = prepare(model.instrument, frame, frame.science.shape)
    window = PAPER_SAMPLING.window_px
    left, top = origin_px = observe(model, prepared).origin_px
    truth = true_phase(bench, frame.id, model)
    truth += model.tilt(np.array(model.learned.star_px) - origin_px - (window - 1) / 2)
    image = work.optics.image(Wavefront(truth), model.star)
    photons = rng.poisson(np.maximum(image, 0) * bench.photons(frame.id))
    frame.science[top : top + window, left : left + window] = rng.normal(photons, 1.0)
    return frame, observe(model, prepared), truth


def _project(
    model: Bench, work: Workspace, observation: Observation, truth: Array
) -> tuple[bool, float]:
    """Success is the paper's: a chi-square of at most the number of pixels."""
    exposure, wavefront = observation.exposure, observation.prior.wavefront
    flux = model.learned.conditions.flux_e
    for _ in range(MAX_ROUNDS):
        wavefront = gerchberg_saxton(
            work.optics, exposure, model.star, wavefront, flux, 0.0, ROUND_ITERATIONS
        )
        expected = flux * work.optics.image(wavefront, model.star)
        if goodness_of_fit(exposure, expected, np.s_[:, :]) <= 1:
            return True, rms_difference(wavefront.phase, truth, model.weights)
    return FAILED


def _solve(model: Bench, work: Workspace, frame: Frame) -> Solution:
    prepared = prepare(model.instrument, frame, frame.science.shape)
    return next(solve_run(model, work, [predict(model, work, prepared)]))[0]


def _retrieve(
    model: Bench, work: Workspace, frame: Frame, drawn: Observation, truth: Array
) -> tuple[bool, float]:
    """Success is passing the product's gate."""
    try:
        solution = _solve(model, work, frame)
    except UnusableFrameError:
        return FAILED
    truth = truth + model.tilt(drawn.origin_px - solution.observation.origin_px)
    return not gate(model, solution), rms_difference(solution.fit.phase, truth, model.weights)


def _retrieve_by_default(
    bench: Simulator, model: Bench, work: Workspace, frame: Frame
) -> tuple[float, ...]:
    try:
        solution = _solve(model, work, frame)
    except UnusableFrameError:
        return (*FAILED, np.nan)
    phase, origin_px = solution.fit.phase, solution.observation.origin_px
    difference = difference_from_bench(bench, frame.id, model, phase, origin_px)
    errors = (rms_below(bench, difference, cycles) for cycles in (PAPER_CYCLES, SEARCH_CYCLES))
    return not gate(model, solution), *errors


def study(work: Work, report: Report) -> None:
    started, frames = [], work.size(FRAMES, 1)
    for seed, (row, column) in enumerate(np.ndindex(len(R0_CM), len(PHOTONS)), 8000):
        scene = Scene("paper").simulating(seed=seed, r0_m=R0_CM[row] / 100, photons=PHOTONS[column])
        started.append(work.start(measure_cell, scene, frames))
    cells = [each.result() for each in started]
    projections = _summarise([cell.projections for cell in cells])
    full = _summarise([cell.full for cell in cells])
    default = _summarise([cell.default for cell in cells])
    _table(report, "Gerchberg-Saxton, % (paper)", "{:.0f} ({})", projections[0], PAPER_SUCCESS)
    _table(
        report, "Gerchberg-Saxton, rad (paper)", "{:.2f} ({:.2f})", projections[1], PAPER_ERROR_RAD
    )
    _table(report, "Full retrieval, paper's grid", "{:.0f} %, {:.3f}", *full)
    _table(report, "Default analysis, simulator's frames", "{:.0f} %, {:.3f} ({:.3f})", *default)
    report.check("paper's grid, lowest % of successes", full[0].min(), 98, 100)
    ratio = (full[1].round(2) / PAPER_ERROR_RAD).max()
    report.check("paper's grid, phase error over the paper's, to its two decimals", ratio, 0, 1)
    report.check("simulator's frames, lowest % of successes", default[0].min(), 98, 100)
    errors = {
        "The paper's Gerchberg-Saxton": PAPER_ERROR_RAD,
        "Our Gerchberg-Saxton": projections[1],
        "Our fit, on the paper's grid": full[1],
        "The default analysis": default[1],
        "That, within the searched field": default[2],
    }
    rows = [[name, *(f"{each:.2f}" for each in grid[0])] for name, grid in errors.items()]
    report.table(["Photons a frame", *(power(each).replace(".0", "") for each in PHOTONS)], rows)
    report.say(
        f"For r0 of {R0_CM[0]} to {R0_CM[-1]} cm, with {frames} frames a case, our fit succeeds on "
        f"{_at_least(min(full[0].min(), default[0].min()))}, and the paper's on "
        f"{_at_least(PAPER_SUCCESS.min())}."
    )


def _at_least(per_cent: float) -> str:
    return "all" if per_cent == 100 else f"at least {per_cent:.0f} %"


def _summarise(cells: list[Array]) -> Array:
    """Grids of the per cent of successes, and of each error's mean over them."""
    means = []
    for rows in cells:
        passed = rows[rows[:, 0] > 0, 1:]
        errors = passed.mean(axis=0) if len(passed) else np.full(passed.shape[1], np.nan)
        means.append([100 * rows[:, 0].mean(), *errors])
    return np.transpose(means).reshape(-1, len(R0_CM), len(PHOTONS))


def _table(report: Report, title: str, form: str, *grids: Array) -> None:
    rows = [
        [
            r0_cm,
            *(
                form.format(*(grid[row, column] for grid in grids))
                for column in range(len(PHOTONS))
            ),
        ]
        for row, r0_cm in enumerate(R0_CM)
    ]
    report.details.say(title)
    report.details.table(["r0, cm", *map(power, PHOTONS)], rows)

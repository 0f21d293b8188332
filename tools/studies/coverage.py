"""Whether the stated errors cover the truth, and whether the limit is what gives S/N 5."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from rtspeckle.detection.result import Result
from tools.studies.report import Report, power
from tools.studies.runs import Scene, required, run
from tools.studies.scoring import Match, Planted, empty_sky, limit_at, pair
from tools.studies.store import Store

FRAMES = 50
PER_RUN = 4
SEPARATIONS = (2.5, 13.0)
APART = 4.0
"""In lambda/D, like `SEPARATIONS`."""
SNR_RANGE = (7.0, 25.0)
BANDS = ((2.0, 4.0), (4.0, 8.0), (8.0, 14.0))
SETS = ((1e7, 6, 50, 30), (1e6, 3, 12, 12), (1e5, 3, 12, 12))
"""Photons a frame, and the number of runs: empty, with bright companions, and at the limit."""


@dataclass
class Tally:
    """Of several runs."""

    planted: list[Planted] = field(default_factory=list)
    matches: list[Match] = field(default_factory=list)
    false: int = 0


def scatter_companions(
    nulls: list[Result], snr_range: tuple[float, float], rng: np.random.Generator
) -> list[Planted]:
    """One in each of `PER_RUN` equal steps of log separation, scaled by the empty runs' limit."""
    resolution_px, planted = nulls[0].resolution_px, list[Planted]()
    for step in range(PER_RUN):
        while True:
            level = (step + rng.random()) / PER_RUN
            separation = SEPARATIONS[0] * (SEPARATIONS[1] / SEPARATIONS[0]) ** level
            at = separation * resolution_px * np.exp(2j * np.pi * rng.random())
            if all(abs(at - complex(x, y)) > APART * resolution_px for x, y, _ in planted):
                break
        limit = np.mean([limit_at(null, separation) for null in nulls])
        ratio = limit / 5 * np.exp(rng.uniform(*np.log(snr_range)))
        planted.append((round(at.real, 2), round(at.imag, 2), float(f"{ratio:.3g}")))
    return planted


def plant_runs(
    store: Store, scene: Scene, nulls: list[Result], snr_range: tuple[float, float], seeds: range
) -> Tally:
    tally = Tally()
    for seed in seeds:
        planted = scatter_companions(nulls, snr_range, np.random.default_rng(seed))
        outcome = run(store, "coverage", scene.simulating(seed=seed, companions=planted), FRAMES)
        matches, false = pair(outcome.trusted, planted)
        tally.planted += planted
        tally.matches += matches
        tally.false += len(false)
    return tally


def bounds(share: float, half_width: float, count: int) -> tuple[float, float]:
    """Per cent. `half_width` holds from 100 companions, and grows by counting noise for fewer."""
    half_width *= max(np.sqrt(100 / count), 1)
    return share - half_width, share + half_width


def study(store: Store, report: Report) -> None:
    summary, by_band, plotted = [], [], []
    for index, (photons, empty_runs, bright_runs, limit_runs) in enumerate(SETS):
        scene, first = Scene("paper").simulating(photons=photons), 1000 * (index + 1)
        seeds = range(first, first + empty_runs)
        nulls = [required(run(store, "empty", scene.simulating(seed=s), FRAMES)) for s in seeds]
        bright = plant_runs(
            store, scene, nulls, SNR_RANGE, range(first + 100, first + 100 + bright_runs)
        )
        faint = plant_runs(
            store, scene, nulls, (5, 5), range(first + 500, first + 500 + limit_runs)
        )
        summary.append(_summarise(report, photons, nulls, bright, faint))
        by_band += [[power(photons), *_band_row(nulls, bright, faint, band)] for band in BANDS]
        plotted.append(bright.matches)
    heads = ["Flux within 1 sigma", "Position within 1 sigma", "Recovered / true flux"]
    heads += ["Listed at the limit"]
    report.table("All separations", ["Photons", "Found", *heads, "False"], summary)
    report.table("By separation", ["Photons", "lambda/D", *heads, "Empty-sky std"], by_band)
    _plot(report, plotted[0])


def _covered(matches: list[Match]) -> tuple[float, float, float, float]:
    """Per cent within 1 sigma in flux and along an axis; the mean flux share, and its error."""
    shares = [match.flux_share for match in matches]
    return (
        100 * float(np.mean([abs(match.flux_sigma) <= 1 for match in matches])),
        100 * float(np.mean([np.abs(match.offset_sigma) <= 1 for match in matches])),
        float(np.mean(shares)),
        float(stats.sem(shares)),
    )


def _cells(matches: list[Match], listed: int, at_limit: int) -> list[str]:
    flux, position, share, error = _covered(matches)
    return [
        f"{flux:.0f} %",
        f"{position:.0f} %",
        f"{share:.3f} ± {error:.3f}",
        f"{listed} of {at_limit}",
    ]


def _summarise(
    report: Report, photons: float, nulls: list[Result], bright: Tally, faint: Tally
) -> list[object]:
    name, count = f"{power(photons)} photons", len(bright.planted)
    flux, position, share, _ = _covered(bright.matches)
    false = sum(len(null.candidates) for null in nulls) + bright.false + faint.false
    listed, at_limit = len(faint.matches), len(faint.planted)
    report.check(f"{name}, % found", 100 * len(bright.matches) / count, 95, 100)
    report.check(f"{name}, % of fluxes covered", flux, *bounds(68, 8, count))
    report.check(f"{name}, % of positions covered", position, *bounds(68, 8, count))
    report.check(f"{name}, recovered / true flux", share, 0.95, 1.05)
    report.check(
        f"{name}, % listed at the limit", 100 * listed / at_limit, *bounds(50, 10, at_limit)
    )
    report.check(f"{name}, false candidates", false, 0, 0)
    found = f"{len(bright.matches)} of {count}"
    return [power(photons), found, *_cells(bright.matches, listed, at_limit), false]


def _band_row(
    nulls: list[Result], bright: Tally, faint: Tally, band: tuple[float, float]
) -> list[str]:
    def inside(planted: Planted) -> bool:
        return bool(band[0] <= np.hypot(*planted[:2]) / nulls[0].resolution_px < band[1])

    matches = [match for match in bright.matches if inside(match.planted)]
    listed = sum(inside(match.planted) for match in faint.matches)
    noise = np.concatenate([empty_sky(null, *band) for null in nulls]).std()
    cells = _cells(matches, listed, sum(map(inside, faint.planted)))
    return [f"{band[0]:g} to {band[1]:g}", *cells, f"{noise:.2f}"]


def _plot(report: Report, matches: list[Match]) -> None:
    errors = {
        "Flux ratio": np.array([match.flux_sigma for match in matches]),
        "Position, x and y": np.ravel([match.offset_sigma for match in matches]),
    }
    with report.plot("validation-coverage", 2) as panels:
        for axes, (title, values) in zip(panels, errors.items(), strict=True):
            axes.hist(values.clip(-4, 4), np.linspace(-4, 4, 17), density=True, alpha=0.6)
            sigma = np.linspace(-4, 4, 161)
            axes.plot(sigma, stats.norm.pdf(sigma), "k", label="standard normal")
            axes.set(title=title, xlabel="(measured - true) / stated error")
        panels[0].set(ylabel="Density")
        panels[0].legend(frameon=False, fontsize=8, loc="upper left")

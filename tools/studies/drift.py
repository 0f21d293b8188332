"""A long run on empty sky, while the seeing and the flux drift."""

import numpy as np

from rtspeckle.detection.result import Result
from tools.studies.report import Report, power
from tools.studies.runs import Scene, follow, required
from tools.studies.scoring import empty_sky, separation_of
from tools.studies.store import Store

SCENE = Scene("paper").simulating(seed=5000, r0_m=0.12, r0_drift_to_m=0.2, photons_drift_to=5e6)
STAGES = (50, 200, 1000, 3000, 10_000)
BANDS = ((2.0, 3.0), (3.0, 5.0), (5.0, 8.0), (8.0, 14.0))
"""In lambda/D."""
LIMIT_BAND = (4.0, 6.0)


def cost_of(result: Result, band: tuple[float, float]) -> float:
    """The limit over 5 / sqrt(VARIANCE). It stays the same while the limit falls as it should."""
    ring = _ring(result, band)
    return float(np.median(result.limit[ring] * np.sqrt(result.variance[ring]) / 5))


def study(store: Store, report: Report) -> None:
    outcomes = follow(store, "drift", SCENE, STAGES).outcomes
    results = [required(outcome) for outcome in outcomes]
    limits = np.array([np.median(result.limit[_ring(result, LIMIT_BAND)]) for result in results])
    rows = []
    for outcome, result, limit in zip(outcomes, results, limits, strict=True):
        noise = empty_sky(result)
        spreads = [f"{empty_sky(result, *band).std():.2f}" for band in BANDS]
        counts = [outcome.frames, outcome.used, len(result.candidates)]
        cost = f"{cost_of(result, LIMIT_BAND):.2f}"
        rows.append(
            [*counts, f"{noise.max():.1f}", f"{noise.std():.2f}", *spreads, power(limit), cost]
        )
        report.lines += [f"- {outcome.frames} frames: {warning}" for warning in outcome.warnings]
    heads = ["Frames", "Used", "Candidates", "Highest S/N", "Std"]
    heads += [f"Std, {inner:g} to {outer:g}" for inner, outer in BANDS]
    report.table("Drift", [*heads, "Limit at 5", "Over the photon limit"], rows)
    for outcome, result in zip(outcomes, results, strict=True):
        report.check(f"{outcome.frames} frames, std", empty_sky(result).std(), 0.9, 1.1)
    report.check("candidates", sum(len(result.candidates) for result in results), 0, 0)
    for band in BANDS:
        growth = cost_of(results[-1], band) / np.median([cost_of(r, band) for r in results[:-1]])
        name = f"{band[0]:g} to {band[1]:g} lambda/D, last limit over the square-root law"
        report.check(name, float(growth), 0.8, 1.2)
    _plot(report, results, limits)


def _ring(result: Result, band: tuple[float, float]) -> np.ndarray:
    separation = separation_of(result)
    return (separation >= band[0]) & (separation < band[1])


def _plot(report: Report, results: list[Result], limits: np.ndarray) -> None:
    last, photons = results[-1], np.array([result.photons for result in results])
    with report.plot("validation-drift", 3) as (sky, counts, depth):
        edge = len(last.snr) / 2 / last.resolution_px
        extent = (-edge, edge, -edge, edge)
        image = sky.imshow(last.snr, "RdBu_r", vmin=-5, vmax=5, origin="lower", extent=extent)
        sky.figure.colorbar(image, ax=sky)
        sky.set(title=f"S/N after {STAGES[-1]:,} frames", xlabel="x, λ/D", ylabel="y, λ/D")
        sigma = np.linspace(-4.5, 4.5, 37)
        counts.hist(empty_sky(last), sigma, density=True, alpha=0.6, log=True)
        counts.plot(sigma, np.exp(-(sigma**2) / 2) / np.sqrt(2 * np.pi), "k")
        counts.set(title="Empty sky and the standard normal", xlabel="S/N", ylabel="Density")
        law = limits[0] * np.sqrt(photons[0] / photons)
        depth.loglog(photons, law, "k", label="square-root law")
        depth.loglog(photons, limits, "o", label="measured")
        depth.set(title="5 sigma limit at 5 λ/D", xlabel="Photons", ylabel="Flux ratio")
        depth.legend(frameon=False)

"""The 5 sigma curves, extrapolated to the paper's 1e14 photons by the square-root law."""

import numpy as np

from rtspeckle.detection.result import Result
from rtspeckle.frames import Array
from tools.studies import bias, floor
from tools.studies.report import Report, power
from tools.studies.runs import Scene, required, run
from tools.studies.store import Store

PHOTONS = 1e14
BANDS = {"One wavelength": (0, 400), "10 % band": (60, 300), "33 % band": (200, 150)}
"""The width in nm, and the frames."""
SEPARATIONS_MAS = (125, 200, 400, 800)


def extrapolated(result: Result) -> Array:
    """The ideal and the achieved curve."""
    curves = np.array([result.contrast.photon_limit, result.contrast.limit])
    return curves * np.sqrt(result.photons / PHOTONS)


def study(store: Store, report: Report) -> None:
    outcomes = {}
    for seed, (name, (width_nm, frames)) in enumerate(BANDS.items(), 9200):
        scene = Scene("paper", {"camera.bandwidth_nm": width_nm}).simulating(seed=seed)
        outcomes[name] = run(store, "contrast", scene, frames)
    outcomes["One wavelength, long run"] = bias.long_run(store).outcomes[-1]
    rows, least = [], max(floor.highest(store).values())
    with report.plot("paper-contrast", 1) as axes:
        for (name, outcome), colour in zip(outcomes.items(), ("C0", "C1", "C2", "k"), strict=True):
            result = required(outcome)
            separation_mas, (ideal, achieved) = result.contrast.separation_mas, extrapolated(result)
            axes.semilogy(separation_mas / 1000, ideal, ":", color=colour)
            axes.semilogy(separation_mas / 1000, achieved, color=colour, label=name)
            curves = (np.interp(SEPARATIONS_MAS, separation_mas, c) for c in (ideal, achieved))
            cells = [
                f"{power(best)} / {power(limit) if limit > least else 'floor'}"
                for best, limit in zip(*curves, strict=True)
            ]
            factor = f"{np.sqrt(PHOTONS / result.photons):.0f}"
            rows.append([name, f"{outcome.used} of {outcome.frames}", factor, *cells])
            report.check(f"{name}, % used", 100 * outcome.used / outcome.frames, 98, 100)
            report.check(f"{name}, candidates", len(result.candidates), 0, 0)
            report.lines += [f"- {name}: {warning}" for warning in outcome.warnings]
        axes.axhspan(0, least, color="0.85", label="Below the static floor")
        axes.set(xlabel="Separation, arcseconds", ylabel="5 sigma flux ratio")
        axes.set(title="Extrapolated to 1e14 photons: ideal (dotted) and achieved")
        axes.grid(which="both", alpha=0.25)
        axes.legend(fontsize=8)
    heads = ["Band", "Frames used", "Divided by", *(f"{at} mas" for at in SEPARATIONS_MAS)]
    report.table("Ideal / achieved", heads, rows)

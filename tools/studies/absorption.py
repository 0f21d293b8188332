"""Whether learning the bench takes light from a companion that is there from the first frame.

The same atmosphere is analysed with and without the companion, each time learning afresh.
"""

import numpy as np

from tools.studies.report import Report, power
from tools.studies.runs import Scene, required, run
from tools.studies.scoring import limit_at, pair, sample
from tools.studies.store import Store

FRAMES = 100
SNR = 12.0
SEPARATIONS = (2.0, 3.0, 5.0, 10.0)
"""In lambda/D."""
SCENES = {
    "rough": Scene("rough").simulating(seed=6000),
    "rough, sky at rest": Scene("rough").simulating(seed=6001, sky_turn_deg_per_frame=0),
    "adaptive": Scene("adaptive").simulating(seed=6002),
}
TOLERANCE = 0.15
"""Of the flux. The runs' photon noise differs, and absorption would cost far more than this."""


def study(store: Store, report: Report) -> None:
    rows = []
    for name, scene in SCENES.items():
        empty = run(store, "absorption", scene.simulating(companions=[]), FRAMES)
        null, shares = required(empty), []
        false = len(null.candidates)
        for index, separation in enumerate(SEPARATIONS):
            at = separation * null.resolution_px * np.exp(1j * (0.6 + 2.4 * index))
            ratio = float(f"{SNR / 5 * limit_at(null, separation):.2g}")
            planted = (round(at.real, 1), round(at.imag, 1), ratio)
            outcome = run(store, "absorption", scene.simulating(companions=[planted]), FRAMES)
            matches, others = pair(outcome.trusted, [planted])
            false += len(others)
            cells, share = ["not found", "", ""], 0.0
            for match in matches:
                share = match.flux_share - sample(null.flux_ratio, *planted[:2]) / ratio
                error = match.found.flux_ratio_error / ratio
                cells = [f"{match.found.snr:.1f}", f"{match.flux_share:.2f} ± {error:.2f}"]
                cells.append(f"{share:.2f}")
            shares.append(share)
            rows.append([name, f"{separation:g}", power(ratio), *cells])
        report.check(
            f"{name}, least share recovered", min(shares), 1 - 2 * TOLERANCE, 1 + TOLERANCE
        )
        report.check(f"{name}, mean share", float(np.mean(shares)), 1 - TOLERANCE, 1 + TOLERANCE)
        report.check(f"{name}, false candidates", false, 0, 0)
        report.lines += [f"- {name}: {warning}" for warning in empty.warnings]
    heads = ["Bench", "lambda/D", "Flux ratio", "S/N", "Recovered / true flux"]
    report.table("Absorption", [*heads, "The same, less the empty run"], rows)

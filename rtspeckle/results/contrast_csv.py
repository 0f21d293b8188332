"""contrast.csv: the limit in the form that TRICERATOPS reads.

That program interpolates the separation by magnitude, and takes a companion as excluded anywhere
further out. A magnitude deeper than the last row's gets the last row's separation.
"""

from pathlib import Path

import numpy as np

from rtspeckle.detection.result import Result
from rtspeckle.frames import Array
from rtspeckle.results import layout
from rtspeckle.results.files import write_text

TRICERATOPS_ARCSEC = 2.2
"""Without a contrast curve, TRICERATOPS allows for companions out to this separation."""
ENDS_EARLY = f"{layout.CONTRAST_CSV} ends at"


def write_contrast_csv(path: Path, result: Result) -> None:
    """Write arcseconds and the 5 sigma limit in magnitudes, with no header.

    Such a file cannot carry a doubt, so a result that must not be trusted has none.
    """
    if result.doubt:
        path.unlink(missing_ok=True)
        return
    write_text(path, "".join(f"{arcsec:.6f},{mag:.3f}\n" for arcsec, mag in _rows(result)))


def with_reach_warning(warnings: list[str], result: Result | None) -> list[str]:
    """The warnings, and one more if TRICERATOPS would exclude what was never searched."""
    others = [text for text in warnings if not text.startswith(ENDS_EARLY)]
    rows = np.zeros((0, 2)) if result is None or result.doubt else _rows(result)
    if not len(rows) or rows[-1][0] >= TRICERATOPS_ARCSEC:
        return others
    return [
        *others,
        f"{ENDS_EARLY} {rows[-1][0]:.2f} arcsec. TRICERATOPS takes all companions beyond its last "
        f"row as excluded, so extend it to {TRICERATOPS_ARCSEC} arcsec before that use.",
    ]


def _rows(result: Result) -> Array:
    """(arcsec, mag). Each limit is the shallowest from there outwards, so the curve never falls."""
    arcsec, mag = result.contrast.separation_mas / 1000, result.contrast.limit_mag
    known = np.flatnonzero(mag >= 0)
    if not len(known):
        return np.zeros((0, 2))
    searched = slice(known[0], known[-1] + 1)
    rising = np.minimum.accumulate(np.fmax(mag[searched], 0)[::-1])[::-1]
    return np.column_stack([arcsec[searched], rising])

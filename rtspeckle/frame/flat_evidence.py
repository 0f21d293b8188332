"""What fitted frames show of the pixels' response."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from rtspeckle.frame.records import Solution
from rtspeckle.instrument.bench import Bench, Start
from rtspeckle.instrument.flat import DetectorMap
from rtspeckle.retrieval.likelihood import weights_of

CORE_WIDTHS = 2.2
"""Beyond so many widths of the fit's core, the speckles are too faint to show a flat."""
TAKEN_UP = 0.65
"""The wavefronts take up about this share of a flat's broad errors, and none of those that are
sharper than a speckle."""


def flat_evidence(bench: Bench, solutions: Sequence[Solution]) -> DetectorMap | None:
    """Each pixel's sums [w, w m, w m^2, w r, w m r], for a regression of r on m.

    m is the model's light, w the pixel's weight, and r what the pixel has beyond m before any
    learned flat. None where the speckles stand still, or the fits are too smooth to tell.
    """
    if bench.start is Start.STEADY_CORE or bench.learned.is_faint_lock:
        return None
    window, core = bench.learned.sampling.window_px, bench.core[0]
    size = min(round(CORE_WIDTHS * (core.stop - core.start)), window)
    origin_px = solutions[0].observation.origin_px + (window - size) // 2
    sums = np.zeros((5, size, size), np.float32)
    for solution in solutions:
        exposure, expected = solution.observation.exposure, solution.fit.expected
        planes = np.array([weights_of(exposure, expected), expected, exposure.electrons])
        seen = DetectorMap(tuple(solution.observation.origin_px.tolist()), planes)
        weights, light, electrons = seen.within(origin_px, size)
        residual, lit = electrons - light, weights * light
        sums += weights, lit, lit * light, weights * residual, lit * residual
    frequency = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size)) * bench.resolution_px
    in_view = 1 - TAKEN_UP * np.sqrt(np.maximum(1 - frequency, 0))
    sums[3:] = fft.irfft2(fft.rfft2(sums[3:]) / in_view, (size, size))
    if bench.learned.flat is not None:
        sums[3:] += sums[1:3] * bench.learned.flat.excess.within(origin_px, size)
    return DetectorMap(tuple(origin_px.tolist()), sums)

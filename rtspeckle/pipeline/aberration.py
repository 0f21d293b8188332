"""The learned static phase as Zernike polynomials, in Noll's order and norm."""

from rtspeckle.frame.wavefront import FEWEST_SAMPLES, PupilGrid, resampled
from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.stated import Instrument

FIRST, LAST = 4, 15
"""Noll's numbers: from focus to the end of the fourth radial degree."""


def static_zernikes(instrument: Instrument, learned: Learned | None) -> tuple[float, ...]:
    """In radians rms over the whole disc, from `FIRST` to `LAST`.

    Empty without a sensor: a camera alone cannot tell the sign of an even aberration.
    """
    if learned is None or instrument.config.wfs is None:
        return ()
    phase = resampled(instrument, learned, learned.static_phase_rad, FEWEST_SAMPLES)
    from_tilt = PupilGrid(instrument, FEWEST_SAMPLES).zernikes(phase)
    return tuple(from_tilt[FIRST - 2 : LAST - 1].tolist())

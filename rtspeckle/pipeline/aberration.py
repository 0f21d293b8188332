"""The learned instrument as a result shows it: Zernike polynomials, and maps."""

import numpy as np

from rtspeckle.frame.wavefront import FEWEST_SAMPLES, PupilGrid, resampled
from rtspeckle.frames import Array
from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.restoring import offset_of
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.pupil import sample_aperture

FIRST, LAST = 4, 15
"""Noll's numbers: from focus to the end of the fourth radial degree."""
MAP_SAMPLES = 64


def static_zernikes(instrument: Instrument, learned: Learned | None) -> tuple[float, ...]:
    """In radians rms over the whole disc, from `FIRST` to `LAST`.

    Empty without a sensor: a camera alone cannot tell the sign of an even aberration.
    """
    if learned is None or instrument.config.wfs is None:
        return ()
    phase = resampled(instrument, learned, learned.static_phase_rad, FEWEST_SAMPLES)
    from_tilt = PupilGrid(instrument, FEWEST_SAMPLES).zernikes(phase)
    return tuple(from_tilt[FIRST - 2 : LAST - 1].tolist())


def instrument_maps(instrument: Instrument, learned: Learned | None) -> dict[str, Array]:
    """As `Result.instrument_maps` describes them."""
    if learned is None:
        return {}
    found = learned.departures
    pupil = instrument.with_departures(found).pupil(learned.optics)
    amplitude = sample_aperture(pupil, MAP_SAMPLES, MAP_SAMPLES).clip(0)
    maps = {"pupil": amplitude / amplitude.max()}
    if instrument.config.wfs is not None:
        phase = resampled(instrument, learned, learned.static_phase_rad, MAP_SAMPLES)
        maps["static_phase_rad"] = PupilGrid(instrument, MAP_SAMPLES).levelled(phase)
    if learned.flat is not None:
        maps["flat"] = 1 + learned.flat.excess.values
    if found.gamma or found.roll_off:
        adu = np.linspace(0, found.top_adu, MAP_SAMPLES)
        maps["response_adu"] = np.array([adu, found.straightened(adu, offset_of(instrument))])
    return {name: values.astype(np.float32) for name, values in maps.items()}

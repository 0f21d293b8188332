"""Telling that the sensor has moved or a static aberration has changed, from the learned models."""

import functools

import numpy as np

from rtspeckle.frame.sighting import GRID_SAMPLES, SHOWN, SHOWN_NAMES, pupil_shift_m
from rtspeckle.frame.wavefront import PupilGrid, resampled
from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.stated import Instrument

NOTABLE_SHIFT, NOTABLE_TURN_DEG, NOTABLE_RAD = 0.015, 2.0, 0.25
"""Of the pupil's diameter; and of one Zernike mode. The learning's own scatter is far less."""


class Realignment:
    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument

    @functools.cached_property
    def _grid(self) -> PupilGrid:
        return PupilGrid(self._instrument, GRID_SAMPLES)

    def changes(self, learned: Learned, told: list[float]) -> tuple[list[str], list[float]]:
        """A sentence on each change since the values that were last `told`, and the new ones.

        The values are the sensor's turn and shift, and then the static phase's coefficients.
        """
        config = self._instrument.config
        if config.wfs is None:
            return [], told
        phase = resampled(self._instrument, learned, learned.static_phase_rad, GRID_SAMPLES)
        placed = learned.alignment.turn_deg, *pupil_shift_m(learned.alignment)
        now = np.array([*placed, *self._grid.zernikes(phase)[SHOWN]])
        if len(told) != len(now):
            return [], now.tolist()
        sentences, kept, step = [], np.array(told), now - told
        is_shifted = np.hypot(*step[1:3]) > NOTABLE_SHIFT * config.telescope.diameter_m
        if is_shifted or abs(step[0]) > NOTABLE_TURN_DEG:
            kept[:3], turn_deg = now[:3], -step[0] if config.wfs.mirror else step[0]
            sentences.append(
                f"The sensor has moved on the pupil by ({100 * step[1]:+.1f}, "
                f"{100 * step[2]:+.1f}) cm, and turned by {turn_deg:+.1f} degrees, as far as has "
                "been learned yet."
            )
        if abs(step[3 + (largest := int(np.argmax(np.abs(step[3:]))))]) > NOTABLE_RAD:
            kept[3:] = now[3:]
            sentences.append(
                f"The aberration between sensor and camera has changed, most in "
                f"{SHOWN_NAMES[largest]}: from {told[3 + largest]:+.2f} to "
                f"{now[3 + largest]:+.2f} rad."
            )
        return sentences, kept.tolist()

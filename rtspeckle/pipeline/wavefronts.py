"""The wavefronts of a run for its users, all on one twin.

Through a symmetric pupil phase(x) and -phase(-x) give the same image. Their even parts have
opposite signs. Without a sensor, a frame takes the sign of the frame before it. After a gap it
takes the sign with which the wind blows as it did, since a twin's wind blows backwards.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from rtspeckle.detection.result import Wavefront
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frame.wavefront import PupilGrid
from rtspeckle.frames import Array
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.warp import warp

ALIKE = 0.6
"""The correlation of two frames' even parts from which one continues the other."""
WIND_MEMORY = 0.9
"""The weight that the earlier stretches' wind keeps at each new one."""


class WavefrontSeries:
    """Turns contributions into wavefronts. Give it each run of frames whole."""

    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument
        self._grid: PupilGrid | None = None
        self._last: Wavefront | None = None
        self._wind = np.zeros(2)

    def grid(self, size: int) -> PupilGrid:
        """The series has one grid, of the size that is first asked for."""
        self._grid = self._grid or PupilGrid(self._instrument, size)
        return self._grid

    def add(self, run: Sequence[Contribution]) -> list[Wavefront]:
        """Those of the frames that were fitted."""
        wavefronts = []
        for each in run:
            if (fitted := each.wavefront) is not None:
                record, grid = each.record, self.grid(len(fitted.phase_rad))
                phase, size = fitted.phase_rad, len(grid.aperture)
                if len(phase) != size:  # The frames' size changed before one was used.
                    padded = np.pad(phase, 2, "reflect", reflect_type="odd")
                    phase = warp(padded, len(phase) / size * np.eye(2), np.zeros(2), size)
                phase = grid.levelled(phase)
                time_s = record.time_s if math.isfinite(record.time_s) else None
                wavefronts.append(self.wavefront(record.id, time_s, fitted.confirmed, phase))
        return self.on_one_twin(wavefronts)

    def wavefront(self, id: int, time_s: float | None, confirmed: bool, phase: Array) -> Wavefront:
        grid = self.grid(len(phase))
        return Wavefront(
            id, time_s, confirmed, phase, grid.zernikes(phase), grid.aperture, grid.x_m
        )

    def on_one_twin(self, wavefronts: list[Wavefront]) -> list[Wavefront]:
        """On the twin of all that came before. The first stretch is left as it is."""
        if self._instrument.config.wfs is not None:
            return wavefronts
        kept = []
        for stretch in self._stretches(wavefronts):
            wind = _wind_of([each for each in stretch if each.confirmed])
            agreement = _likeness(self._last, stretch[0]) or float(wind @ self._wind)
            if agreement < 0:
                stretch, wind = [self._twin(each) for each in stretch], -wind
            self._wind = WIND_MEMORY * self._wind + wind if wind.any() else self._wind
            self._last = stretch[-1]
            kept += stretch
        return kept

    def _stretches(self, wavefronts: list[Wavefront]) -> Iterator[list[Wavefront]]:
        """Frames that continue each other, each on the twin of its stretch's first."""
        stretch: list[Wavefront] = []
        for each in wavefronts:
            likeness = _likeness(stretch[-1], each) if stretch else 0.0
            if stretch and not likeness:
                yield stretch
                stretch = []
            stretch.append(self._twin(each) if likeness < 0 else each)
        if stretch:
            yield stretch

    def _twin(self, wavefront: Wavefront) -> Wavefront:
        grid = self.grid(len(wavefront.phase_rad))
        turned, is_lit = -wavefront.phase_rad[::-1, ::-1], grid.aperture[::-1, ::-1] > 0
        if (grid.aperture > 0)[~is_lit].any():  # Behind a vane that has none opposite.
            nearest = ndimage.distance_transform_edt(~is_lit, None, False, True)
            turned = turned[tuple(nearest)]
        phase = grid.levelled(turned)
        return replace(wavefront, phase_rad=phase, zernike_rad=grid.zernikes(phase))


def _likeness(earlier: Wavefront | None, later: Wavefront) -> float:
    """The correlation of their even parts; 0 unless one continues the other or its twin."""
    if earlier is None or later.id != earlier.id + 1:
        return 0.0
    first, second = (each.phase_rad + each.phase_rad[::-1, ::-1] for each in (earlier, later))
    shared = later.aperture * later.aperture[::-1, ::-1]
    first, second = first * shared, second * shared
    correlation = np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30)
    return float(correlation) if abs(correlation) > ALIKE else 0.0


def _wind_of(stretch: list[Wavefront]) -> Array:
    """A vector (x, y) along the wind, which grows with the frames. Frozen flow changes a phase by
    -wind . gradient. That is applied to its slopes, as a telescope's shake changes the tilt too."""
    if len(stretch) < 2:
        return np.zeros(2)
    inner = ndimage.minimum_filter(stretch[0].aperture, 5, mode="constant") > 0.5
    slopes = np.array(np.gradient([each.phase_rad for each in stretch], axis=(1, 2)))
    change, mean = np.diff(slopes, axis=1), slopes[:, 1:] + slopes[:, :-1]
    return -np.array([np.sum(change * np.gradient(mean, axis=axis) * inner) for axis in (3, 2)])

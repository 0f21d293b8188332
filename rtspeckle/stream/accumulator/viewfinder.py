"""Gathers the view to align by, while someone watches it. Times are Unix seconds."""

import contextlib
import functools
import math
from collections import defaultdict, deque
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np

from rtspeckle.errors import RtspeckleError, UnusableFrameError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.frame.sighting import GRID_SAMPLES, SHOWN, pupil_shift_m
from rtspeckle.frame.wavefront import PupilGrid
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.warp import warp
from rtspeckle.stream.glimpse import shrunk
from rtspeckle.stream.wire.view import Glimpse, Modes, Registration, View

MOMENT_S = 0.5
"""Numbers are averaged over so long, which calms the seeing and still follows a knob."""
MODES = ("sensor", "camera", "static")
_MOST_VALUES = 64


class Viewfinder:
    def __init__(self, instrument: Instrument, executor: Executor) -> None:
        """The `executor` reads the sensor's images, which needs no fit."""
        self._instrument, self._executor = instrument, executor
        self._values: dict[str, deque[tuple[float, Array]]] = defaultdict(
            lambda: deque(maxlen=_MOST_VALUES)
        )
        self._view = View(has_twin=instrument.config.wfs is None)
        self._glimpse_s = self._fit_s = -math.inf
        self._sensing: tuple[float, Future[Array | None]] | None = None

    def add_glimpse(self, glimpse: Glimpse, now_s: float) -> None:
        self._glimpse_s = now_s
        if glimpse.star_px:
            self._values["star"].append((now_s, np.array(glimpse.star_px)))
        else:
            self._values["star"].clear()
        if glimpse.wfs is not None:
            self._collect()
            if self._sensing is None:
                self._sensing = now_s, self._executor.submit(self._sensed, glimpse.wfs)
            glimpse = replace(glimpse, wfs=shrunk(glimpse.wfs))
        self._view = replace(self._view, glimpse=glimpse)

    def add_fits(self, run: Sequence[Contribution], time_s: float) -> None:
        """Take in frames, of which the newest arrived at this time."""
        for each in run:
            if each.example is not None and time_s >= self._fit_s:
                model, residual = shrunk(each.example.model), each.example.residual_sigma
                step = len(residual) // len(model)
                self._fit_s, goodness = time_s, each.record.goodness
                self._view = replace(
                    self._view,
                    model=model,
                    residual_sigma=residual[::step, ::step],
                    goodness=goodness,
                )
            if (seen := each.sighting) is not None:
                self._values["camera"].append((time_s, seen.camera_rad))
                if seen.static_rad is not None:
                    self._values["static"].append((time_s, seen.static_rad))
                if (found := seen.alignment) is not None:
                    values = [found.turn_deg, *pupil_shift_m(found)]
                    self._values["registration"].append((time_s, np.array(values)))

    def view(self, now_s: float) -> View:
        self._collect()
        view, wfs, modes = self._view, self._instrument.config.wfs, []
        if view.glimpse is not None and (star := self._latest("star")):
            view = replace(
                view, glimpse=replace(view.glimpse, star_px=tuple(star[1].mean(0).tolist()))
            )
        for name in MODES:
            if latest := self._latest(name):
                time_s, values = latest
                modes.append(Modes(name, values.mean(0), float(values[:, 0].std()), now_s - time_s))
        if wfs is not None and (latest := self._latest("registration")):
            turn_deg, *shift_m = latest[1].mean(axis=0).tolist()
            rotation_deg = wfs.rotation_deg + (-turn_deg if wfs.mirror else turn_deg)
            registration = Registration(rotation_deg, tuple(shift_m), now_s - latest[0])
            view = replace(view, registration=registration)
        ages_s = now_s - self._glimpse_s, now_s - self._fit_s
        return replace(view, modes=tuple(modes), glimpse_age_s=ages_s[0], fit_age_s=ages_s[1])

    def _latest(self, name: str) -> tuple[float, Array] | None:
        """The time of the newest value, and those of the moment before it."""
        if not (values := self._values[name]):
            return None
        newest_s = max(time_s for time_s, _ in values)
        return newest_s, np.array([each for time_s, each in values if newest_s - time_s < MOMENT_S])

    def _collect(self) -> None:
        if self._sensing is not None and self._sensing[1].done():
            (time_s, future), self._sensing = self._sensing, None
            if (coefficients := future.result()) is not None:
                self._values["sensor"].append((time_s, coefficients))

    @functools.cached_property
    def _grid(self) -> PupilGrid:
        return PupilGrid(self._instrument, GRID_SAMPLES)

    def _sensed(self, spots: Array) -> Array | None:
        instrument = self._instrument
        with contextlib.suppress(UnusableFrameError, RtspeckleError):
            if (sensed := instrument.sense(Frame(0, spots, spots))) and instrument.sensor:
                step = instrument.config.telescope.diameter_m / GRID_SAMPLES
                matrix = step / instrument.sensor.spacing_m * np.eye(2)
                phase = warp(sensed.phase_rad, matrix, np.zeros(2), GRID_SAMPLES)
                return self._grid.zernikes(phase)[SHOWN]
        return None

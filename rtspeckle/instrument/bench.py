"""The instrument together with what has been learned about it: its pupil grid and its scenes."""

import enum
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.halo import MIN_D_OVER_R0, Pedestal, Seeing
from rtspeckle.frames import Array
from rtspeckle.instrument.learned import Alignment, Learned, Optics
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.pupil import sample_aperture
from rtspeckle.optics.sampling import Sampling, inner_sampling
from rtspeckle.optics.scene import Scene
from rtspeckle.optics.shutter import ROLLING_MOMENTS, Shutter
from rtspeckle.optics.warp import rotation, warp
from rtspeckle.retrieval.goodness import core_of
from rtspeckle.retrieval.movie_prior import MoviePrior
from rtspeckle.retrieval.prior import Dispersion, Prior, Scintillation
from rtspeckle.sensor.wavefront import Measurement

CORE_SEEING, CORE_MARGIN = 0.6, 3.0
"""The core reaches this share of the seeing disc's width from the star, plus so many lambda/D."""
BRIGHT_COMPANION = 0.03
"""From this flux ratio, the part of a companion's halo that a window lacks would show."""
BRIGHT_SHARE = 0.125
"""Of the window's width: the radius of the bright speckles."""
DISPERSION_SPREAD = 0.1
"""How far a frame's dispersion may be from the learned one: this share of it, and of lambda/D."""


class Start(enum.Enum):
    """Where the fit of a frame starts."""

    SENSOR = enum.auto()
    """From the sensor's phase. A frame that lacks one is tracked."""
    TRACKING = enum.auto()
    """From a phase that is searched for in the speckles, and followed from frame to frame."""
    STEADY_CORE = enum.auto()
    """From the static phase, as behind adaptive optics."""


class Bench:
    """It never changes: `knowing` and `changed` give another one."""

    def __init__(
        self, instrument: Instrument, learned: Learned, like: "Bench | None" = None
    ) -> None:
        """`like` lends its aperture, if it has the same optics and sampling."""
        instrument = instrument.with_gain(learned.readout.levels.gain_e_per_adu)
        instrument = instrument.with_scale(learned.rough_scale_mas).with_departures(
            learned.departures
        )
        self.instrument, self.learned, sampling = instrument, learned, learned.sampling
        stated_diameter = sampling.period_px / instrument.resolution_px
        self.spacing_m = instrument.config.telescope.diameter_m / stated_diameter
        """Of the pupil grid, if the pixel scale is as stated."""
        self.resolution_px = instrument.resolution_mas / learned.optics.pixel_scale_mas
        axis = np.arange(sampling.pupil_size) - (sampling.pupil_size - 1) / 2
        self._ramp = (2 * np.pi * axis / sampling.period_px).astype(np.float32)
        self._last_scene: tuple[float, Scene] | None = None
        if like and _image_of(like.learned) == _image_of(learned):
            self.star: Scene = like.star
            """The scene without companions."""
            self.weights: Array = like.weights
            """Each pupil sample's share of the light."""
            self._plane_fit: Array = like._plane_fit
        else:
            self.star = self.star_through(learned.optics)
            self.weights = self.star.aperture**2
            self._plane_fit = self._fit_planes()

    def knowing(self, learned: Learned) -> "Bench":
        return self if learned is self.learned else Bench(self.instrument, learned, like=self)

    def changed(self, **values: Any) -> "Bench":
        """With these fields of `Learned` replaced."""
        return self.knowing(replace(self.learned, **values))

    @property
    def core(self) -> tuple[slice, slice]:
        """The part of the window in which a fit is judged."""
        seeing = self.instrument.config.telescope.diameter_m / self.learned.conditions.r0_m
        radius = CORE_SEEING * seeing + CORE_MARGIN
        return core_of(self.learned.sampling.window_px, radius * self.resolution_px)

    @property
    def pair_px(self) -> float:
        """How far the farthest bright companion lies from the star; 0 without one."""
        bright = [each for each in self.learned.companions if each.flux_ratio > BRIGHT_COMPANION]
        return max((float(np.hypot(each.dx_px, each.dy_px)) for each in bright), default=0.0)

    @property
    def inner_sampling(self) -> Sampling:
        """That on which a movie's fit takes its first steps."""
        typical, sampling = self.learned.conditions, self.learned.sampling
        seeing = self.instrument.config.telescope.diameter_m / typical.r0_m
        reach_px = self.grid.radius_px, self.pair_px
        return inner_sampling(sampling, self.resolution_px, seeing, typical.flux_e, *reach_px)

    @property
    def start(self) -> Start:
        return start_of(self.instrument, self.learned)

    @property
    def grid(self) -> OffsetGrid:
        return self.instrument.grid(self.learned.frame_shape)

    @property
    def pedestal(self) -> Pedestal | None:
        return pedestal_of(self.instrument, self.learned)

    def movie_prior(self, r0: float) -> MoviePrior:
        """For a sky with a flow, and an r0 in pupil samples."""
        flow = self.learned.sky.flow
        assert flow is not None
        flow = replace(flow, duty=flow.duty * self.star.shutter.span)
        moments = flow.moments(self.learned.conditions.r0_m)
        if flow.duty and self.star.shutter.rolls:
            moments = max(moments, ROLLING_MOMENTS)
        return MoviePrior(flow, moments, self.spacing_m, r0, self._scintillation())

    def _scintillation(self) -> Scintillation | None:
        sky = self.learned.sky
        if not sky.scintillation_share:
            return None
        return Scintillation(sky.scintillation_share, sky.fresnel_m / self.spacing_m)

    def prior(self, centre: Array, r0_m: float, known_m: float) -> Prior:
        """Of one frame, about a phase that is predicted at wavelengths over `known_m`."""
        sky, dispersion = self.learned.sky, None
        if sky.dispersion_px:
            spread_px = DISPERSION_SPREAD * (self.resolution_px + abs(sky.blue_to_red_px))
            # Air's refraction is curved by about the band's width.
            spreads = spread_px, spread_px * self.instrument.band.width
            dispersion = Dispersion(np.reshape(sky.dispersion_px, (2, 2)), spreads)
        r0, known_below = r0_m / self.spacing_m, self.spacing_m / known_m
        return Prior(centre, r0, known_below, self._scintillation(), dispersion)

    def scene(self, angle_deg: float) -> Scene:
        """With the known companions where this sky angle puts them."""
        if self._last_scene is None or self._last_scene[0] != angle_deg:  # It keeps its stencils.
            companions = tuple(known.turned(angle_deg) for known in self.learned.companions)
            self._last_scene = angle_deg, self.star.with_companions(companions)
        return self._last_scene[1]

    def star_through(self, optics: Optics) -> Scene:
        """The scene of a lone star, for optics near the learned ones."""
        instrument, sampling = self.instrument, self.learned.sampling
        diameter = sampling.period_px * optics.pixel_scale_mas / instrument.resolution_mas
        scene = Scene.of_star(
            sampling,
            instrument.band,
            sample_aperture(instrument.pupil(optics), diameter, sampling.pupil_size),
            self.resolution_px,
            optics.blur_variance_px2,
            instrument.config.camera.integrate_pixels,
        )
        delays = self.learned.departures.column_delay, self.learned.departures.row_delay
        return replace(scene, shutter=Shutter.covering(*delays, BRIGHT_SHARE * sampling.window_px))

    def tilt(self, shift_px: Array) -> Array:
        """The phase that moves the image by (x, y)."""
        return (
            self._ramp * np.float32(shift_px[0]) + (self._ramp * np.float32(shift_px[1]))[:, None]
        )

    def shift_of(self, phase: Array) -> Array:
        """The (x, y) by which a phase moves the image."""
        return self._plane_fit[1:] @ phase.ravel()

    def split_tilt(self, phase: Array) -> tuple[Array, Array]:
        """The (x, y) by which a phase moves the image, and the phase without tilt and piston."""
        piston, *shift_px = self._plane_fit @ phase.ravel()
        return np.array(shift_px, float), phase - self.tilt(np.array(shift_px)) - piston

    def low_orders(self, phases: Array, degree: int = 3) -> tuple[Array, Array]:
        """The polynomials [n, y, x] up to a degree, and their amounts [..., n] in these phases.

        Piston and the two tilts come first. The second degree adds focus and astigmatism, and the
        third coma and trefoil.
        """
        polynomials, weighted, normal = self._polynomials
        kept = slice((degree + 1) * (degree + 2) // 2)
        moments = phases.reshape(*phases.shape[:-2], -1) @ weighted[kept].T
        return polynomials[kept], moments @ np.linalg.inv(normal[kept, kept])

    @functools.cached_property
    def _polynomials(self) -> tuple[Array, Array, Array]:
        x, y = np.meshgrid(*[self._ramp / self._ramp[-1]] * 2)
        polynomials = np.array([x ** (n - k) * y**k for n in range(4) for k in range(n + 1)])
        rows = polynomials.reshape(len(polynomials), -1)
        weighted = rows * self.weights.ravel()
        return polynomials, weighted, weighted @ rows.T

    def align(self, sensed: Measurement | None, alignment: Alignment) -> Array:
        """The sensor's phase on the pupil grid."""
        size, sensor = self.learned.sampling.pupil_size, self.instrument.sensor
        if sensed is None or sensor is None:
            return np.zeros((size, size), np.float32)
        matrix = rotation(alignment.turn_deg) * [1, -1 if alignment.mirrored else 1]
        matrix *= alignment.magnification * self.spacing_m / sensor.spacing_m
        matrix *= np.exp(np.array([-0.5, 0.5]) * self.learned.departures.stretch)
        offset = np.array([alignment.offset_x_m, alignment.offset_y_m]) / sensor.spacing_m
        return warp(sensed.phase_rad * np.float32(alignment.gain), matrix, offset, size)

    def _fit_planes(self) -> Array:
        """(3, samples): what gives a phase's piston and the (x, y) of its tilt."""
        planes = np.array(
            [np.ones_like(self.weights), self.tilt(np.eye(2)[0]), self.tilt(np.eye(2)[1])]
        )
        planes = planes.reshape(3, -1).astype(float)
        weighted = planes * self.weights.ravel()
        return np.linalg.solve(weighted @ planes.T, weighted).astype(np.float32)


def _image_of(learned: Learned) -> tuple[object, ...]:
    """All that the scene of a lone star depends on."""
    return learned.optics, learned.sampling, learned.departures


def start_of(instrument: Instrument, learned: Learned) -> Start:
    if instrument.config.wfs is not None:
        return Start.SENSOR
    return Start.TRACKING if learned.lock_misfit else Start.STEADY_CORE


def pedestal_of(instrument: Instrument, learned: Learned) -> Pedestal | None:
    """The shape of a companion's pedestal, where the seeing is known and wide enough for one."""
    typical = learned.conditions
    d_over_r0 = instrument.config.telescope.diameter_m / typical.r0_m
    if start_of(instrument, learned) is Start.STEADY_CORE or d_over_r0 < MIN_D_OVER_R0:
        return None
    seeing = Seeing(
        d_over_r0, typical.flux_e, typical.noise_variance_e2, learned.sampling.window_px
    )
    return _pedestal(instrument.grid(learned.frame_shape), seeing)


_pedestal = functools.lru_cache(maxsize=2)(Pedestal)
"""A pedestal holds no work arrays, so threads can share one."""

"""The model of a frame on the bench as it has been learned: its window, its start and its fit."""

from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.calibration.bench import Alignment, Learned, Optics
from rtspeckle.calibration.instrument import Instrument
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frames import Array, Frame
from rtspeckle.optics.image import Companion, ImageModel
from rtspeckle.optics.pupil import sample_aperture
from rtspeckle.optics.warp import rotation, warp
from rtspeckle.retrieval.fit import Fit, PhaseFitter, Prior
from rtspeckle.retrieval.goodness import core_of
from rtspeckle.retrieval.likelihood import Exposure
from rtspeckle.retrieval.registration import correlate_speckles
from rtspeckle.sensor.wavefront import Measurement

BRIGHT_COMPANION = 0.03
UNSENSED_PATIENCE = 0.3
"""A nearly flat phase moves the image little, so without a sensor a fit gains slowly for long."""
MIN_VARIANCE_E2 = 0.25
"""Without some floor a noiseless camera would give a dark pixel an infinite weight."""


@dataclass(frozen=True)
class Sighting:
    """A frame cut to its window, with the phase that is predicted for it."""

    exposure: Exposure
    prior: Prior
    sensed: Measurement | None
    companions: tuple[Companion, ...]
    """Those of the image model, on the detector."""
    origin_px: Array
    """The (x, y) of the window's first pixel in the frame."""
    star_px: Array
    """What the prediction takes for `Learned.star_px`."""


class FrameModel:
    """Follows what is learned, and keeps the work arrays while the sampling stays the same."""

    def __init__(self, instrument: Instrument, learned: Learned) -> None:
        self.instrument, sampling = instrument, learned.sampling
        self.image = ImageModel(sampling, instrument.band)
        self.fitter = PhaseFitter(self.image)
        stated_diameter = sampling.period_px / instrument.resolution_px
        self.spacing_m = instrument.config.telescope.diameter_m / stated_diameter
        """Of the pupil grid, if the pixel scale is as stated."""
        axis = np.arange(sampling.pupil_size) - (sampling.pupil_size - 1) / 2
        self._ramp = (2 * np.pi * axis / sampling.period_px).astype(np.float32)
        self.learned = learned
        self._set_optics(learned.optics)

    def follow(self, learned: Learned) -> None:
        """Take on new knowledge of the same sampling."""
        previous, self.learned = self.learned, learned
        if learned.optics != previous.optics:
            self._set_optics(learned.optics)

    @property
    def resolution_px(self) -> float:
        return self.instrument.resolution_mas / self.learned.optics.pixel_scale_mas

    @property
    def core(self) -> tuple[slice, slice]:
        """The part of the window in which a fit is judged."""
        seeing = self.instrument.config.telescope.diameter_m / self.learned.conditions.r0_m
        return core_of(self.learned.sampling.window_px, (0.6 * seeing + 3) * self.resolution_px)

    def aperture_of(self, optics: Optics) -> Array:
        sampling = self.learned.sampling
        diameter = sampling.period_px * optics.pixel_scale_mas / self.instrument.resolution_mas
        return sample_aperture(self.instrument.pupil(optics), diameter, sampling.pupil_size)

    def show(self, aperture: Array, blur_variance_px2: float) -> None:
        """Give the image model an aperture and a blur, and keep its companions."""
        companions, integrate = (
            self.image.companions,
            self.instrument.config.camera.integrate_pixels,
        )
        self.image.set_optics(aperture, self.resolution_px, blur_variance_px2, integrate)
        self.image.set_companions(companions)

    def tilt(self, shift_px: Array) -> Array:
        """The phase that moves the image by (x, y)."""
        return (
            self._ramp * np.float32(shift_px[0]) + (self._ramp * np.float32(shift_px[1]))[:, None]
        )

    def split_tilt(self, phase: Array) -> tuple[Array, Array]:
        """The (x, y) by which a phase moves the image, and the phase without tilt and piston."""
        piston, *shift_px = self._plane_fit @ phase.ravel()
        return np.array(shift_px, float), phase - self.tilt(np.array(shift_px)) - piston

    def align(self, sensed: Measurement | None, alignment: Alignment) -> Array:
        """The sensor's phase on the pupil grid."""
        size, sensor = self.learned.sampling.pupil_size, self.instrument.sensor
        if sensed is None or sensor is None:
            return np.zeros((size, size), np.float32)
        matrix = rotation(alignment.turn_deg) * [1, -1 if alignment.mirrored else 1]
        matrix *= alignment.magnification * self.spacing_m / sensor.spacing_m
        offset = np.array([alignment.offset_x_m, alignment.offset_y_m]) / sensor.spacing_m
        return warp(sensed.phase_rad * np.float32(alignment.gain), matrix, offset, size)

    def sight(
        self,
        frame: Frame,
        sensed: Measurement | None,
        star_px: Array | None = None,
        origin_px: Array | None = None,
    ) -> Sighting:
        """Predict the frame's phase, and cut the window about where that puts the star."""
        learned, window = self.learned, self.learned.sampling.window_px
        star_px = np.array(learned.star_px) if star_px is None else star_px
        phase = self.align(sensed, learned.alignment) + learned.static_phase_rad
        if origin_px is None:
            centre_px = star_px + self._plane_fit[1:] @ phase.ravel()
            origin_px = np.rint(centre_px - (window - 1) / 2).astype(int)
        phase += self.tilt(star_px - origin_px - (window - 1) / 2)
        companions = tuple(known.turned(frame.angle_deg) for known in learned.companions)
        sensor = self.instrument.sensor
        r0_m = learned.conditions.r0_m if sensed is None else sensed.r0_m
        known_m = 2 * sensor.lenslet_pitch_m / 0.7 if sensor else self._diameter_m / 1.5
        prior = Prior(phase, r0_m / self.spacing_m, self.spacing_m / known_m)
        exposure = self._cut(frame.science, origin_px, companions)
        sighting = Sighting(exposure, prior, sensed, companions, origin_px, star_px)
        self.attend(sighting)
        return sighting

    def attend(self, sighting: Sighting) -> None:
        """Give the image model this sighting's companions."""
        if sighting.companions != self.image.companions:
            self.image.set_companions(sighting.companions)

    def fit(self, sighting: Sighting, start: Fit | None = None) -> Fit:
        """One try at a frame's phase, with the configured rule for stopping."""
        settings = self.instrument.config.retrieval
        settled = settings.settled_sigma * (UNSENSED_PATIENCE if sighting.sensed is None else 1)
        return self.fitter.fit(
            sighting.exposure,
            sighting.prior,
            start,
            limit=settings.max_evaluations,
            settled_sigma=settled,
        )

    def shifted(self, sighting: Sighting, shift_px: Array) -> Sighting:
        """The same window, with the star predicted further by (x, y)."""
        prior = replace(sighting.prior, centre=sighting.prior.centre + self.tilt(shift_px))
        return replace(sighting, prior=prior, star_px=sighting.star_px + shift_px)

    def correlate(self, sighting: Sighting, region: tuple[slice, slice]) -> Array:
        """The match of the predicted speckles to the measured ones, at every shift."""
        exposure, predicted = sighting.exposure, self.image.forward(sighting.prior.centre)[region]
        measured, valid = exposure.electrons[region], exposure.valid[region]
        if not valid.all():  # A hole at a saturated peak would look like a dark speckle.
            flux = measured.sum() / max((predicted * valid).sum(), 1e-9)
            measured = np.where(valid, measured, flux * predicted)
        return correlate_speckles(measured, predicted, self.instrument.resolution_px)

    @property
    def _diameter_m(self) -> float:
        return self.instrument.config.telescope.diameter_m

    def _set_optics(self, optics: Optics) -> None:
        self.aperture = self.aperture_of(optics)
        """As drawn: normalising the image model's a second time would move its last bit."""
        self.show(self.aperture, optics.blur_variance_px2)
        self.weights = self.image.aperture**2
        """Each pupil sample's share of the light."""
        planes = np.array(
            [np.ones_like(self.weights), self.tilt(np.eye(2)[0]), self.tilt(np.eye(2)[1])]
        )
        planes = planes.reshape(3, -1).astype(float)
        weighted = planes * self.weights.ravel()
        self._plane_fit = np.linalg.solve(weighted @ planes.T, weighted).astype(np.float32)

    def _cut(self, raw: Array, origin_px: Array, companions: tuple[Companion, ...]) -> Exposure:
        window = self.learned.sampling.window_px
        # At the rim the pixels' stencil, and a bright companion's halo, would need light that the
        # model has not computed.
        rim = 2 + round(2 * np.sqrt(max(self.learned.optics.blur_variance_px2, 0)))
        offsets = [(c.dx_px, c.dy_px) for c in companions if c.flux_ratio > BRIGHT_COMPANION]
        first = origin_px + rim + np.ceil(np.max([(0, 0), *offsets], axis=0)).astype(int)
        end = origin_px + window - rim + np.floor(np.min([(0, 0), *offsets], axis=0)).astype(int)
        (left, top), (right, bottom) = np.maximum(first, 0), np.minimum(end, raw.shape[::-1])
        if min(right - left, bottom - top) < 4:
            raise UnusableFrameError("the star is off the frame")
        planes = np.zeros((3, window, window), np.float32)
        planes[1] = 1
        x, y = origin_px
        parts = self.instrument.detector(raw.shape).correct(
            raw, np.s_[top:bottom, left:right], self.instrument.resolution_px
        )
        for plane, part in zip(planes, parts, strict=True):
            plane[top - y : bottom - y, left - x : right - x] = part
        np.maximum(planes[1], MIN_VARIANCE_E2, out=planes[1])
        return Exposure(*planes)

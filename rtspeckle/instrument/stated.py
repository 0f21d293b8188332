"""The bench as the user states it."""

import copy
import functools
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.detection.grid import OffsetGrid, offset_grid
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.departures import Departures
from rtspeckle.instrument.detector import DetectorCorrection
from rtspeckle.instrument.learned import Optics
from rtspeckle.optics.band import Band
from rtspeckle.optics.pupil import Pupil
from rtspeckle.sensor.design_matrix import DesignMatrix
from rtspeckle.sensor.wavefront import Measurement, WavefrontSensor

MIN_RADIUS_PX, MAX_RADIUS_PX = 40, 128
MAS_PER_RAD = 180 * 3600e3 / np.pi


@dataclass(frozen=True)
class Images:
    """The content of the files that the configuration names."""

    dark: Array | None = None
    flat: Array | None = None
    bad_pixels: Array | None = None
    pupil: Array | None = None
    spectrum: Array | None = None
    """Rows of wavelength in nm, and of photons per nm."""
    wfs_reference: Array | None = None
    wfs_dark: Array | None = None
    design_matrix: DesignMatrix | None = None


class Instrument:
    """The configuration with its images, as the objects that frames pass through."""

    def __init__(self, config: Config, images: Images) -> None:
        self.config, self.images = config, images
        telescope, camera = config.telescope, config.camera
        self.resolution_mas = camera.wavelength_nm * 1e-9 / telescope.diameter_m * MAS_PER_RAD
        self.resolution_px = self.resolution_mas / camera.pixel_scale_mas
        """lambda/D at the stated pixel scale."""
        self.stated_optics = Optics(
            camera.pixel_scale_mas,
            camera.blur_px**2,
            telescope.obscuration,
            telescope.spider_width_m,
            telescope.spider_angle_deg,
        )
        self._detectors: dict[tuple[int, ...], DetectorCorrection] = {}
        self._as_stated, self.departures = self, Departures()

    def with_camera(self, **values: float) -> "Instrument":
        """As if the configuration had stated these."""
        camera = self.config.camera.model_copy(update=values)
        other = Instrument(self.config.model_copy(update={"camera": camera}), self.images)
        return other.with_departures(self.departures)

    def with_gain(self, gain_e_per_adu: float | None) -> "Instrument":
        """With a measured gain in its configuration, or for None with the stated one."""
        return self._with("gain_e_per_adu", gain_e_per_adu)

    def with_scale(self, pixel_scale_mas: float | None) -> "Instrument":
        """The same for a measured pixel scale. The maps keep the size that the stated one gives."""
        return self._with("pixel_scale_mas", pixel_scale_mas)

    def with_departures(self, departures: Departures) -> "Instrument":
        """With their band, their pupil and their pixels' shape."""
        if departures == self.departures:
            return self
        other = copy.copy(self)
        other.departures = departures
        vars(other).pop("band", None)
        return other

    @property
    def measured_scale_mas(self) -> float | None:
        """The pixel scale, if it is not the stated one."""
        scale_mas = self.config.camera.pixel_scale_mas
        return None if scale_mas == self._as_stated.config.camera.pixel_scale_mas else scale_mas

    def _with(self, key: str, measured: float | None) -> "Instrument":
        value = getattr(self._as_stated.config.camera, key) if measured is None else measured
        if value == getattr(self.config.camera, key):
            return self
        other, camera = copy.copy(self), self.config.camera.model_copy(update={key: value})
        other.config, other._detectors = self.config.model_copy(update={"camera": camera}), {}
        other.resolution_px = self.resolution_mas / camera.pixel_scale_mas
        other.stated_optics = replace(self.stated_optics, pixel_scale_mas=camera.pixel_scale_mas)
        return other

    @functools.cached_property
    def band(self) -> Band:
        return self.departures.band(self.stated_band)

    @functools.cached_property
    def stated_band(self) -> Band:
        camera = self.config.camera
        if self.images.spectrum is None:
            return Band.flat(camera.bandwidth_nm / camera.wavelength_nm)
        wavelength_nm, photons = self.images.spectrum
        return Band.from_spectrum(wavelength_nm / camera.wavelength_nm, photons)

    @functools.cached_property
    def sensor(self) -> WavefrontSensor | None:
        config, images = self.config, self.images
        if config.wfs is None or images.wfs_reference is None:
            return None
        wavelength_nm = config.camera.wavelength_nm
        return WavefrontSensor(
            images.wfs_reference,
            config.wfs,
            config.telescope,
            wavelength_nm,
            images.wfs_dark,
            images.design_matrix,
            config.wfs.pupil_centre_px,
        )

    def sense(self, frame: Frame) -> Measurement | None:
        """The sensor's wavefront, or None on a bench without a sensor."""
        if self.sensor is None:
            return None
        if frame.wfs is None:
            raise UnusableFrameError("no sensor frame")
        if (
            reference := self.images.wfs_reference
        ) is not None and frame.wfs.shape != reference.shape:
            raise UnusableFrameError("a sensor frame unlike wfs.reference in size")
        return self.sensor.measure(frame.wfs)

    def detector(self, shape: tuple[int, ...]) -> DetectorCorrection:
        if shape not in self._detectors:
            images = self.images
            self._detectors = {
                shape: DetectorCorrection(
                    self.config.camera, shape, images.dark, images.flat, images.bad_pixels
                )
            }
        return self._detectors[shape]

    def pupil(self, optics: Optics) -> Pupil:
        telescope = self.config.telescope
        width = optics.spider_width_m / telescope.diameter_m
        pupil = Pupil(optics.obscuration, telescope.spiders, width, optics.spider_angle_deg)
        pupil = replace(pupil, illumination=optics.illumination, image=self.images.pupil)
        shade = self.departures.pupil_map() if self.departures.pupil else None
        return replace(pupil, stretch=self.departures.stretch, shade=shade)

    def grid(self, frame_shape: tuple[int, ...]) -> OffsetGrid:
        """The offsets from the star at which companions are sought."""
        resolution_px = self._as_stated.resolution_px
        usual = min(max(round(14 * resolution_px), MIN_RADIUS_PX), MAX_RADIUS_PX)
        wanted = self.config.detection.radius_px or usual
        edge = max(frame_shape) // 2 - 1
        # A companion's peak should lie whole on the frame, or the edge might be taken for one.
        room = max(int(edge - resolution_px), MIN_RADIUS_PX if edge >= MIN_RADIUS_PX else 4)
        return offset_grid(min(wanted, room), resolution_px)

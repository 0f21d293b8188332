"""The whole bench: air, pupil, science camera and sensor."""

import numpy as np

from bench_sim.atmosphere import Atmosphere, Instant, swing
from bench_sim.detectors import Readout, ScienceDetector
from bench_sim.draws import Stream, generator
from bench_sim.imager import Imager
from bench_sim.kernels import poisson
from bench_sim.lenslets import LensletArray
from bench_sim.pupil import Pupil, static_phase_rad
from rtspeckle.config.schema import Config
from rtspeckle.frames import Array, Frame


class Bench:
    """The frames of a simulated bench, and the truth behind them.

    Every method is a pure function of the configuration and of `index`, the frame's number from 0.

    Args:
        config: The instrument, with the sky in its `[simulation]`.
    """

    def __init__(self, config: Config) -> None:
        self.config = config
        settings = config.simulation
        pupil = Pupil(config)
        self._imager = Imager(config, pupil)
        self._detector = ScienceDetector(config)
        sampled = self._imager.pupil
        self._atmosphere = Atmosphere(config, sampled.x_m)

        self.x_m = sampled.x_m
        """The places of the pupil grid's columns and rows, from the pupil's centre."""
        self.aperture = sampled.aperture
        """The true pupil's amplitude on that grid, [y, x]."""
        self.static_phase_rad = static_phase_rad(sampled, settings.static_phase_rad, settings.seed)
        """The part of `phase_rad` that the sensor does not see."""
        self.pixel_scale_mas = self._imager.pixel_scale_mas
        """The true pixel scale."""
        self.star_px = self._imager.star_px
        """The (x, y) at which a flat wavefront puts the star."""
        self.dark_adu = self._detector.dark_adu
        """The science camera's dark without noise; None where it is just the offset."""
        self.flat = self._detector.flat
        """Its flat field without noise; None where all pixels are alike."""
        self.wfs_reference: Array | None = None
        """The sensor's image of a flat wavefront without noise, in ADU with the offset."""

        self._sensor: tuple[LensletArray, Readout] | None = None
        if config.wfs is not None:
            lenslets = LensletArray(config, config.wfs, pupil, self.x_m)
            readout = Readout(config.wfs, (lenslets.size_px, lenslets.size_px))
            self._sensor = lenslets, readout
            spots = lenslets.image(np.zeros_like(self.aperture)).clip(0) * settings.wfs_photons
            reference = spots / config.wfs.gain_e_per_adu + readout.level_adu
            self.wfs_reference = reference.astype(np.float32)

    def frame(self, index: int) -> Frame:
        """Both cameras' raw pixels."""
        instants = list(self._atmosphere.exposure(index))
        science = self._detector.expose(self._image(index, instants), index)
        return Frame(index, science, self._spots(index, instants), angle_deg=self.angle_deg(index))

    def image(self, index: int) -> Array:
        """The photons that each science pixel expects from the star and its companions."""
        return self._image(index, list(self._atmosphere.exposure(index)))

    def phase_rad(self, index: int) -> Array:
        """The phase that the science camera sees in mid-exposure, at the central wavelength."""
        return self._atmosphere.phase_rad(index) + self.static_phase_rad

    def amplitude(self, index: int) -> Array:
        """The factor by which scintillation changes the pupil's amplitude in mid-exposure."""
        amplitude = self._atmosphere.amplitude(index)
        return np.ones_like(self.aperture) if amplitude is None else amplitude

    def dispersion_mas(self, index: int) -> complex:
        """How far the image moves from the band's blue edge to its red, as x + iy."""
        return self._atmosphere.dispersion_mas(index)

    def r0_m(self, index: int) -> float:
        """The Fried parameter at the central wavelength."""
        return self._atmosphere.r0_m(index)

    def photons(self, index: int) -> float:
        """The flux after drift and clouds, with the light that falls beyond the frame."""
        settings = self.config.simulation
        drift_to, frames = settings.photons_drift_to, settings.photons_drift_frames
        clear = swing(settings.photons, drift_to, frames, index)
        return clear * self._atmosphere.transmission(index)

    def angle_deg(self, index: int) -> float:
        """How far the sky is rotated on the detector."""
        settings = self.config.simulation
        return settings.sky_angle_deg + settings.sky_turn_deg_per_frame * index

    def _image(self, index: int, instants: list[Instant]) -> Array:
        seen = [
            (share, phase_rad + self.static_phase_rad, amplitude)
            for share, phase_rad, amplitude in instants
        ]
        image = self._imager.image(seen, self.angle_deg(index), self.dispersion_mas(index))
        image *= self.photons(index)
        return image.clip(0, out=image)

    def _spots(self, index: int, instants: list[Instant]) -> Array | None:
        if self._sensor is None:
            return None
        settings = self.config.simulation
        lenslets, readout = self._sensor
        photons = settings.wfs_photons * self.photons(index) / settings.photons
        spots = np.zeros((lenslets.size_px, lenslets.size_px))
        for share, phase_rad, amplitude in instants:
            spots += share * photons * lenslets.image(phase_rad, amplitude)
        rng = generator(settings.seed, Stream.SENSOR_NOISE, index)
        return readout.read(poisson(spots.clip(0, out=spots), rng), rng)

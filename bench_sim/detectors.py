"""From expected photons to the numbers that a camera delivers."""

import numpy as np

from bench_sim.draws import Stream, generator
from bench_sim.files import read_map
from bench_sim.kernels import normal, poisson
from rtspeckle.config.instrument import Detector
from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.frames import Array

HOT_PIXEL_E = (200, 3000)
COSMIC_RAY_E = (1000, 20000)
TRACK_PX = (1, 4)


class Readout:
    """Read noise, gain, offset, rounding and saturation."""

    def __init__(
        self, detector: Detector, shape: tuple[int, int], saturation_adu: float | None = None
    ) -> None:
        self._detector = detector
        stated = detector.dark
        self.level_adu = detector.offset_adu if stated is None else read_map(stated, shape)
        # Unsigned pixels would cut off the read noise unless the offset lifts it clear of zero.
        clear = np.min(self.level_adu) * detector.gain_e_per_adu >= 5 * detector.read_noise_e
        unsigned = clear and (saturation_adu or 0) <= 65535
        self._dtype = np.uint16 if unsigned else np.float32
        self._lowest_adu, highest_adu = (0.0, 65535.0) if unsigned else (-np.inf, np.inf)
        self._highest_adu = highest_adu if saturation_adu is None else saturation_adu

    def read(self, electrons: Array, rng: np.random.Generator) -> Array:
        """Whole ADU, as uint16 where that holds them and else as float32."""
        adu = electrons + self._detector.read_noise_e * normal(electrons.shape, rng)
        adu *= 1 / self._detector.gain_e_per_adu
        adu += self.level_adu
        np.rint(adu, out=adu)
        return adu.clip(self._lowest_adu, self._highest_adu, out=adu).astype(self._dtype)


class ScienceDetector:
    """The science camera's pixels, with their faults."""

    def __init__(self, config: Config) -> None:
        self._settings = settings = config.simulation
        camera, shape = config.camera, settings.shape_px
        self._excess_variance = camera.excess_noise_factor**2 - 1
        self._readout = Readout(camera, shape, camera.saturation_adu)

        flat = 1 + settings.flat_rms * generator(settings.seed, Stream.FLAT).standard_normal(shape)
        if camera.flat is not None:
            stated = read_map(camera.flat, shape)
            if np.median(stated) <= 0:
                raise InputError(f"{camera.flat} is no flat field: most of it is not positive")
            flat *= stated / np.median(stated)
        if camera.bad_pixels is not None:
            flat *= read_map(camera.bad_pixels, shape) == 0
        flat.flat[
            self._pick(settings.dead_pixels, generator(settings.seed, Stream.DEAD_PIXELS))
        ] = 0
        self._flat = flat.clip(0)
        known_e = settings.dark_e + self._hot_e(settings.hot_pixels, Stream.HOT_PIXELS)
        self._dark_e = known_e + self._hot_e(settings.unknown_hot_pixels, Stream.UNKNOWN_HOT_PIXELS)

        self.flat = self._flat if np.any(self._flat != 1) else None
        """What a perfect flat field would show; None where all pixels are alike."""
        dark_adu = known_e / camera.gain_e_per_adu + self._readout.level_adu
        self.dark_adu = dark_adu if known_e.any() or camera.dark is not None else None
        """What a perfect dark would show; None where it is just the offset."""

    def expose(self, photons: Array, index: int) -> Array:
        """The raw frame number `index`, from the photons that each pixel expects."""
        settings = self._settings
        rng = generator(settings.seed, Stream.SCIENCE_NOISE, index)
        electrons = poisson((photons + settings.background_e) * self._flat + self._dark_e, rng)
        if settings.cosmic_rays:
            self._add_cosmic_rays(electrons, generator(settings.seed, Stream.COSMIC_RAYS, index))
        if self._excess_variance:
            # A multiplying register gives each electron a gamma-distributed gain.
            electrons = rng.gamma(electrons / self._excess_variance, self._excess_variance)
        frame = self._readout.read(electrons, rng)
        if settings.nan_pixels:
            frame = frame.astype(np.float32)
            rng = generator(settings.seed, Stream.NAN_PIXELS, index)
            frame.flat[self._pick(settings.nan_pixels, rng)] = np.nan
        return frame

    def _pick(self, count: int, rng: np.random.Generator) -> Array:
        rows, columns = self._settings.shape_px
        return rng.choice(rows * columns, count, replace=False)

    def _hot_e(self, count: int, stream: Stream) -> Array:
        rng = generator(self._settings.seed, stream)
        electrons = np.zeros(self._settings.shape_px)
        electrons.flat[self._pick(count, rng)] = rng.uniform(*HOT_PIXEL_E, count)
        return electrons

    def _add_cosmic_rays(self, electrons: Array, rng: np.random.Generator) -> None:
        for _ in range(rng.poisson(self._settings.cosmic_rays)):
            steps = np.arange(rng.integers(*TRACK_PX, endpoint=True))[:, None]
            heading = rng.uniform(0, 2 * np.pi)
            track = rng.uniform(0, electrons.shape) + steps * [np.sin(heading), np.cos(heading)]
            track = track[np.all((track >= 0) & (track < electrons.shape), axis=1)].astype(int)
            np.add.at(electrons, tuple(track.T), rng.uniform(*COSMIC_RAY_E, len(track)))

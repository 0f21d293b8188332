"""Which methods an observation allows, and the limit that each gives."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import INTERFEROMETRY, WAVEFRONT_FIT
from rtspeckle.frame.cutout import STAR_SIGMA
from rtspeckle.frame.track import MAX_D_OVER_R0, MIN_FOLLOWED_PHOTONS, MIN_SPECKLE_PHOTONS
from rtspeckle.frames import Array
from rtspeckle.instrument.stated import MAS_PER_RAD
from rtspeckle.learning.appearance import FEWEST_PHOTONS
from rtspeckle.observing.planning import depth
from rtspeckle.observing.planning.photometry import area_m2, photon_rate
from rtspeckle.observing.planning.speckles import Scene

SEEING_NM = 500.0
"""The wavelength at which seeing is stated."""
SEEN_SPECKLES = 0.77
"""A run counts the speckles by the width of its frames' halos, and finds this share of (D/r0)^2."""
SEARCHED_D_OVER_R0, HARD_D_OVER_R0, HARD_EXPONENT = 9.0, 22.0, 12
"""From the first, a search needs more light in proportion. From the second it needs far more, as it
must succeed within its budget."""
FOLLOWED_D_OVER_R0, FOLLOWED_STEP, EASY_D_OVER_R0 = 9.5, 0.6, 4.8
"""Faint frames lock together up to the first, if the wind moves less than the second so many r0
between them. From the third, they need more light in proportion."""
LOCKABLE_MOTION = 4.0
"""In r0. Longer exposures leave the speckles too little contrast for a search."""
LENSLET_PHOTONS, MATCHED_PHOTONS = 21.0, 24.0
"""A frame with a sensor is rejected below the first on a lenslet, for each electron of its read
noise; or below the second on a speckle, since its speckles then do not match the sensor's."""
BRIGHTEST_SPECKLE = 8.0
"""Over the mean light at the halo's centre, for frozen speckles."""


@dataclass(frozen=True)
class Observation:
    """The instrument, the star and the night."""

    config: Config
    magnitude: float
    frames: float
    exposure_ms: float
    pause_ms: float
    seeing_arcsec: float
    wind_m_s: float
    throughput: float
    bandwidth_nm: float
    pixel_scale_mas: float
    lenslets: float
    """In the pupil; 0 without a sensor."""
    sensor_band_nm: float

    @property
    def resolution_mas(self) -> float:
        return self.config.camera.wavelength_nm * 1e-9 / self.diameter_m * MAS_PER_RAD

    @property
    def diameter_m(self) -> float:
        return self.config.telescope.diameter_m

    @property
    def r0_m(self) -> float:
        at_500_nm = 0.98 * SEEING_NM * 1e-9 * MAS_PER_RAD / (1000 * self.seeing_arcsec)
        return float(at_500_nm * (self.config.camera.wavelength_nm / SEEING_NM) ** 1.2)

    @functools.cached_property
    def photons(self) -> float:
        """Detected in one frame."""
        rate = photon_rate(self.magnitude, self.config.camera.wavelength_nm, self.bandwidth_nm)
        return rate * area_m2(self.config.telescope) * self.throughput * self.exposure_ms / 1000

    @property
    def lenslet_photons(self) -> float:
        return self.photons * self.sensor_band_nm / self.bandwidth_nm / max(self.lenslets, 1)

    @functools.cached_property
    def scene(self) -> Scene:
        camera, resolution_px = self.config.camera, self.resolution_mas / self.pixel_scale_mas
        dispersion_mas = (camera.dispersion_mas or 0) * self.bandwidth_nm
        dispersion = (
            dispersion_mas / (camera.bandwidth_nm or self.bandwidth_nm) / self.resolution_mas
        )
        r0_a_ms = self.wind_m_s / 1000 / self.r0_m
        return Scene(
            photons=self.photons,
            d_over_r0=self.diameter_m / self.r0_m,
            obscuration=self.config.telescope.obscuration,
            resolution_px=resolution_px,
            band=self.bandwidth_nm / camera.wavelength_nm,
            blur_variance=(camera.blur_px / resolution_px) ** 2 + dispersion**2 / 24,
            pixel_variance=camera.read_noise_e**2 + camera.gain_e_per_adu**2 / 12,
            excess_noise=camera.excess_noise_factor**2,
            motion=self.exposure_ms * r0_a_ms,
            step=(self.exposure_ms + self.pause_ms) * r0_a_ms,
        )

    @property
    def peak_adu(self) -> float:
        """Of the brightest pixel of a usual frame, with the offset."""
        scene, camera = self.scene, self.config.camera
        peak = min(
            BRIGHTEST_SPECKLE * float(scene.light(np.zeros(1))[0]), scene.photons * math.pi / 4
        )
        return peak / max(scene.resolution_px, 1) ** 2 / camera.gain_e_per_adu + camera.offset_adu

    @property
    def is_saturated(self) -> bool:
        return self.peak_adu > (self.config.camera.saturation_adu or 65535)

    @property
    def sensor_margin(self) -> float:
        """The light, over the least with which frames and their sensor's are fitted."""
        if self.config.wfs is None or self.config.detection.method != "auto":
            return 0.0
        on_lenslet = self.lenslet_photons / LENSLET_PHOTONS / max(self.config.wfs.read_noise_e, 0.5)
        return min(on_lenslet, self.scene.speckle_photons / MATCHED_PHOTONS)

    @property
    def lock_margin(self) -> float:
        """The light, over the least with which a camera alone locks."""
        scene = self.scene
        size = scene.d_over_r0
        if size > MAX_D_OVER_R0 or scene.motion > LOCKABLE_MOTION:
            return 0.0
        needed = MIN_SPECKLE_PHOTONS * max(size / SEARCHED_D_OVER_R0, 1)
        needed *= 1 + (size / HARD_D_OVER_R0) ** HARD_EXPONENT
        if size < FOLLOWED_D_OVER_R0 and scene.step < FOLLOWED_STEP:
            needed = MIN_FOLLOWED_PHOTONS * max(size / EASY_D_OVER_R0, 1)
        is_tried = self.config.detection.method == "auto"
        return is_tried * scene.speckle_photons / SEEN_SPECKLES / needed

    @property
    def fits_unconfirmed(self) -> bool:
        scene = self.scene
        is_bright = scene.speckle_photons / SEEN_SPECKLES >= FEWEST_PHOTONS
        return (
            is_bright
            and scene.d_over_r0 <= MAX_D_OVER_R0
            and self.config.detection.method == "auto"
        )

    @property
    def seen_share(self) -> float:
        """Of the frames, those whose halo stands far enough above the noise to be found."""
        scene = self.scene
        edges = np.linspace(0, 2 * max(scene.d_over_r0, 2), 41)
        square = scene.light((edges[1:] + edges[:-1]) / 2) ** 2 @ np.diff(np.pi * edges**2)
        sigma = math.sqrt(square / scene.pixel_variance) / scene.resolution_px
        return float(special.ndtr(sigma - STAR_SIGMA))


def limits(
    observation: Observation, separation_mas: Array, margin: float = 1.0, scene: Scene | None = None
) -> tuple[Array, dict[str, Array]]:
    """The run's 5 sigma flux ratios, and those of each method alone.

    A wavefront counts as found with `margin` times the least light. A sensor with too little is
    left out. Another `scene` changes the noise, but not the methods.
    """
    scene, separation = scene or observation.scene, separation_mas / observation.resolution_mas
    frames = max(observation.frames * observation.seen_share, 1e-6)
    information = depth.interferometry_information(scene, separation)
    by_method = {INTERFEROMETRY: depth.limit_of(information, frames, is_own_template=True)}
    is_sensed = observation.sensor_margin >= margin
    if not (is_sensed or observation.lock_margin >= margin):
        gain = depth.UNCONFIRMED_GAIN if observation.fits_unconfirmed else 1
        return by_method[INTERFEROMETRY] / math.sqrt(gain), by_method
    lenslet_photons = observation.lenslet_photons if is_sensed else None
    information = depth.fit_information(scene, separation, lenslet_photons)
    fit = depth.limit_of(information, frames, is_own_template=False)
    if observation.config.detection.anisoplanatism:
        fit = fit * depth.anisoplanatism(scene, separation_mas, observation.r0_m)
    both = fit if is_sensed else np.minimum(fit, by_method[INTERFEROMETRY])
    return both, {WAVEFRONT_FIT: fit, **by_method}

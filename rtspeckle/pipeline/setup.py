"""A run's configuration together with the content of the files that it names."""

import hashlib
import json
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.config.typed import read_spectrum
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.instrument.stated import Images, Instrument
from rtspeckle.instrument.stored import StoredCalibration
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.sensor.design_matrix import load_design_matrix
from rtspeckle.sources.formats.fits_header import checked_fits

ANALYSIS_SECTIONS = ("telescope", "camera", "wfs", "sky", "calibration", "retrieval", "detection")


@dataclass(frozen=True)
class Setup:
    """All that a worker needs, so that one on another host reads no file."""

    config: Config
    images: Images
    calibration: StoredCalibration | None = None

    def instrument(self) -> Instrument:
        """With the calibration's gain and noise, and its images where no file is configured."""
        if self.calibration is None or self.calibration.detector is None:
            return Instrument(self.config, self.images)
        measured = self.calibration.detector
        numbers = {"gain_e_per_adu": measured.gain_e_per_adu, "read_noise_e": measured.read_noise_e}
        camera = self.config.camera.model_copy(update=numbers)
        names = [
            name for name in ("dark", "flat", "bad_pixels") if getattr(self.images, name) is None
        ]
        images = replace(self.images, **{name: getattr(measured, name) for name in names})
        return Instrument(self.config.model_copy(update={"camera": camera}), images)

    def to_plain(self) -> dict[str, Any]:
        return {
            "config": self.config.model_dump(mode="json"),
            "images": to_plain(self.images),
            "calibration": to_plain(self.calibration),
        }

    @classmethod
    def from_plain(cls, tree: dict[str, Any]) -> "Setup":
        stored = tree["calibration"]
        calibration = None if stored is None else from_plain(StoredCalibration, stored)
        return cls(
            Config.model_validate(tree["config"]), from_plain(Images, tree["images"]), calibration
        )

    def fingerprint(self) -> dict[str, str]:
        """Each key that bears on the result, with its value or a digest of its file's content."""
        prints = {}
        for section in ANALYSIS_SECTIONS:
            for key, value in getattr(self.config, section) or ():
                if not isinstance(value, Path) and value is not None:
                    prints[f"{section}.{key}"] = json.dumps(value, default=str)
        contents = {key: getattr(self.images, name) for name, key in _FILE_KEYS.items()}
        for key, content in (contents | {"calibration.file": self.calibration}).items():
            if content is not None:
                prints[key] = _digest(to_plain(content))
        return prints


_FILE_KEYS = {
    "dark": "camera.dark",
    "flat": "camera.flat",
    "bad_pixels": "camera.bad_pixels",
    "spectrum": "camera.spectrum",
    "pupil": "telescope.pupil",
    "wfs_reference": "wfs.reference",
    "wfs_dark": "wfs.dark",
    "design_matrix": "wfs.design_matrix",
}


def load_setup(config: Config, wfs_reference: Array | None = None) -> Setup:
    """Read and check every file that the analysis needs. A source may supply the reference."""
    from rtspeckle.sources.images import read_calibration

    def image(path: Path | None, camera: Any = "science") -> Array | None:
        return None if path is None else read_calibration(path, config, camera)

    camera, wfs = config.camera, config.wfs
    images = Images(
        dark=image(camera.dark),
        flat=image(camera.flat),
        bad_pixels=image(camera.bad_pixels),
        pupil=_read_pupil(config.telescope.pupil),
        spectrum=_read_band(config),
    )
    if wfs is not None:
        reference = wfs_reference if wfs.reference is None else image(wfs.reference, "wfs")
        if reference is None:
            raise InputError(
                "wfs.reference is missing: give the sensor's image of a flat wavefront"
            )
        path = wfs.design_matrix
        matrix = None if path is None else load_design_matrix(checked_fits(path))
        images = replace(
            images, wfs_reference=reference, wfs_dark=image(wfs.dark, "wfs"), design_matrix=matrix
        )
    setup = Setup(config, images, _read_stored(config))
    resolution_px = setup.instrument().resolution_px
    if not 0.5 <= resolution_px <= 40:
        raise InputError(
            f"camera.pixel_scale_mas = {camera.pixel_scale_mas} makes lambda/D {resolution_px:.3g} "
            "pixels, outside 0.5 to 40: check its unit, camera.wavelength_nm and "
            "telescope.diameter_m"
        )
    return setup


def stated_values(config: Config) -> dict[str, float]:
    """The values to which a calibration's findings are relative."""
    keys = ["telescope.diameter_m", "camera.wavelength_nm", "camera.pixel_scale_mas"]
    if config.wfs is not None:
        keys += ["wfs.pixel_scale_mas", "wfs.pupil_diameter_px", "wfs.rotation_deg", "wfs.mirror"]
    keys += ["source.science.flip_x", "source.science.flip_y"]
    return {key: float(attrgetter(key)(config)) for key in keys}


def _read_stored(config: Config) -> StoredCalibration | None:
    if (path := config.calibration.file) is None:
        return None
    from rtspeckle.sources.images import cropped_like_frames

    stored, now = StoredCalibration.read(checked_fits(path)), stated_values(config)
    for key in sorted(now.keys() | stored.stated.keys()):
        if now.get(key) != stored.stated.get(key):
            raise InputError(
                f"{path} was made with {key} = {stored.stated.get(key)}, not {now.get(key)}: "
                "restore that value or calibrate again"
            )
    return stored.with_images(lambda image: cropped_like_frames(image, config.source, path))


def _read_pupil(path: Path | None) -> Array | None:
    if path is None:
        return None
    from rtspeckle.sources.images import read_image

    pupil = np.nan_to_num(np.asarray(read_image(path), np.float32), posinf=0, neginf=0)
    if not pupil.max() > 0:
        raise InputError(f"telescope.pupil: {path} holds no light")
    return pupil


def _read_band(config: Config) -> Array | None:
    camera = config.camera
    if camera.spectrum is None:
        return None
    wavelength_nm, photons = read_spectrum(camera.spectrum)
    if camera.bandwidth_nm:
        edges = camera.wavelength_nm + np.array([-0.5, 0.5]) * camera.bandwidth_nm
        kept = np.unique(np.clip(wavelength_nm, *edges))
        wavelength_nm, photons = kept, np.interp(kept, wavelength_nm, photons, left=0, right=0)
    lit = wavelength_nm[photons > 1e-3 * photons.max()] / camera.wavelength_nm
    if len(wavelength_nm) < 2 or not len(lit) or lit.min() < 0.6 or lit.max() > 1.5:
        raise InputError(
            f"camera.spectrum: {camera.spectrum} must hold light within 40 % of "
            f"camera.wavelength_nm = {camera.wavelength_nm:g}, and none further out unless "
            "camera.bandwidth_nm cuts it; its first column is in nm"
        )
    return np.array([wavelength_nm, photons])


def _digest(tree: Any) -> str:
    def of_array(array: Array) -> str:
        return f"{array.shape}{hashlib.sha256(np.asarray(array, '<f8').tobytes()).hexdigest()}"

    text = json.dumps(tree, sort_keys=True, default=of_array)
    return hashlib.sha256(text.encode()).hexdigest()[:16]

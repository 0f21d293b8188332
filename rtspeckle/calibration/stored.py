"""The calibration file: what was learned about a bench, for later runs to start from."""

import dataclasses
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rtspeckle.calibration.bench import Alignment, Learned, Optics
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.optics.warp import warp
from rtspeckle.plain import from_plain, to_plain

FORMAT_VERSION = 1


@dataclass(frozen=True)
class MeasuredDetector:
    """The science camera, from darks and flats."""

    gain_e_per_adu: float
    read_noise_e: float
    dark: Array
    flat: Array
    bad_pixels: Array


@dataclass(frozen=True)
class StoredCalibration:
    """The bench without the night: no star, seeing or companion."""

    stated: dict[str, float]
    """The configuration's values that the rest is relative to."""
    optics: Optics
    alignment: Alignment
    static_phase_rad: Array
    spacing_m: float
    """Of `static_phase_rad`."""
    goodness: float
    detector: MeasuredDetector | None = None

    def applied_to(self, learned: Learned, spacing_m: float) -> Learned:
        """`learned`, whose pupil grid has this spacing, with the stored values."""
        matrix, size = np.eye(2) * spacing_m / self.spacing_m, learned.sampling.pupil_size
        static = warp(self.static_phase_rad, matrix, np.zeros(2), size)
        return replace(
            learned, optics=self.optics, alignment=self.alignment, static_phase_rad=static
        )

    def write(self, path: Path) -> None:
        """A FITS file: the images in extensions, and the numbers as JSON in a table."""
        from astropy.io import fits

        tree = to_plain(self)
        images = {"static_phase_rad": tree.pop("static_phase_rad")}
        if self.detector is not None:
            images |= {name: tree["detector"].pop(name) for name in _DETECTOR_IMAGES}
        primary = fits.PrimaryHDU()
        primary.header["RTSCALIB"] = (FORMAT_VERSION, "rtspeckle calibration format")
        text = json.dumps(tree)
        values = fits.BinTableHDU.from_columns(
            [fits.Column("JSON", f"{len(text)}A", array=[text])], name="VALUES"
        )
        extensions = [
            fits.ImageHDU(np.float32(image), name=name.upper()) for name, image in images.items()
        ]
        partial = path.with_name(path.name + ".partial")
        fits.HDUList([primary, values, *extensions]).writeto(partial, overwrite=True)
        partial.replace(path)

    @classmethod
    def read(cls, path: Path) -> "StoredCalibration":
        from astropy.io import fits

        try:
            with fits.open(path, memmap=False) as file:
                if (version := file[0].header["RTSCALIB"]) > FORMAT_VERSION:
                    raise InputError(f"{path} has calibration format {version}: upgrade rtspeckle")
                tree = json.loads(file["VALUES"].data["JSON"][0])
                tree["static_phase_rad"] = file["STATIC_PHASE_RAD"].data.astype(np.float32)
                for name in _DETECTOR_IMAGES if tree["detector"] else ():
                    tree["detector"][name] = file[name.upper()].data.astype(np.float32)
            return from_plain(cls, tree)
        except FileNotFoundError:
            raise InputError(f"calibration.file: {path} does not exist") from None
        except (OSError, KeyError, TypeError, ValueError, AttributeError):
            raise InputError(f"{path} is not a whole file from `rtspeckle calibrate`") from None


_DETECTOR_IMAGES = [field.name for field in dataclasses.fields(MeasuredDetector)][2:]

"""The calibration file: what was learned about a bench, for later runs to start from."""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.instrument.departures import Departures
from rtspeckle.instrument.learned import Alignment, Learned, Optics
from rtspeckle.optics.warp import warp
from rtspeckle.plain import from_plain, to_plain

FORMAT_VERSION = 1
_DETECTOR_IMAGES = ("dark", "flat", "bad_pixels")


@dataclass(frozen=True)
class MeasuredDetector:
    """The science camera, from darks and flats."""

    gain_e_per_adu: float
    read_noise_e: float
    dark: Array
    bad_pixels: Array
    flat: Array | None = None
    """None where the flats were noisier than the pixels' true differences."""

    def images(self) -> dict[str, Array]:
        """Those that there are, by their keys in [camera]."""
        images = {name: getattr(self, name) for name in _DETECTOR_IMAGES}
        return {name: image for name, image in images.items() if image is not None}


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
    departures: Departures = field(default_factory=Departures)

    def applied_to(self, learned: Learned, spacing_m: float) -> Learned:
        """`learned`, whose pupil grid has this spacing, with the stored values."""
        matrix, size = np.eye(2) * spacing_m / self.spacing_m, learned.sampling.pupil_size
        static = warp(self.static_phase_rad, matrix, np.zeros(2), size)
        return replace(
            learned, optics=self.optics, alignment=self.alignment, static_phase_rad=static
        )

    def with_images(self, change: Callable[[Array], Array]) -> "StoredCalibration":
        """With each image of the detector changed, as by a crop."""
        if self.detector is None:
            return self
        images: dict[str, Any] = {k: change(image) for k, image in self.detector.images().items()}
        return replace(self, detector=replace(self.detector, **images))

    def write(self, file: IO[bytes]) -> None:
        """FITS, with checksums: the images in extensions, and the numbers as JSON in a table."""
        from astropy.io import fits

        tree = to_plain(self)
        images = {"static_phase_rad": tree.pop("static_phase_rad")}
        if self.detector is not None:
            images |= self.detector.images()
            tree["detector"] |= {name: name in images for name in _DETECTOR_IMAGES}
        primary = fits.PrimaryHDU()
        primary.header["RTSCALIB"] = (FORMAT_VERSION, "rtspeckle calibration format")
        text = json.dumps(tree)
        values = fits.BinTableHDU.from_columns(
            [fits.Column("JSON", f"{len(text)}A", array=[text])], name="VALUES"
        )
        extensions = [
            fits.ImageHDU(np.float32(image), name=name.upper()) for name, image in images.items()
        ]
        fits.HDUList([primary, values, *extensions]).writeto(file, checksum=True)

    @classmethod
    def read(cls, path: Path) -> "StoredCalibration":
        """Raises InputError for a file that is missing, damaged, or of a newer format."""
        from astropy.io import fits

        try:
            with (
                warnings.catch_warnings(action="ignore"),
                path.open("rb") as stream,
                fits.open(stream, memmap=False) as file,
            ):
                if (version := file[0].header["RTSCALIB"]) > FORMAT_VERSION:
                    raise InputError(
                        f"{path} has calibration format {version}, and this rtspeckle reads up to "
                        f"{FORMAT_VERSION}; upgrade rtspeckle"
                    )
                if not all(part.verify_datasum() for part in file[1:]):
                    raise ValueError("wrong checksum")
                tree = json.loads(file["VALUES"].data["JSON"][0])
                tree["static_phase_rad"] = file["STATIC_PHASE_RAD"].data.astype(np.float32)
                detector = tree["detector"]
                for name in _DETECTOR_IMAGES if detector else ():
                    detector[name] = file[name].data.astype(np.float32) if detector[name] else None
            return from_plain(cls, tree)
        except FileNotFoundError:
            raise InputError(f"calibration.file: {path} does not exist") from None
        except (OSError, KeyError, TypeError, ValueError, AttributeError, fits.VerifyError):
            raise InputError(f"{path} is not a whole file from `rtspeckle calibrate`") from None

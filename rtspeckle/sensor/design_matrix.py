"""A measured design matrix: how the spots moved under known wavefronts, and its FITS file."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sensor import kernels
from rtspeckle.sensor.lenslets import find_lenslets
from rtspeckle.sensor.spots import SpotTracker

FORMAT_VERSION = 1
_EXTENSIONS = ("WAVEFRONTS", "SPOTS", "SHIFTS")


@dataclass(frozen=True)
class DesignMatrix:
    """The response of any number of spots, in any order, to k wavefronts."""

    wavefronts_nm: Array
    """(k, m, m) optical path [y, x] in the science camera's axes; m pixels span the pupil's
    diameter. NaN where unknown."""
    spots_px: Array
    """(n, 2) the spots' (x, y) on the sensor's reference image."""
    shifts_px: Array
    """(k, n, 2) how far each wavefront moves each spot in the image's x and y, or NaN."""

    def __post_init__(self) -> None:
        wavefronts, spots, shifts = (
            array.shape for array in (self.wavefronts_nm, self.spots_px, self.shifts_px)
        )
        if not (
            len(wavefronts) == 3
            and wavefronts[1] == wavefronts[2] >= 4
            and spots[1:] == (2,)
            and shifts == (wavefronts[0], *spots)
            and 0 not in shifts
        ):
            raise InputError(
                f"WAVEFRONTS, SPOTS and SHIFTS have shapes {wavefronts}, {spots} and {shifts}; "
                "they must be (k, m, m), (n, 2) and (k, n, 2)"
            )
        if not np.isfinite(self.spots_px).all():
            raise InputError("SPOTS holds a position that is not a number")

    def shifts_at(self, positions_px: Array, pitch_px: float) -> Array:
        """(k, len(positions_px), 2) the shifts of the spots there; NaN for an unlisted one."""
        distance, nearest = KDTree(self.spots_px).query(positions_px)
        listed = distance < 0.3 * pitch_px
        if listed.mean() < 0.5:
            raise InputError(
                f"wfs.design_matrix lists only {listed.sum()} of the {len(listed)} spots of "
                "wfs.reference; SPOTS must hold their (x, y) on that image"
            )
        return np.where(listed[:, None], self.shifts_px[:, nearest], np.nan)


def measure_design_matrix(
    reference_adu: Array, images_adu: Iterable[Array], wavefronts_nm: Array
) -> DesignMatrix:
    """The design matrix from one sensor image for each wavefront.

    A wavefront should move the central spots by less than half a pitch.

    Args:
        reference_adu: The sensor's image of a flat wavefront, in ADU.
        images_adu: Its image of each of k wavefronts, in ADU.
        wavefronts_nm: (k, m, m): their optical paths in nm, [y, x] in the science camera's axes.
            m pixels span the pupil. NaN where unknown.

    Returns:
        What `save_design_matrix` takes.
    """
    lenslets = find_lenslets(reference_adu)
    tracker = SpotTracker(lenslets.positions_px, lenslets.pitch_px, lenslets.brightness)
    shifts = []
    for index, image_adu in enumerate(images_adu):
        if image_adu.shape != reference_adu.shape:
            raise InputError(
                f"image {index} has shape {image_adu.shape}, but the reference has "
                f"{reference_adu.shape}"
            )
        image = image_adu.astype(np.float32, order="C")
        kernels.repair(image, 0.0, 3e38)
        spots = tracker.track(image, np.zeros(lenslets.count))
        relative = spots.strength / lenslets.brightness
        found = relative > 0.15 * np.percentile(relative, 75)
        shifts.append(np.where(found[:, None], spots.shift_px, np.nan))
    return DesignMatrix(
        np.asarray(wavefronts_nm, np.float32), lenslets.positions_px, np.array(shifts, np.float32)
    )


def save_design_matrix(matrix: DesignMatrix, path: Path | str) -> None:
    """Write the file that `wfs.design_matrix` names.

    Args:
        matrix: What `measure_design_matrix` returned.
        path: A new FITS file. An existing one is not overwritten.
    """
    from astropy.io import fits  # Workers need this module but no FITS.

    arrays = (matrix.wavefronts_nm, matrix.spots_px, matrix.shifts_px)
    primary = fits.PrimaryHDU(header=fits.Header([("FORMAT", FORMAT_VERSION)]))
    parts = [fits.ImageHDU(a, name=name) for a, name in zip(arrays, _EXTENSIONS, strict=True)]
    fits.HDUList([primary, *parts]).writeto(path)


def load_design_matrix(path: Path | str) -> DesignMatrix:
    """Read the file that `wfs.design_matrix` names."""
    from astropy.io import fits

    try:
        with fits.open(path, memmap=False) as file:
            version = file[0].header.get("FORMAT", 1)
            if version != FORMAT_VERSION:
                raise InputError(
                    f"it has format {version!r}, and this rtspeckle reads {FORMAT_VERSION}"
                )
            if missing := [name for name in _EXTENSIONS if name not in file]:
                raise InputError(f"it has no extension {' or '.join(missing)}")
            return DesignMatrix(*(np.array(file[name].data, np.float32) for name in _EXTENSIONS))
    except (InputError, OSError, TypeError, ValueError, fits.VerifyError) as error:
        raise InputError(f"wfs.design_matrix {path}: {error}") from None

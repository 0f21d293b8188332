"""A file of sky angles: a text table, or a vector in FITS or .npy."""

import math
import re
import warnings
from pathlib import Path

import numpy as np

from rtspeckle.config.limits import TextLimits, limits_for_frames
from rtspeckle.config.table import name_of
from rtspeckle.config.text import shown
from rtspeckle.config.typed import PARALLACTIC, AngleColumn, angle_column, read_angle_column
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.formats.fits_header import checked_fits
from rtspeckle.sources.formats.stack import cause_of

_NEGLIGIBLE_SPAN_DEG = 0.5
"""This much moves a companion at 50 lambda/D by under half of its width."""


def read_sky_angles(
    path: Path, sign: int | None, most_frames: int | None = None
) -> tuple[Array, list[str]]:
    """The file's angles in degrees times `sign`, and the doubts that they raise."""
    column = _read(path, most_frames)
    doubts = []
    if not re.search(r"\bdeg|\u00b0", column.name) and may_be_radians(column.degrees):
        span = np.ptp(column.degrees)
        doubts.append(
            f"The angles in {path.name} span only {span:.3g} degrees, and may be radians "
            f"({math.degrees(span):.3g} degrees). Convert them, or confirm the unit with the "
            "header angle_deg."
        )
    if sign is None and PARALLACTIC.search(column.name):
        doubts.append(
            f"The angles in {path.name} are headed {shown(column.name)}, but are taken as the "
            "sky's rotation from +x towards +y. Parallactic angles run the other way on an image "
            "that is not mirrored: set source.angles_sign to -1, or to 1."
        )
    return (column.degrees if sign is None else sign * column.degrees), doubts


def may_be_radians(angles: Array) -> bool:
    """Whether the numbers lie within one turn in radians, and it would matter if they were."""
    span_deg = math.degrees(np.ptp(angles))
    return bool(np.abs(angles).max() <= 2 * math.pi and span_deg > _NEGLIGIBLE_SPAN_DEG)


def in_degrees(angles: Array, unit: str, origin: object) -> Array:
    """Angles in the unit that their file states, which is degrees if it states none."""
    if re.fullmatch(r"rad(ians?)?", name_of(unit)):
        return np.degrees(angles)
    if not re.fullmatch(r"|deg(rees?)?|\u00b0", name_of(unit)):
        raise InputError(f"{origin} has angles in {shown(unit)}; give them in degrees")
    return angles


def _read(path: Path, most_frames: int | None) -> AngleColumn:
    limits = limits_for_frames(most_frames)
    try:
        with path.open("rb") as stream:
            start = stream.read(9)
        if start.startswith((b"SIMPLE  =", b"\x1f\x8b\x08")):
            values, name, unit = _fits_vector(path, limits)
        elif start.startswith(b"\x93NUMPY"):
            values, name, unit = np.load(path, mmap_mode="r"), "", ""
        else:
            return read_angle_column(path, most_frames)
        if values.size != max(values.shape, default=1) or values.dtype.kind not in "iuf":
            raise InputError(
                f"{path} holds {values.dtype.name} of shape {values.shape}, not an angle a frame"
            )
        _check_length(path, values.size, values.nbytes, limits)
        angles = np.array(values, np.float64).ravel()
    except InputError:
        raise
    except Exception as error:  # The formats' libraries raise all kinds on a damaged file.
        raise InputError(f"cannot read {path}: {cause_of(error)}") from None
    if not angles.size:
        raise InputError(f"{path} holds no angles")
    for index in np.flatnonzero(~np.isfinite(angles)):
        raise InputError(f"{path}: the angle of frame {index} is {angles[index]}")
    return AngleColumn(in_degrees(angles, unit, path), f"{name} deg".strip() if unit else name)


def _check_length(path: Path, rows: int, size_bytes: int, limits: TextLimits) -> None:
    if rows > limits.lines or size_bytes > limits.size_bytes:
        raise InputError(
            f"{path} has {rows:,} rows in {size_bytes:,} bytes; the limit for {limits.kind} is "
            f"{limits.lines:,} rows in {limits.size_bytes:,} bytes"
        )


def _fits_vector(path: Path, limits: TextLimits) -> tuple[Array, str, str]:
    """(values, name, unit) of the first vector or table, which may follow a cube of frames."""
    from astropy.io import fits  # Slow to import, and text does without it.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(checked_fits(path, is_held_whole=False), memmap=False) as units:
            for unit in units:
                if isinstance(unit, fits.BinTableHDU | fits.TableHDU):
                    _check_length(path, unit.header["NAXIS2"], unit.size, limits)
                    names = [name_of(name) for name in unit.columns.names]
                    index = angle_column(names, path) if len(names) > 1 else 0
                    return unit.data.field(index), names[index], unit.columns[index].unit or ""
                if unit.is_image and unit.shape and math.prod(unit.shape) == max(unit.shape):
                    _check_length(path, max(unit.shape), unit.size, limits)
                    name = "" if unit.name == "PRIMARY" else name_of(unit.name)
                    return unit.data, name, str(unit.header.get("BUNIT", ""))
    raise InputError(f"{path} holds no vector or table of angles")

"""The sky angles and the spectra that people type or export."""

import array
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtspeckle.config.limits import limits_for_frames
from rtspeckle.config.table import FRAME_NUMBER, Table, choose_column
from rtspeckle.config.text import may_be_thousands, parse_number, shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array

PARALLACTIC = re.compile(r"par ?ang|para(l|$| )|derot|^(pas?|q)( deg\w*)?$")
"""Matches the name of angles that turn the other way than the sky does on the detector."""
_SKY_ANGLE = re.compile(r"^(sky ?)?(angles?|rotation)( (in )?(deg\w*|rad\w*|\u00b0))?$")
_ANGLE = re.compile(rf"ang|rot|theta|winkel|\bdeg|\u00b0|{PARALLACTIC.pattern}")
_ANGLE_OR_FRAME = re.compile(f"{_ANGLE.pattern}|{FRAME_NUMBER.pattern}")
_WAVELENGTH = re.compile(r"wave|wellenl|lambda|^(wl|lam)\b|\u03bb|^([nu\u03bc]m|angstroms?)$")
_LIGHT = re.compile(r"photon|flux|count|trans|weight|throughput|intens|response|\bqe\b|f ?lam")
_NM_PER_UNIT = {
    r"\b([u\u03bc]m|microns?|micromet\w+)\b": 1e3,
    r"\b(a|aa|\u00e5|ang|angstr\w+)\b": 0.1,
}
_ENERGY_POWER = {r"\b([mu\u03bc]?jy|hz|f ?nu)\b": -1, r"\b(ergs?|w|watts?|f ?lam\w*)\b": 1}
"""Photons per nm go as the energy per unit of frequency or wavelength, times this power of it."""
_OTHER_UNITS = frozenset({"rad", "mrad", "arcmin", "arcsec", "um", "\u00b5m", "\u00c5"})


@dataclass(frozen=True)
class AngleColumn:
    """A file's angles in the frames' order."""

    degrees: Array
    name: str = ""
    """The column's name and unit, as lower-case words; empty if it has none."""


def read_angles(path: Path) -> Array:
    """An angle a row, in degrees."""
    return read_angle_column(path).degrees


def read_angle_column(path: Path, most_frames: int | None = None) -> AngleColumn:
    """The only column, the one that a header names, or the one beside the frames' numbers."""
    table = Table(Path(path), _ANGLE_OR_FRAME, 1, limits_for_frames(most_frames))
    names, columns, frames = table.names, [0], []
    if len(names) > 1:
        columns, frames = [angle_column(names, path)], choose_column(names, FRAME_NUMBER)[:1]
    elif table.has_frame_numbers:
        columns = [1]
    name = names[columns[0]] if names else ""
    heading = name or (table.titles[-1] if table.titles else "")
    if re.search(r"(\b|_)m?rad(ians?)?\b", heading, re.IGNORECASE):
        raise InputError(f"{path} is headed {shown(heading)}; give the angles in degrees")
    wanted = "a frame's number and its angle in degrees" if frames else "one angle in degrees"
    values, lines = _numbers(table, columns + frames, wanted)
    if FRAME_NUMBER.search(name or "-") and (np.diff(values[:, 0]) == 1).all():
        raise InputError(f"{path} holds only the frames' numbers, and no angles")
    order = _frame_order(values[:, 1], lines, path) if frames else slice(None)
    return AngleColumn(values[order, 0], name)


def angle_column(names: list[str], path: Path) -> int:
    """Which of a table's columns holds the angles."""
    others = [index for index, name in enumerate(names) if not FRAME_NUMBER.search(name)]
    unnamed = [index for index in others if re.fullmatch(r"\d|values?", names[index])]
    found = choose_column(names, _SKY_ANGLE, PARALLACTIC, _ANGLE) or unnamed * (len(others) == 1)
    if len(found) != 1:
        raise InputError(
            f"{path} has the columns {shown(names, 100)}; name the one with the angles `angle`"
        )
    return found[0]


def read_spectrum(path: Path) -> tuple[Array, Array]:
    """(wavelength_nm, photons per nm), in order of rising wavelength.

    A header may name other units of wavelength, and an energy flux.
    """
    table = Table(Path(path), re.compile(f"{_WAVELENGTH.pattern}|{_LIGHT.pattern}"), columns=2)
    columns = _spectrum_columns(table.names, path) if len(table.names) > 1 else [0, 1]
    wanted = "a wavelength in nm and the photons per nm"
    values, lines = _numbers(table, columns, wanted, thousands=True)
    units = [table.names[column] if len(table.names) > 1 else "" for column in columns]
    values[:, 0] *= next((nm for unit, nm in _NM_PER_UNIT.items() if re.search(unit, units[0])), 1)
    for line, (wavelength, photons) in zip(lines, values, strict=True):
        if not 10 <= wavelength <= 100_000:
            raise InputError(f"{path}, line {line}: {wavelength:g} is not a wavelength in nm")
        if photons < 0:
            raise InputError(f"{path}, line {line}: {photons:g} photons is below zero")
    order = np.argsort(values[:, 0], kind="stable")
    wavelength_nm, light = values[order].T
    if len(values) < 2 or not light.any():
        raise InputError(f"{path}: a spectrum needs at least two rows, and some light")
    for index in np.flatnonzero(np.diff(wavelength_nm) == 0):
        line = lines[order[index + 1]]
        raise InputError(f"{path}, line {line}: {wavelength_nm[index]:g} nm is given twice")
    power = next((power for unit, power in _ENERGY_POWER.items() if re.search(unit, units[1])), 0)
    return wavelength_nm, light * wavelength_nm**power


def _spectrum_columns(names: list[str], path: Path) -> list[int]:
    light = [i for i in choose_column(names, _LIGHT) if not re.search(r"err|sig|unc", names[i])]
    rest = [i for i, name in enumerate(names) if i not in light and not FRAME_NUMBER.search(name)]
    wavelength = [i for i in rest if _WAVELENGTH.search(names[i])] or rest
    others = [i for i in range(len(names)) if i not in wavelength]
    light = light or [i for i in others if i in rest] or others
    if len(wavelength) != 1 or len(light) != 1:
        raise InputError(
            f"{path} has the columns {shown(names, 100)}; name one `wavelength` and one `photons`"
        )
    return wavelength + light


def _frame_order(frames: Array, lines: Array, path: Path) -> Array:
    """The rows by their frame numbers. Those may have gaps, as a camera's counter has."""
    order = np.argsort(frames, kind="stable")
    is_sorted = bool((np.diff(frames) > 0).all())
    steps = np.diff(frames[order])
    for index in np.flatnonzero(steps == 0):
        row = order[index + 1]
        raise InputError(f"{path}, line {lines[row]}: frame {frames[row]:g} is given twice")
    if not is_sorted and (steps != 1).any():
        row = np.flatnonzero(np.diff(frames) < 0)[0] + 1
        raise InputError(f"{path}, line {lines[row]}: the frame numbers go back, and have gaps")
    return order


def _numbers(
    table: Table, columns: list[int], wanted: str, thousands: bool = False
) -> tuple[Array, Array]:
    """The numbers in these columns, and each row's line. Words after a row's numbers are notes."""
    values, lines = array.array("d"), array.array("q")
    doubt, decimal_commas, path = None, False, table.path
    width = max(len(table.names), max(columns) + 1)
    for line, cells in table:
        parsed = [parse_number(cell.removesuffix("\N{DEGREE SIGN}")) for cell in cells[: width + 1]]
        taken = [parsed[column] for column in columns if column < len(cells)]
        numbers = [n for n in taken if n is not None and math.isfinite(n)]
        has_more = any(n is not None for n in parsed[width : width + 1])
        if len(numbers) != len(columns) or has_more or _OTHER_UNITS.intersection(cells):
            found = shown(cells[0]) if len(cells) == 1 else f"{len(cells)} cells, {shown(cells)}"
            advice = "; a header can name the columns" if has_more and not lines else ""
            raise InputError(f"{path}, line {line}: expected {wanted}, found {found}{advice}")
        for cell in (cells[column] for column in columns):
            if may_be_thousands(cell):
                doubt = doubt or (line, cell)
            else:
                decimal_commas |= cell.rfind(",") > cell.rfind(".")
        values.extend(numbers)
        lines.append(line)
    if not lines:
        raise InputError(f"{path} holds no numbers; each row should have {wanted}")
    # No angle is in the thousands, but a wavelength or a count of photons may be.
    if doubt and not decimal_commas and thousands:
        raise InputError(
            f"{path}, line {doubt[0]}: {doubt[1]} is ambiguous; "
            f"write {doubt[1].replace(',', '.')} or {doubt[1].replace(',', '')}"
        )
    return np.array(values).reshape(-1, len(columns)), np.array(lines)

"""Further cases for spoil_recording.py: what else cameras add, and what else users misstate."""

import numpy as np
from scipy import signal

from tools.recorders.spoil_recording import Recording, case


@case
def one_sided_smear(r: Recording) -> None:
    """Bright. A shutterless CCD adds 3e-4 of each pixel to those that are clocked through it."""
    r.light += 3e-4 * np.cumsum(r.light, axis=1)


@case
def row_droop(r: Recording) -> None:
    """Bright. A CMOS row's level falls by 1e-4 of its light."""
    r.light -= 1e-4 * r.light.sum(axis=2, keepdims=True)


@case
def charge_trail(r: Recording) -> None:
    """Bright. Traps hold back 1 % of the charge, and release it over 5 pixels."""
    kept = np.exp(-1 / 5)
    r.light += 0.01 * (signal.lfilter([0, 1 - kept], [1, -kept], r.light, axis=1) - r.light)


@case
def amplifier_crosstalk(r: Recording) -> None:
    """Bright. Each of two amplifiers picks up 3e-3 of the other's signal."""
    r.light += 3e-3 * r.light[:, :, ::-1]


@case
def column_gains(r: Recording) -> None:
    """Bright. The columns' amplifiers differ by 1 % rms, and odd and even ones by 2 %."""
    columns = r.light.shape[2]
    r.light *= 0.5 * (r.rng.normal(1, 0.01, columns) + 0.02 * (np.arange(columns) % 2))
    r.camera["gain_e_per_adu"] = 2.0


@case
def amplifier_offsets(r: Recording) -> None:
    """Faint. Four quadrants have offsets of 3 electrons, which vary by 1 from frame to frame."""
    frames, rows, columns = r.light.shape
    offsets = r.rng.normal([[3, -3], [0, 2]], 1, (frames, 2, 2))
    r.light += offsets.repeat(rows // 2, axis=1).repeat(columns // 2, axis=2)


@case
def pickup(r: Recording) -> None:
    """Faint. Interference of 2 electrons, with a period of 7 pixels in the order of read-out."""
    frames, rows, columns = r.light.shape
    clock = np.arange(columns) + (columns + 11) * np.arange(rows)[:, None]
    r.light += 2 * np.sin(2 * np.pi * (clock / 7 + r.rng.random((frames, 1, 1))))


@case
def offset_left_out(r: Recording) -> None:
    """Faint. The offset is stated as 0."""
    r.camera["offset_adu"] = 0


@case
def gain_too_high(r: Recording) -> None:
    """Bright. The gain is stated three times too high."""
    r.camera["gain_e_per_adu"] *= 3


@case
def scale_off_by_a_fifth(r: Recording) -> None:
    """Bright. The pixel scale is stated 20 % too large."""
    r.camera["pixel_scale_mas"] *= 1.2

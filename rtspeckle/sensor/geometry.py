"""Where the lenslets lie in the pupil, and what each measures of a phase on a grid.

Lengths are in lenslet pitches, from the pupil's centre, in the science camera's axes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtspeckle.config.instrument import Sensor, Telescope
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sensor.lenslets import FEWEST_SPOTS, Lenslets

SPACING = 1 / 1.5
"""Of the phase's grid, in pitches."""
_REACH = 1.08
_CELL_SAMPLES = 8
_LEAST_LIT = 0.04
_SENSED = 0.6
"""The middle part of a lenslet whose mean gradient stands for its slope. A windowed centroid weighs
the rim little, and bilinear interpolation spreads the samples further."""


@dataclass(frozen=True)
class Geometry:
    used: Array
    """(n,) indices of the lenslets that lie in the pupil."""
    centres: Array
    """(n, 2) their (x, y)."""
    lit: Array
    """(n,) the share of each that the pupil lights."""
    to_camera: Array
    """(2, 2) turns a row vector (x, y) on the sensor image into the camera's axes."""
    radius: float
    size: int
    """The phase's grid is size x size, with the pupil's centre at (size - 1) / 2."""
    response: sparse.csr_array
    """(2 n, size^2) from the phase to each lenslet's mean gradient: x0, y0, x1, ..."""


def lay_out(lenslets: Lenslets, settings: Sensor, telescope: Telescope) -> Geometry:
    """The geometric model of the sensor."""
    pitch = lenslets.pitch_px
    if settings.pupil_diameter_px > 1.15 * lenslets.pupil_diameter_px + 2 * pitch:
        raise InputError(
            f"wfs.pupil_diameter_px = {settings.pupil_diameter_px:g}, but the spots of "
            f"wfs.reference span only {lenslets.pupil_diameter_px:.0f} pixels"
        )
    turn, hand = np.radians(settings.rotation_deg), -1 if settings.mirror else 1
    to_camera = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * [1, hand]
    radius = settings.pupil_diameter_px / pitch / 2
    centres = (lenslets.centres_px - lenslets.pupil_centre_px) @ to_camera / pitch
    cell = _cell(lenslets.basis_px @ to_camera / pitch)
    light = _transmission(centres[:, None] + cell, radius, telescope)
    used = np.flatnonzero(light.mean(1) > _LEAST_LIT)
    if len(used) < FEWEST_SPOTS:
        raise InputError(
            f"wfs.pupil_diameter_px = {settings.pupil_diameter_px:g} holds only {len(used)} "
            f"lenslets of pitch {pitch:.1f} pixels; at least {FEWEST_SPOTS} are needed"
        )
    size = int(np.ceil(2 * max(_REACH * radius + SPACING, radius + 2 * SPACING) / SPACING)) + 1
    centres, light = centres[used], light[used]
    response = _mean_gradient(centres[:, None] + _SENSED * cell, light, size)
    return Geometry(used, centres, light.mean(1), to_camera, radius, size, response)


def interpolation(points: Array, size: int) -> sparse.csr_array:
    """(n, size^2) the bilinear values of a phase on the grid at `points` (n, 2)."""
    nodes, x, y = _corners(points, size)
    values = np.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y], -1)
    rows = np.repeat(np.arange(len(points)), 4)
    return sparse.csr_array((values.ravel(), (rows, nodes.ravel())), (len(points), size**2))


def _cell(basis: Array) -> Array:
    """(m, 2) points that cover one lenslet evenly: a parallelogram, folded about its corners."""
    steps = (np.arange(_CELL_SAMPLES) + 0.5) / _CELL_SAMPLES
    points = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 1, 2) @ basis
    offsets = points - np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) @ basis
    cell = offsets[np.arange(len(offsets)), (offsets**2).sum(-1).argmin(1)]
    return cell - cell.mean(0)


def _transmission(points: Array, radius: float, telescope: Telescope) -> Array:
    """The pupil at `points` (..., 2), with edges as soft as the points are far apart."""

    def inside(depth: Array) -> Array:
        return np.clip(depth * _CELL_SAMPLES + 0.5, 0, 1)

    place = points @ [1, 1j]
    light = inside(radius - np.abs(place))
    if telescope.pupil is not None:  # Its shape shows in the reference's brightness.
        return light
    if telescope.obscuration:
        light *= inside(np.abs(place) - telescope.obscuration * radius)
    half_width = telescope.spider_width_m / telescope.diameter_m * radius
    for vane in range(telescope.spiders):
        angle = np.radians(telescope.spider_angle_deg + 360 * vane / telescope.spiders)
        turned = place * np.exp(-1j * angle)
        shadow = inside(half_width - turned.imag) - inside(-half_width - turned.imag)
        light *= 1 - shadow * (turned.real > 0)
    return light


def _corners(points: Array, size: int) -> tuple[Array, Array, Array]:
    """The four nodes around each point, and the point's place between them."""
    index = points / SPACING + (size - 1) / 2
    first = np.floor(index).astype(int).clip(0, size - 2)
    nodes = (first[..., 1] * size + first[..., 0])[..., None] + [0, 1, size, size + 1]
    return nodes, index[..., 0] - first[..., 0], index[..., 1] - first[..., 1]


def _mean_gradient(points: Array, light: Array, size: int) -> sparse.csr_array:
    nodes, x, y = _corners(points, size)
    share = (light / light.sum(1, keepdims=True) / SPACING)[..., None]
    along_x = np.stack([y - 1, 1 - y, -y, y], -1) * share
    along_y = np.stack([x - 1, -x, 1 - x, x], -1) * share
    values = np.stack([along_x, along_y], 1).ravel()
    rows = np.repeat(np.arange(2 * len(points)), nodes[0].size)
    columns = np.stack([nodes, nodes], 1).ravel()
    matrix = sparse.csr_array((values, (rows, columns)), (2 * len(points), size**2))
    matrix.eliminate_zeros()
    return matrix

"""From the pupil to the image's intensity, over a band and an exposure; and the adjoint of that.

A field is eight `planes`: four real ones, and four imaginary. Those of the pupil are its quarters,
and those of the image are its parts.
"""

from typing import Any, NamedTuple

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.kernels import kernel
from rtspeckle.optics.lanes import LANES, filled, load, rounded, store, total
from rtspeckle.optics.planes import (
    as_planes,
    join,
    load_four,
    mix,
    mixed,
    planes,
    product,
    split,
    store_four,
)
from rtspeckle.optics.sampling import Sampling

AMPLITUDE, PHASE = range(2)


class Fields(NamedTuple):
    """The transform's matrices, the fields of the last evaluation, and work arrays."""

    outward: Array
    inward: Array
    """[wavelength, cosine or sine]"""
    places: Array
    """The x and the y of a quarter's samples."""
    pupil: Array
    image: Array
    """[wavelength, moment]"""
    wavefront: Array
    """The quarters of `AMPLITUDE` and `PHASE`, or of the gradient in them."""
    pupil_parts: Array
    image_parts: Array
    halfway: Array
    intensity: Array
    pupil_half: int
    image_half: int
    """The sides of a quarter, without its padding."""


def make_fields(sampling: Sampling, wavenumbers: Array, weights: Array, moments: int) -> Fields:
    pupil, image = sampling.pupil_size // 2, sampling.window_px * sampling.oversampling // 2
    periods = (sampling.period_px * sampling.oversampling / wavenumbers)[:, None, None]
    axis, count = np.arange(pupil) + 0.5, len(wavenumbers)
    angle = 2 * np.pi * np.outer(np.arange(image) + 0.5, axis) / periods
    matrices = np.array([np.cos(angle), np.sin(angle)]) * weights[:, None, None] ** 0.25
    matrices = (matrices / periods**0.5).swapaxes(0, 1)
    return Fields(
        outward=as_planes(matrices),
        inward=as_planes(matrices.swapaxes(2, 3)),
        places=as_planes(np.array(np.meshgrid(axis, axis))),
        pupil=planes(count, moments, 8, pupil, pupil),
        image=planes(count, moments, 8, image, image),
        wavefront=planes(2, 4, pupil, pupil),
        pupil_parts=planes(8, pupil, pupil),
        image_parts=planes(8, image, image),
        halfway=planes(pupil, image),
        intensity=planes(4, image, image),
        pupil_half=pupil,
        image_half=image,
    )


@kernel
def propagate(
    fields: Fields,
    amplitude: Array,
    phase: Array,
    share: float,
    first: bool,
    wavenumbers: Array,
    tilts: Array,
    intensity: Array,
) -> None:
    """`add_moment` for a wavefront on the pupil's grid. Overwrites `intensity` with the sum."""
    split(amplitude, fields.wavefront[AMPLITUDE])
    split(phase, fields.wavefront[PHASE])
    add_moment(fields, np.intp(0), share, first, wavenumbers, tilts)
    join(fields.intensity, intensity)


@kernel
def propagate_back(fields: Fields, weights: Array, wavenumbers: Array, gradients: Array) -> Array:
    """Overwrite `gradients` (2, n, n) with those of sum(weights x intensity) in the log amplitude
    and the phase. Returns the derivatives in the tilts."""
    by_tilts = np.zeros((len(wavenumbers), 2), np.float32)
    take_weights(fields, weights)
    return_moment(fields, np.intp(0), wavenumbers, by_tilts)
    for index in range(2):
        join(fields.wavefront[index], gradients[index])
    return by_tilts


@kernel
def add_moment(
    fields: Fields, moment: int, share: float, first: bool, wavenumbers: Array, tilts: Array
) -> None:
    """Add to `fields.intensity`, or overwrite it if `first`, with the sum over wavelengths of

        share |F[amplitude exp(i wavenumber (phase + tilt))]|^2

    for `fields.wavefront`. Each wavelength's tilt is the (x, y) of a slope through the centre, in
    radians a sample. The fields are kept under the index `moment`.
    """
    half, halfway, parts = fields.pupil_half, fields.halfway, fields.pupil_parts
    for line in range(len(wavenumbers)):
        inward, outward = fields.inward[line], fields.outward[line]
        pupil, image = fields.pupil[line, moment], fields.image[line, moment]
        _light(fields.wavefront, fields.places, share, wavenumbers[line], tilts[line], pupil)
        _fold(pupil, parts)
        for plane in range(8):
            product(parts[plane], inward[plane >> 1 & 1], half, halfway)
            product(outward[plane & 1], halfway, half, image[plane])
        _add_intensity(image, first and line == 0, fields.intensity)


@kernel
def take_weights(fields: Fields, weights: Array) -> None:
    """Overwrite `fields.intensity` with the parts of these weights, for `return_moment`."""
    split(weights, fields.intensity)
    mix(fields.intensity)


@kernel
def return_moment(fields: Fields, moment: int, wavenumbers: Array, by_tilts: Array) -> None:
    """Overwrite `fields.wavefront` with the gradient of sum(weights x intensity) in one moment's
    log amplitude and phase, and add that in the tilts to `by_tilts`."""
    half, halfway, parts = fields.image_half, fields.halfway, fields.image_parts
    returned, gradients = fields.pupil_parts, fields.wavefront
    gradients[:] = 0
    for line in range(len(wavenumbers)):
        inward, outward = fields.inward[line], fields.outward[line]
        _weigh(fields.intensity, fields.image[line, moment], parts)
        for plane in range(8):
            product(inward[plane & 1], parts[plane], half, halfway)
            product(halfway, outward[plane >> 1 & 1], half, returned[plane])
        pupil = fields.pupil[line, moment]
        _add_gradient(pupil, returned, fields.places, wavenumbers[line], gradients, by_tilts[line])


@kernel
def _light(
    wavefront: Array, places: Array, share: float, wavenumber: float, tilt: Array, field: Array
) -> None:
    """Overwrite `field` with that of a moment which has this share of the light."""
    step, turns_per_rad = places.size // 2, filled(wavenumber / (2 * np.pi))
    scale = filled(np.sqrt(share))
    for quarter in range(4):
        along_x = filled(-tilt[0] if quarter & 2 else tilt[0])
        along_y = filled(-tilt[1] if quarter & 1 else tilt[1])
        for i in range(0, step, LANES):
            at = quarter * step + i
            angle = load(wavefront, PHASE * 4 * step + at)
            angle += along_x * load(places, i) + along_y * load(places, step + i)
            # Taylor series of the half angle, within +-pi/2, then doubled.
            turns = angle * turns_per_rad
            a = (turns - rounded(turns)) * np.pi
            s = a * a
            sine = 1 / 120 + s * (-1 / 5040 + s * (1 / 362880 - s * (1 / 39916800)))
            sine = a * (1 + s * (-1 / 6 + s * sine))
            cosine = 1 / 24 + s * (-1 / 720 + s * (1 / 40320 - s * (1 / 3628800)))
            cosine = 1 + s * (-0.5 + s * cosine)
            amplitude, twice = scale * load(wavefront, AMPLITUDE * 4 * step + at), sine + sine
            store(field, at, amplitude * (1 - twice * sine))
            store(field, 4 * step + at, amplitude * twice * cosine)


@kernel
def _fold(field: Array, parts: Array) -> None:
    step = field.size // 8
    for start in (0, 4 * step):
        for i in range(start, start + step, LANES):
            store_four(parts, i, step, mixed(load_four(field, i, step)))


@kernel
def _add_intensity(field: Array, first: bool, intensity: Array) -> None:
    """Add |E|^2 to the quarters `intensity`, or overwrite them if `first`.

    In the quarter of signs sx, sy: E = even - i sx (odd in x) - i sy (odd in y) - sx sy odd.
    """
    step, zero = field.size // 8, filled(0)
    for i in range(0, step, LANES):
        real, imaginary = load_four(field, i, step), load_four(field, 4 * step + i, step)
        a, b, c, d = mixed((real[0], imaginary[1], imaginary[2], zero - real[3]))
        e, f, g, h = mixed((zero - imaginary[0], real[1], real[2], imaginary[3]))
        p, q, r, s = (zero, zero, zero, zero) if first else load_four(intensity, i, step)
        sums = p + a * a + e * e, q + b * b + f * f, r + c * c + g * g, s + d * d + h * h
        store_four(intensity, i, step, sums)


@kernel
def _weigh(weights: Array, field: Array, parts: Array) -> None:
    """Overwrite `parts` with those of the adjoint of weights x E: half the adjoint of |E|^2.

    `weights` are parts too. The factors of i pair a real part with its neighbours' imaginary ones.
    """
    step = field.size // 8
    for i in range(0, step, LANES):
        w, wy, wx, wxy = load_four(weights, i, step)
        for own, other, sign in (i, i + 4 * step, 1), (i + 4 * step, i, -1):
            even, odd = load(field, own), load(field, own + 3 * step)
            odd_y, odd_x = load(field, other + step), load(field, other + 2 * step)
            sx, sy = sign * wx, sign * wy
            store(parts, own, w * even + sx * odd_x + sy * odd_y - wxy * odd)
            store(parts, own + 3 * step, w * odd - sy * odd_x - sx * odd_y - wxy * even)
            store(parts, other + step, sy * even + wxy * odd_x + w * odd_y - sx * odd)
            store(parts, other + 2 * step, sx * even + w * odd_x + wxy * odd_y - sy * odd)


@kernel
def _add_gradient(
    field: Array,
    returned: Array,
    places: Array,
    wavenumber: float,
    gradients: Array,
    by_tilt: Array,
) -> None:
    """With c = 2 conj(field) returned, the derivatives are Re c and wavenumber Im c."""
    step, scale = field.size // 8, filled(2 * wavenumber)
    by_x = by_y = filled(0)
    for i in range(0, step, LANES):
        back = mixed(load_four(returned, i, step))
        back_imaginary = mixed(load_four(returned, 4 * step + i, step))
        for quarter in range(4):
            at = quarter * step + i
            real, imaginary = load(field, at), load(field, 4 * step + at)
            along = real * back[quarter] + imaginary * back_imaginary[quarter]
            cross = scale * (real * back_imaginary[quarter] - imaginary * back[quarter])
            _add(gradients, AMPLITUDE * 4 * step + at, 2 * along)
            _add(gradients, PHASE * 4 * step + at, cross)
            by_x += (1 - (quarter & 2)) * cross * load(places, i)
            by_y += (1 - 2 * (quarter & 1)) * cross * load(places, step + i)
    by_tilt[0] += total(by_x)
    by_tilt[1] += total(by_y)


@kernel
def _add(array: Array, index: int, vector: Any) -> None:
    store(array, index, load(array, index) + vector)

"""Frames from a 60 cm telescope with a camera alone, whose instrument is not quite as stated.

It shares no code with the product. All instruments with one seed look through the same air.
"""

import collections
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, ndimage

DIAMETER_M, OBSCURATION, R0_M, SCALE_MAS, SAMPLES = 0.6, 0.33, 0.1, 70.0, 72
SIZE, MARGIN, STEPS, EXPOSURE_S = 128, 8, 5, 2e-3
GAIN, NOISE, OFFSET, PHOTONS = 0.5, 1.2, 200, 3e5
WINDS = ((0.55, 6, 20), (0.25, 10, 80), (0.2, 20, 140))
"""Each layer's share of the turbulence, speed in m/s, and direction in degrees."""
X_M = (np.arange(SAMPLES) - (SAMPLES - 1) / 2) * DIAMETER_M / SAMPLES
PLACE = (X_M + 1j * X_M[:, None]) / (DIAMETER_M / 2)
Y, X = np.indices((SIZE, SIZE))


@dataclass(frozen=True)
class Oddities:
    """By default there are none. The user states none but the band's width."""

    bandwidth_nm: float = 20.0
    clips: bool = False
    """Three mirror clips, and a drawtube in the beam."""
    trefoil_rad: float = 0.0
    gaussian_beam: bool = False
    phase_plate: bool = False
    """A turning plate, whose spectrum is not Kolmogorov's, in place of the air."""
    leak: float = 0.0
    """The share of the light that is near 900 nm."""
    stretch: float = 1.0
    """A pixel's width over its height."""
    row_delay_s: float = 0.0
    flat: str = ""
    """One of "pixels", "fringes" and "dust"."""
    lag: float = 0.0
    gamma: float = 1.0
    is_stated: bool = False
    """Whether the user has a picture of the pupil."""

    def stated(self) -> dict[str, Any]:
        """The tables of the user's configuration."""
        camera = {"wavelength_nm": 600, "bandwidth_nm": self.bandwidth_nm, "read_noise_e": NOISE}
        camera |= {"pixel_scale_mas": SCALE_MAS, "gain_e_per_adu": GAIN}
        camera["offset_adu"] = 4095 * (OFFSET / 4095) ** (1 / self.gamma)
        telescope = {"diameter_m": DIAMETER_M, "obscuration": OBSCURATION}
        return {"telescope": telescope, "camera": camera}


def frames(
    odd: Oddities, companions: list[tuple[float, float, float]], seed: int
) -> Iterator[np.ndarray]:
    """Without end, in ADU. A companion is its dx and dy in pixels, and its share of the light."""
    rng, noise = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
    screens = _plate(rng) if odd.phase_plate else _air(rng)
    flat, held = _flat(odd.flat, np.random.default_rng([seed, 2])), None
    for light in _exposed(map(_imager(odd, companions), screens), odd.row_delay_s):
        electrons = noise.poisson(PHOTONS * light * flat)
        held = electrons if held is None else (1 - odd.lag) * electrons + odd.lag * held
        adu = ((held + noise.normal(0, NOISE, held.shape)) / GAIN + OFFSET).clip(0)
        yield np.rint(4095 * (adu / 4095) ** (1 / odd.gamma)).astype(np.uint16)


def _air(rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The phase at 600 nm, STEPS times an exposure: layers that blow and boil, and a slow tilt."""
    step_s, f = EXPOSURE_S / STEPS, fft.fftfreq(192, X_M[1] - X_M[0])
    power = 0.0229 * R0_M ** (-5 / 3) * (f**2 + f[:, None] ** 2 + 25**-2) ** (-11 / 6)
    power[0, 0] = 0
    spread = np.array([np.sqrt(share * power) * f[1] for share, *_ in WINDS], np.float32)
    winds = [speed * np.exp(1j * np.radians(angle)) for _, speed, angle in WINDS]
    turns = [step_s * (f * each.real + f[:, None] * each.imag) for each in winds]
    blow = np.exp(-2j * np.pi * np.array(turns)).astype(np.complex64)

    def draw() -> np.ndarray:
        pairs = rng.standard_normal((*spread.shape, 2), np.float32)
        return spread * pairs.view(np.complex64)[..., 0]

    waves, kept = draw(), float(np.exp(-EXPOSURE_S / 0.15))
    for frame in itertools.count():
        boil = ((kept - 1) * waves + (1 - kept**2) ** 0.5 * draw()) / STEPS
        for time_s in frame * EXPOSURE_S + step_s * np.arange(STEPS):
            boil = boil * blow
            waves = waves * blow + boil
            tilt = 2.5 * (PLACE.real * np.sin(37 * time_s) + PLACE.imag * np.cos(23 * time_s))
            yield fft.ifft2(waves.sum(0), norm="forward").real[:SAMPLES, :SAMPLES] + tilt


def _plate(rng: np.random.Generator) -> Iterator[np.ndarray]:
    """It has an outer scale near the beam's width, and no fine ripples. It moves by r0 / 6 in an
    exposure, and comes round in 628."""
    k = np.hypot(*np.meshgrid(*[fft.fftfreq(512)] * 2))
    spread = (k**2 + 60.0**-2) ** -0.8 * np.exp(-((7 * k) ** 2) / 2)
    plate = fft.ifft2(spread * (rng.normal(size=k.shape) + 1j * rng.normal(size=k.shape))).real
    r0 = round(R0_M / DIAMETER_M * SAMPLES)
    plate *= np.sqrt(6.88 / np.mean((plate[r0:] - plate[:-r0]) ** 2))
    spline = ndimage.spline_filter(plate)
    for step in itertools.count():
        at = (PLACE * SAMPLES / 2 + 200) * np.exp(0.01j * step / STEPS) + 256 + 256j
        yield ndimage.map_coordinates(spline, [at.imag, at.real], prefilter=False)


def aperture(odd: Oddities) -> np.ndarray:
    """The pupil's amplitude, with a norm of 1."""
    x = (np.arange(SAMPLES * 5) + 0.5) / (SAMPLES * 5) * 2 - 1
    at = x + 1j * x[:, None]
    clear = (abs(at) <= 1) & (abs(at) >= OBSCURATION)
    if odd.clips:
        clear &= ~((at.imag > 0.86) & (abs(at.real) < 0.2))
        for turned in at * np.exp(-1j * np.radians([15, 135, 255]))[:, None, None]:
            clear &= ~((turned.real > 0.94) & (abs(turned.imag) < 0.08))
    field = clear.reshape(SAMPLES, 5, SAMPLES, 5).mean((1, 3))
    field *= np.exp(-0.8 * odd.gaussian_beam * abs(PLACE) ** 2)
    return (field / np.linalg.norm(field)).astype(np.float32)


def _colours(centre_nm: float, width_nm: float, count: int, share: float) -> np.ndarray:
    """Rows of a wavelength and its share of the light."""
    nodes, weights = np.polynomial.legendre.leggauss(count if width_nm else 1)
    return np.transpose([centre_nm + nodes * width_nm / 2, share * weights / 2])


def _imager(
    odd: Oddities, companions: list[tuple[float, float, float]]
) -> Callable[[np.ndarray], np.ndarray]:
    """From a phase to the light at each pixel's centre, with a margin."""
    amplitude, static = aperture(odd), odd.trefoil_rad * np.sqrt(8) * (PLACE**3).real
    colours = [*_colours(600, odd.bandwidth_nm, 3, 1 - odd.leak)]
    colours += [*_colours(900, 150, 4, odd.leak)] * bool(odd.leak)
    sources = [(0.0, 0.0, 1 - sum(share for *_, share in companions)), *companions]
    pixels = np.arange(-MARGIN, SIZE + MARGIN) - SIZE // 2

    def lens(shift_px: float, stretch: float, nm: float, share: float = 1.0) -> np.ndarray:
        angles = (pixels * stretch - shift_px) * np.radians(SCALE_MAS / 3600e3) / (nm * 1e-9)
        cell = share * (X_M[1] - X_M[0]) * (angles[1] - angles[0])
        return (np.sqrt(cell) * np.exp(-2j * np.pi * np.outer(angles, X_M))).astype(np.complex64)

    lenses = {
        nm: [
            (lens(dy - 2.3, 1.0, nm, weight * share), lens(dx + 1.6, odd.stretch, nm).T)
            for dx, dy, share in sources
        ]
        for nm, weight in colours
    }

    def image(screen: np.ndarray) -> np.ndarray:
        light = np.zeros((len(pixels),) * 2, np.float32)
        for nm, pairs in lenses.items():
            phase = ((screen + static) * 600 / nm).astype(np.float32)
            field = amplitude * (np.cos(phase) + 1j * np.sin(phase))
            for along_y, along_x in pairs:
                light += abs(along_y @ field @ along_x) ** 2
        return light

    return image


def _exposed(instants: Iterator[np.ndarray], row_delay_s: float) -> Iterator[np.ndarray]:
    """Each pixel's share of a frame's light."""
    side = SIZE + 2 * MARGIN
    starts = np.arange(side) * row_delay_s / EXPOSURE_S * STEPS
    steps = np.arange(STEPS + int(np.ceil(starts[-1])))[:, None]
    overlap = (np.minimum(steps + 1, starts + STEPS) - np.maximum(steps, starts)).clip(0) / STEPS
    area = np.sinc(fft.fftfreq(side))[:, None] * np.sinc(fft.rfftfreq(side))
    recent = collections.deque(itertools.islice(instants, len(steps)), len(steps))
    while True:
        light = fft.irfft2(fft.rfft2(np.einsum("sy,syx->yx", overlap, np.array(recent))) * area)
        yield light[MARGIN:-MARGIN, MARGIN:-MARGIN].clip(0)
        recent.extend(itertools.islice(instants, STEPS))


def _flat(kind: str, rng: np.random.Generator) -> np.ndarray:
    if kind == "pixels":
        return 1 + 0.01 * rng.normal(size=X.shape)
    if kind == "fringes":
        return 1 + 0.06 * np.sin(2 * np.pi * (0.8 * X + 0.6 * Y) / 9 + X * Y / 900)
    flat = np.ones(X.shape)
    for x, y in rng.uniform(30, 98, (12 * (kind == "dust"), 2)):
        flat *= 1 - 0.2 * np.exp(-(((np.hypot(X - x, Y - y) - 2.5) / 1.5) ** 2))
    return flat

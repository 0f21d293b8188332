"""Speckle frames from a plain Fourier transform, and their classical result."""

import functools

import numpy as np

from rtspeckle.config.load import config_from_dict
from rtspeckle.interferometry.answer import interferometry_result
from rtspeckle.interferometry.correlations import Pixels, correlate
from rtspeckle.interferometry.lags import lag_grid
from rtspeckle.interferometry.sums import SpeckleSums

SIZE, RESOLUTION_PX, RADIUS_PX = 64, 2.5, 18
CONFIG = config_from_dict(
    {"telescope": {"diameter_m": 1.0}, "camera": {"wavelength_nm": 606, "pixel_scale_mas": 50}}
)
FY, FX = np.meshgrid(np.fft.fftfreq(SIZE), np.fft.fftfreq(SIZE), indexing="ij")


def config(camera=(), **detection):
    """With the frames' read noise, and maps that fit in them."""
    tables = CONFIG.model_dump(include={"telescope", "camera"})
    tables["camera"] |= {"read_noise_e": 2, **dict(camera)}
    return config_from_dict(tables | {"detection": {"radius_px": RADIUS_PX, **detection}})


@functools.cache
def star(seed, count=24):
    """The transforms of images with a sum of 1, at D/r0 of about 5."""
    rng, radius = np.random.default_rng(seed), np.hypot(FX, FY) * RESOLUTION_PX
    noise = rng.normal(size=(count, SIZE, SIZE))
    phase = np.fft.ifft2(noise * (radius**2 + 0.05**2) ** (-11 / 12)).real
    phase *= 0.62 / np.diff(phase).std()
    images = np.abs(np.fft.fft2((radius < 0.5) * np.exp(1j * phase))) ** 2
    images = np.fft.fftshift(images / images.sum(axis=(1, 2), keepdims=True), axes=(1, 2))
    return np.fft.fft2(images)


def frames(*companions, seed=1, photons=2e5, smear_px=0j, angles_deg=0.0, count=24, read_noise=2):
    turns = np.exp(1j * np.radians(np.broadcast_to(angles_deg, count)))[:, None, None]
    scene = 1 - sum(ratio for _, ratio in companions)
    for place, ratio in companions:
        at = place * turns
        scene = scene + ratio * np.exp(-2j * np.pi * (FX * at.real + FY * at.imag))
    scene = scene * np.sinc(FX * smear_px.real + FY * smear_px.imag)
    images, rng = np.fft.ifft2(star(seed, count) * scene).real.clip(0), np.random.default_rng(seed)
    return rng.poisson(photons * images) + rng.normal(0, read_noise, images.shape)


def sums_of(cube, known=None, clipped=None, angles_deg=0.0):
    grid, sums, none = lag_grid(RADIUS_PX, RESOLUTION_PX), SpeckleSums(), np.zeros(cube.shape, bool)
    known, clipped = ~none[0] if known is None else known, none if clipped is None else clipped
    for image, lost, angle in zip(
        cube, clipped, np.broadcast_to(angles_deg, len(cube)), strict=True
    ):
        pixels = Pixels(image * known, known, lost, none[0])
        sums.add(correlate(grid, pixels, np.array([SIZE / 2] * 2), float(angle)))
    return sums


def result_of(cube, **more):
    return interferometry_result(sums_of(cube, **more), CONFIG, RESOLUTION_PX)

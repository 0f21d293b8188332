"""A small bench, and frames for it from a direct float64 Fourier sum that shares no code with it.

A phase is a function of (x, y) in pupil diameters, and returns radians.
"""

import numpy as np

from rtspeckle.config.load import config_from_dict
from rtspeckle.frame.records import Prepared, Tracked
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Frame
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Alignment, Conditions, Learned
from rtspeckle.instrument.stated import Images, Instrument
from rtspeckle.optics.sampling import Sampling

SHAPE, STAR_PX = (70, 81), np.array([41.3, 33.6])
RESOLUTION_PX, OBSCURATION, R0_M = 2.6, 0.25, 0.3
SCALE_MAS = np.degrees(600e-9 / 1.2) * 3600e3 / RESOLUTION_PX
GAIN, OFFSET, READ_NOISE, PHOTONS = 2.3, 210.0, 3.1, 4e5
SAMPLING = Sampling(window_px=56, pupil_size=40, period_px=36 * RESOLUTION_PX)
GRID = np.meshgrid(*[(np.arange(40) - 19.5) / 36] * 2)
"""The x and the y of the model's pupil samples, in diameters."""
Y, X = np.indices(SHAPE)


def instrument_with(camera=(), images=None, **detection):
    stated = {"wavelength_nm": 600, "pixel_scale_mas": SCALE_MAS, "integrate_pixels": False}
    stated |= {"gain_e_per_adu": GAIN, "offset_adu": OFFSET, "read_noise_e": READ_NOISE}
    tables = {
        "telescope": {"diameter_m": 1.2, "obscuration": OBSCURATION},
        "camera": stated | dict(camera),
        "detection": {"radius_px": 14, **detection},
    }
    return Instrument(config_from_dict(tables), images or Images())


def bench_with(camera=(), images=None):
    instrument, static = instrument_with(camera, images), np.zeros((40, 40), np.float32)
    typical = Conditions(R0_M, PHOTONS, READ_NOISE**2)
    optics = instrument.stated_optics
    learned = Learned(SHAPE, SAMPLING, tuple(STAR_PX), static, optics, Alignment(), typical)
    return Bench(instrument, learned)


def workspace_for(bench):
    return Workspace(SAMPLING, bench.instrument.band)


def ripples(seed, rms_rad=1.5):
    """A random phase of 1 to 4 cycles across the pupil, stronger at the low frequencies."""
    rng = np.random.default_rng(seed)
    cycles = rng.uniform(1, 4, 24) * np.exp(2j * np.pi * rng.random(24))
    heights, starts = np.abs(cycles) ** -1.3, 2 * np.pi * rng.random(24)
    heights *= rms_rad * np.sqrt(2) / np.linalg.norm(heights)

    def phase(x, y):
        turns = x[..., None] * cycles.real + y[..., None] * cycles.imag
        return np.cos(2 * np.pi * turns + starts) @ heights

    return phase


def image_of(phase, star_px=STAR_PX, resolution_px=RESOLUTION_PX, obscuration=OBSCURATION):
    """Each pixel's share of the light of a star at this (x, y)."""
    samples = 128
    axis = (np.arange(samples) - (samples - 1) / 2) / samples
    x, y = np.meshgrid(axis, axis)
    radius = np.hypot(x, y)
    aperture = np.clip(np.minimum(0.5 - radius, radius - obscuration / 2) * samples + 0.5, 0, 1)
    along_x, along_y = (
        np.exp(-2j * np.pi * np.outer(np.arange(side) - at, axis) / resolution_px)
        for side, at in zip(SHAPE[::-1], star_px, strict=True)
    )
    field = along_y @ (aperture * np.exp(1j * phase(x, y))) @ along_x.T
    return np.abs(field) ** 2 / (np.sum(aperture**2) * (samples * resolution_px) ** 2)


def gaussian(centre_px, sigma_px):
    """A round halo whose sum is 1."""
    squares = (X - centre_px[0]) ** 2 + (Y - centre_px[1]) ** 2
    return np.exp(-squares / (2 * sigma_px**2)) / (2 * np.pi * sigma_px**2)


def read_out(electrons, seed=None, gain=GAIN):
    """The frame in ADU. With a seed it has photon noise and read noise."""
    if seed is not None:
        rng = np.random.default_rng(seed)
        electrons = rng.poisson(electrons) + rng.normal(0, READ_NOISE, electrons.shape)
    return (electrons / gain + OFFSET).astype(np.float32)


def prepared_with(raw, phase, angle_deg=0.0):
    """The frame with `phase` as its prediction, and with the star expected at `STAR_PX`."""
    start = Tracked(phase(*GRID).astype(np.float32), STAR_PX, R0_M)
    return Prepared(Frame(0, raw, angle_deg=angle_deg), None, start)

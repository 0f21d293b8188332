"""Sensor images of known wavefronts, made without the package's own models."""

from dataclasses import dataclass

import numpy as np

from rtspeckle.config.instrument import Sensor, Telescope
from rtspeckle.sensor.wavefront import WavefrontSensor

MAS = np.pi / 180 / 3600e3
WAVELENGTH_NM = 650.0
DIAMETER_M = 1.3
OFFSET_ADU = 90.0


@dataclass(frozen=True)
class Bench:
    """Gaussian spots, moved by the wavefront's gradient at each lenslet's lit centre."""

    pitch: float = 9.3
    hexagonal: bool = False
    angle_deg: float = 0.0
    rotation_deg: float = 0.0
    mirror: bool = False
    shape: tuple = (150, 161)
    centre: tuple = (83.2, 71.7)
    diameter_px: float = 104.0
    obscuration: float = 0.0
    spot_sigma: float = 1.1
    counts: float = 4000.0
    pixel_scale_mas: float = 520.0

    def lenslets(self):
        """Centres and lit centres as x + iy, and the lit shares."""
        second = np.exp(1j * np.pi / 3) if self.hexagonal else 1j
        turn = self.pitch * np.exp(1j * np.radians(self.angle_deg))
        i, j = np.mgrid[-16:17, -16:17].reshape(2, -1)
        sites = turn * (i + 0.31 + (j - 0.17) * second)
        sites = sites[abs(sites) < self.diameter_px / 2 + self.pitch]
        u, v = np.mgrid[-0.45:0.5:0.1, -0.45:0.5:0.1].reshape(2, -1)
        points = sites[:, None] + turn * (u + 1j * v * second.imag)
        radius = abs(points) / (self.diameter_px / 2)
        light = (radius <= 1) & (radius >= self.obscuration)
        keep = light.any(1)
        middles = (points * light).sum(1)[keep] / light.sum(1)[keep]
        return sites[keep] + complex(*self.centre), middles, light.mean(1)[keep]

    def image(self, phase=None, dark=None, seed=None):
        """`phase(x, y)` is in radians, of metres in the camera's axes; `dark` picks lost spots."""
        sites, middles, lit = self.lenslets()
        if phase is not None:
            turn = np.exp(1j * np.radians(self.rotation_deg))
            hand = np.conj if self.mirror else np.positive
            at = hand(middles / turn) * DIAMETER_M / self.diameter_px
            x, y, step = at.real, at.imag, 1e-4
            slope = phase(x + step, y) - phase(x - step, y)
            slope = (slope + 1j * (phase(x, y + step) - phase(x, y - step))) / (2 * step)
            tilt = slope * WAVELENGTH_NM * 1e-9 / (2 * np.pi)
            sites = sites + hand(tilt) * turn / (self.pixel_scale_mas * MAS)
        if dark is not None:
            lit = lit * ~dark(middles)
        rows, columns = (
            np.exp(-((np.arange(side) - at[:, None]) ** 2) / (2 * self.spot_sigma**2))
            for side, at in zip(self.shape, (sites.imag, sites.real), strict=True)
        )
        light = (rows.T * lit) @ columns * self.counts / (2 * np.pi * self.spot_sigma**2)
        if seed is not None:
            rng = np.random.default_rng(seed)
            light = rng.poisson(light) + rng.normal(0, 1.5, light.shape)
        return light + OFFSET_ADU

    def sensor(self, reference=None, design_matrix=None, dark_adu=None, centre=None, **changes):
        settings = {
            "pixel_scale_mas": self.pixel_scale_mas,
            "pupil_diameter_px": self.diameter_px,
            "rotation_deg": self.rotation_deg,
            "mirror": self.mirror,
            "offset_adu": OFFSET_ADU,
            "read_noise_e": 1.5,
        }
        return WavefrontSensor(
            self.image() if reference is None else reference,
            Sensor(**settings | changes),
            Telescope(diameter_m=DIAMETER_M, obscuration=self.obscuration),
            WAVELENGTH_NM,
            dark_adu,
            design_matrix,
            centre,
        )


def warped(x, y):
    """A wavefront with no symmetry, of 4 radians rms."""
    return 9 * x - 5 * y + 11 * x * y + 8 * x**2 + 14 * x**2 * y - 9 * x**3


def error_rad(sensor, image, phase, obscuration=0.0):
    """The rms over the pupil of the measured minus the true phase, without piston."""
    axis = (np.arange(sensor.size) - (sensor.size - 1) / 2) * sensor.spacing_m
    x, y = np.meshgrid(axis, axis)
    radius = np.hypot(x, y) / (DIAMETER_M / 2)
    difference = sensor.measure(image).phase_rad - phase(x, y)
    return difference[(radius <= 1) & (radius >= obscuration)].std()

#!/usr/bin/env python3
# /// script
# requires-python = ">=3.11"
# dependencies = ["hcipy==0.7.1", "astropy"]
# ///
"""Write a bench recording whose optics come from HCIPy, not from rtspeckle's own model.

    python tools/recorders/record_with_hcipy.py lab OUT --set frames=50 --set photons=1e6

OUT gets science.fits, wfs.fits, the calibration frames, instrument.toml (what a user would know
about the bench) and truth.json (what a user would not). The pupil is sampled 2.4 times finer than
the reference model's, pixels integrate over their area, and the sensor is a Fresnel-propagated
lenslet array, so no model on an 85-pixel pupil fits these frames exactly.
"""

import argparse
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hcipy
import numpy as np
from astropy.io import fits
from scipy import fft

MAS = np.pi / 180 / 3600e3
LENSLETS = 26
LENSLET_PX = 8
MARGIN_PX = 32
OFFSET_ADU = 100


@dataclasses.dataclass(frozen=True)
class Bench:
    diameter_m: float = 2.0
    obscuration: float = 0.0
    spiders: int = 0
    spider_width_m: float = 0.0
    spider_angle_deg: float = 0.0
    r0_m: float = 0.15  # at wavelength_nm
    wind_m_s: float = 0.0  # 0: independent screens
    frame_rate_hz: float = 100.0
    wavelength_nm: float = 600.0
    bandwidth_nm: float = 0.0
    size_px: int = 256
    pixel_scale_mas: float = 20.6265
    photons: float = 1e7
    gain_e_per_adu: float = 1.0
    read_noise_e: float = 1.0
    flat_rms: float = 0.0
    hot_pixels: int = 0
    star_offset_px: tuple = (0.0, 0.0)  # (x, y) from the centre pixel; not in instrument.toml
    static_phase_rad: float = 0.0  # rms, science path only; not in instrument.toml
    blur_px: float = 0.0  # Gaussian sigma of charge diffusion; not in instrument.toml
    scale_error: float = 0.0  # instrument.toml states the pixel scale wrong by this fraction
    sky_turn_deg: float = 0.0  # the sky turns by this over the recording, from +x towards +y
    wfs_photons: float = 1e6
    wfs_quarter_turns: int = 0
    companions: tuple = ()  # (dx_px, dy_px, flux ratio) each, at sky angle 0
    frames: int = 200


LAB: dict[str, Any] = dict(
    obscuration=0.25, spiders=4, spider_width_m=0.03, spider_angle_deg=20.0, wind_m_s=10.0,
    pixel_scale_mas=22.0, gain_e_per_adu=0.8, read_noise_e=1.6, flat_rms=0.01, hot_pixels=30,
    star_offset_px=(3.4, -2.2), static_phase_rad=0.5, wfs_quarter_turns=1,
)  # fmt: skip
SCENARIOS = {
    "null": Bench(frames=600),
    "companion": Bench(companions=((9, -4, 1.5e-4), (-13, 17, 9e-5))),
    "bright": Bench(companions=((12, 7, 1e-2),), frames=50),
    "rotating": Bench(sky_turn_deg=60.0, companions=((16, 5, 1.2e-4),)),
    "lab": Bench(**LAB, companions=((-7, -11, 2e-4),)),
    "rough": Bench(**LAB, blur_px=0.3, scale_error=0.01, companions=((-7, -11, 2.5e-4),)),
    "band10": Bench(bandwidth_nm=60.0, companions=((9, -4, 4e-4),), frames=100),
    "band33": Bench(bandwidth_nm=200.0, companions=((9, -4, 1.3e-3),), frames=50),
}


def make_aperture(bench: Bench, grid: hcipy.Grid) -> hcipy.Field:
    shapes = [hcipy.make_circular_aperture(bench.diameter_m)]
    if bench.obscuration:
        hole = hcipy.make_circular_aperture(bench.diameter_m * bench.obscuration)
        shapes.append(hcipy.make_inverted_aperture(hole))
    for index in range(bench.spiders):
        angle = np.radians(bench.spider_angle_deg + 360 * index / bench.spiders)
        tip = bench.diameter_m * np.array([np.cos(angle), np.sin(angle)])
        shapes.append(hcipy.make_spider((0, 0), tip, bench.spider_width_m))
    return hcipy.evaluate_supersampled(
        lambda g: hcipy.Field(np.prod([shape(g) for shape in shapes], axis=0), g), grid, 4
    )


def phase_screens(bench: Bench, grid: hcipy.Grid, seed: int) -> Iterator[hcipy.Field]:
    """Von Karman phase (outer scale 25 m) in radians at the central wavelength."""
    wavelength = bench.wavelength_nm * 1e-9
    strength = hcipy.Cn_squared_from_fried_parameter(bench.r0_m, wavelength)
    if bench.wind_m_s:
        # Whole samples along x: an interpolated shift would smooth the finest structure.
        step = grid.delta[0] * max(1, round(bench.wind_m_s / bench.frame_rate_hz / grid.delta[0]))
        layer = hcipy.InfiniteAtmosphericLayer(
            grid, strength, 25, [step, 0], use_interpolation=False, seed=seed
        )
        while True:
            layer.evolve_until(layer.t + 1)
            yield layer.phase_for(wavelength)
    layer = hcipy.FiniteAtmosphericLayer(grid, strength, 25, oversampling=16, seed=seed)
    while True:
        layer.reset(make_independent_realization=True)
        yield layer.phase_for(wavelength)


def static_phase(bench: Bench, aperture: hcipy.Field, rng: np.random.Generator) -> hcipy.Field:
    modes = hcipy.make_zernike_basis(25, bench.diameter_m, aperture.grid, 4, radial_cutoff=False)
    phase = modes.linear_combination(rng.normal(size=25) / np.arange(4, 29))
    return phase * bench.static_phase_rad / phase[aperture > 0.5].std()


class ScienceCamera:
    """Expected photons per pixel, from HCIPy's Fraunhofer propagator."""

    def __init__(self, bench: Bench, aperture: hcipy.Field) -> None:
        self.bench, self.aperture = bench, aperture
        size = bench.size_px + 2 * MARGIN_PX
        scale = bench.pixel_scale_mas * MAS
        zero = (-(size // 2) - np.array(bench.star_offset_px)) * scale
        focal = hcipy.CartesianGrid(hcipy.RegularCoords([scale] * 2, [size] * 2, zero))
        count = 1 + round(96 * bench.bandwidth_nm / bench.wavelength_nm)
        nodes, weights = np.polynomial.legendre.leggauss(count)
        self.band = [
            (bench.wavelength_nm + node * bench.bandwidth_nm / 2, weight / 2,
             hcipy.FraunhoferPropagator(aperture.grid, focal))
            for node, weight in zip(nodes, weights, strict=True)
        ]  # fmt: skip
        self.v, self.u = v, u = fft.fftfreq(size)[:, None], fft.rfftfreq(size)
        diffusion = np.exp(-2 * (np.pi * bench.blur_px) ** 2 * (u**2 + v**2))
        self.pixel_response = np.sinc(u) * np.sinc(v) * diffusion

    def sky(self, angle_deg: float) -> np.ndarray | float:
        """Fourier transform of the star and its companions."""
        spectrum = 1.0
        for dx, dy, ratio in self.bench.companions:
            at = complex(dx, dy) * np.exp(1j * np.radians(angle_deg))
            spectrum += ratio * (np.exp(-2j * np.pi * (self.u * at.real + self.v * at.imag)) - 1)
        return spectrum

    def __call__(self, phase: hcipy.Field, angle_deg: float) -> np.ndarray:
        image: Any = 0
        for wavelength_nm, weight, propagate in self.band:
            field = self.aperture * np.exp(1j * phase * (self.bench.wavelength_nm / wavelength_nm))
            wavefront = hcipy.Wavefront(field, wavelength_nm * 1e-9)
            wavefront.total_power = weight * self.bench.photons
            image = image + np.asarray(propagate(wavefront).power.shaped)
        image = fft.irfft2(
            fft.rfft2(image) * self.sky(angle_deg) * self.pixel_response, image.shape
        )
        return image[MARGIN_PX:-MARGIN_PX, MARGIN_PX:-MARGIN_PX].clip(0)


class SensorCamera:
    """Expected photons per pixel behind a square lenslet array; spots are 2 pixels wide."""

    def __init__(self, bench: Bench, aperture: hcipy.Field) -> None:
        self.bench, self.aperture = bench, aperture
        beam_m = 5e-3
        self.shrink = hcipy.Magnifier(beam_m / bench.diameter_m)
        grid = aperture.grid.scaled(beam_m / bench.diameter_m)
        pitch = beam_m / LENSLETS
        focal_length = 2 * pitch * grid.delta[0] / (bench.wavelength_nm * 1e-9)
        centres = hcipy.make_pupil_grid(LENSLETS + 2, pitch * (LENSLETS + 2))
        self.optics = hcipy.ShackHartmannWavefrontSensorOptics(
            grid, hcipy.MicroLensArray(grid, centres, focal_length)
        )
        self.pixel_scale_mas = bench.wavelength_nm * 1e-9 * LENSLETS / bench.diameter_m / 2 / MAS

    def __call__(self, phase: hcipy.Field) -> np.ndarray:
        field = self.aperture * np.exp(1j * phase)
        wavefront = hcipy.Wavefront(field, self.bench.wavelength_nm * 1e-9)
        wavefront.total_power = self.bench.wfs_photons
        spots = np.asarray(self.optics(self.shrink(wavefront)).power.shaped)
        # np.rot90 with k = -1 carries +x (columns) onto +y (rows).
        return np.rot90(spots, -self.bench.wfs_quarter_turns)


def read_out(
    photons: np.ndarray, gain: float, noise: float, rng: np.random.Generator
) -> np.ndarray:
    electrons = rng.poisson(photons) + noise * rng.normal(size=photons.shape)
    return np.rint(electrons / gain + OFFSET_ADU).clip(0, 65535).astype(np.uint16)


def instrument_toml(bench: Bench, sensor: SensorCamera) -> str:
    calibration = 'flat = "flat.fits"\n' if bench.flat_rms else ""
    calibration += 'dark = "dark.fits"\n' if bench.hot_pixels else f"offset_adu = {OFFSET_ADU}\n"
    return f"""\
[telescope]
diameter_m = {bench.diameter_m}
obscuration = {bench.obscuration}
spiders = {bench.spiders}
spider_width_m = {bench.spider_width_m}
spider_angle_deg = {bench.spider_angle_deg}

[camera]
wavelength_nm = {bench.wavelength_nm}
bandwidth_nm = {bench.bandwidth_nm}
pixel_scale_mas = {bench.pixel_scale_mas * (1 + bench.scale_error):.4f}
gain_e_per_adu = {bench.gain_e_per_adu}
read_noise_e = {bench.read_noise_e}
{calibration}
[wfs]
reference = "wfs_reference.fits"
pixel_scale_mas = {sensor.pixel_scale_mas:.3f}
pupil_diameter_px = {LENSLETS * LENSLET_PX}
rotation_deg = {90 * bench.wfs_quarter_turns}
offset_adu = {OFFSET_ADU}
gain_e_per_adu = 1.0
read_noise_e = 1.0
"""


def record(bench: Bench, out: Path, seed: int) -> None:
    rng = np.random.default_rng(seed)
    samples = (LENSLETS + 2) * LENSLET_PX
    grid = hcipy.make_pupil_grid(samples, bench.diameter_m * (LENSLETS + 2) / LENSLETS)
    aperture = make_aperture(bench, grid)
    camera, sensor = ScienceCamera(bench, aperture), SensorCamera(bench, aperture)
    static = static_phase(bench, aperture, rng)
    shape = (bench.size_px, bench.size_px)
    flat = 1 + bench.flat_rms * rng.normal(size=shape)
    hot = np.zeros(shape)
    hot.flat[rng.choice(hot.size, bench.hot_pixels)] = rng.uniform(200, 3000, bench.hot_pixels)

    science, spots = [], []
    angles = np.linspace(0, bench.sky_turn_deg, bench.frames)
    for angle, phase in zip(angles, phase_screens(bench, grid, seed), strict=False):
        photons = camera(phase + static, angle) * flat + hot
        science.append(read_out(photons, bench.gain_e_per_adu, bench.read_noise_e, rng))
        spots.append(read_out(sensor(phase), 1.0, 1.0, rng))

    out.mkdir(parents=True, exist_ok=True)
    images = {
        "science": np.array(science),
        "wfs": np.array(spots),
        "wfs_reference": np.float32(sensor(grid.zeros()) + OFFSET_ADU),
    }
    if bench.flat_rms:
        images["flat"] = np.float32(flat)
    if bench.hot_pixels:
        images["dark"] = np.float32(hot / bench.gain_e_per_adu + OFFSET_ADU)
    for name, data in images.items():
        fits.writeto(out / f"{name}.fits", data, overwrite=True)
    (out / "instrument.toml").write_text(instrument_toml(bench, sensor))
    if bench.sky_turn_deg:
        np.savetxt(out / "angles.txt", angles, fmt="%.4f")
    truth = {"seed": seed, **dataclasses.asdict(bench)}
    (out / "truth.json").write_text(json.dumps(truth, indent=1))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scenario", choices=SCENARIOS)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--set", action="append", default=[], metavar="FIELD=JSON", help="override a Bench field"
    )
    args = parser.parse_args()
    changes = {key: json.loads(value) for key, value in (item.split("=", 1) for item in args.set)}
    record(dataclasses.replace(SCENARIOS[args.scenario], **changes), args.out, args.seed)


if __name__ == "__main__":
    main()

"""A fitted phase against the true one. Piston and whole turns are left out; tilt is not."""

import numpy as np
from scipy import fft, ndimage

from bench_sim import Bench as Simulator
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench


def rms_difference(phase: Array, truth: Array, weights: Array) -> float:
    """`weights` is each sample's light."""
    return float(np.sqrt(np.average(_wrapped(phase - truth, weights) ** 2, weights=weights)))


def true_phase(bench: Simulator, index: int, model: Bench) -> Array:
    """The simulator's phase on the pupil grid of a model with the true pixel scale."""
    size = model.learned.sampling.pupil_size
    x_m = (np.arange(size) - (size - 1) / 2) * model.spacing_m
    nodes = (x_m - bench.x_m[0]) / (bench.x_m[1] - bench.x_m[0])
    return _resampled(bench.phase_rad(index), nodes).astype(np.float32)


def difference_from_bench(
    bench: Simulator, index: int, model: Bench, phase: Array, origin_px: Array
) -> Array:
    """On the simulator's finer grid, for the phase of the window that starts at `origin_px`."""
    sampling, scale = model.learned.sampling, model.learned.optics.pixel_scale_mas
    phase = phase - model.tilt(np.array(bench.star_px) - origin_px - (sampling.window_px - 1) / 2)
    spacing_m = model.spacing_m * bench.config.camera.pixel_scale_mas / scale
    fitted = _resampled(phase, bench.x_m / spacing_m + (sampling.pupil_size - 1) / 2)
    return _wrapped(fitted - bench.phase_rad(index), bench.aperture**2)


def rms_below(bench: Simulator, difference: Array, cycles: float) -> float:
    """The rms over the pupil, of the ripples with up to `cycles` across it along each axis."""
    diameter_m = bench.config.telescope.diameter_m
    kept = np.abs(fft.fftfreq(len(bench.x_m), bench.x_m[1] - bench.x_m[0])) * diameter_m <= cycles
    power = np.abs(fft.fft2(difference * bench.aperture, norm="ortho")) ** 2
    return float(np.sqrt(power[kept][:, kept].sum() / np.sum(bench.aperture**2)))


def _wrapped(difference: Array, weights: Array) -> Array:
    field = np.exp(1j * difference)
    return np.angle(field * np.conj(np.sum(field * weights)))


def _resampled(phase: Array, nodes: Array) -> Array:
    grid = np.meshgrid(nodes, nodes, indexing="ij")
    return ndimage.map_coordinates(phase, grid, order=5, mode="nearest")

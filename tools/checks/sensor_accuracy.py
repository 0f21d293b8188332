"""Hold the wavefront sensor against HCIPy's true phase, and time it. Needs hcipy.

python -m tools.checks.sensor_accuracy
"""

import time
from collections.abc import Callable
from functools import partial
from itertools import islice

import hcipy
import numpy as np
import pyfftw
from scipy import ndimage
from threadpoolctl import threadpool_limits

from rtspeckle.config.instrument import Sensor, Telescope
from rtspeckle.sensor.wavefront import WavefrontSensor
from tools.recorders import record_with_hcipy as recorder

FRAMES = 32
CASES = [(0.08, 1e6), (0.15, 1e6), (0.25, 1e6), (0.15, 1e5), (0.15, 3e4)]
"""r0 in metres, and photons on the sensor."""


def cpu_seconds(work: Callable[[], object]) -> float:
    """The best of several batches."""
    batches = []
    for _ in range(10):
        start = time.process_time()
        for _ in range(50):
            work()
        batches.append((time.process_time() - start) / 50)
    return min(batches)


def main() -> None:
    bench, across = recorder.Bench(), recorder.LENSLETS * recorder.LENSLET_PX
    side = across + 2 * recorder.LENSLET_PX
    grid = hcipy.make_pupil_grid(side, bench.diameter_m * side / across)
    aperture = recorder.make_aperture(bench, grid)
    camera, inside = recorder.SensorCamera(bench, aperture), aperture > 0.5
    keys = Sensor(
        pixel_scale_mas=camera.pixel_scale_mas,
        pupil_diameter_px=across,
        offset_adu=recorder.OFFSET_ADU,
        gain_e_per_adu=1.0,
        read_noise_e=1.0,
    )
    reference = camera(grid.zeros()) + recorder.OFFSET_ADU
    telescope = Telescope.model_validate({"diameter_m": bench.diameter_m})
    sensor = WavefrontSensor(reference, keys, telescope, bench.wavelength_nm)
    nodes = np.array([grid.y[inside], grid.x[inside]]) / sensor.spacing_m + (sensor.size - 1) / 2
    screens = [screen.copy() for screen in islice(recorder.phase_screens(bench, grid, 21), FRAMES)]
    rng = np.random.default_rng(21)

    print("| r0, cm | Photons | Phase error, rad rms | Measured r0, cm |\n|---|---|---|---|")
    for r0_m, photons in CASES:
        variances, estimates = [], []
        for screen in screens:
            phase = screen * (bench.r0_m / r0_m) ** (5 / 6)
            image = recorder.read_out(camera(phase) * photons / bench.wfs_photons, 1.0, 1.0, rng)
            measured = sensor.measure(image)
            error = ndimage.map_coordinates(measured.phase_rad, nodes) - np.asarray(phase)[inside]
            variances.append(error.var())
            estimates.append(100 * measured.r0_m)
        rms, mean, scatter = np.sqrt(np.mean(variances)), np.mean(estimates), np.std(estimates)
        print(f"| {100 * r0_m:g} | {photons:,.0f} | {rms:.2f} | {mean:.1f} +- {scatter:.1f} |")

    image = recorder.read_out(camera(screens[0]), 1.0, 1.0, rng)
    source, target = (pyfftw.zeros_aligned((256, 256), np.complex64) for _ in range(2))
    transform = cpu_seconds(pyfftw.FFTW(source, target, (0, 1)).execute)
    frame = cpu_seconds(partial(sensor.measure, image))
    print(f"\nA frame: {1e3 * frame:.2f} ms, or {frame / transform:.1f} transforms of 256 x 256")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""Time the cost and gradient of a problem from gradient.py with JAX and with dLux.

    python tools/benchmarks/rivals.py PROBLEM.npz ANSWERS.npz

It writes the answers, says its versions, and then times one batch for each name on standard input.
It needs jax and dLux, and not rtspeckle, so it can run in an environment of its own.
"""

import functools
import os
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

if hasattr(os, "sched_setaffinity"):  # XLA sizes its pool of threads by the cores it may use.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import dLux
import jax
import jax.numpy as jnp
import numpy as np

Imager = Callable[[Any], Any]
BATCH = 10
WAVELENGTH_M = 1e-6
ARCSEC_PER_RAD = 180 * 3600 / np.pi


def by_fft(aperture: Any, period: int, window: int, pruned: bool) -> Imager:
    """A ramp on the pupil centres the star in the transform's first `window` rows and columns."""
    ramp = np.exp(1j * np.pi * (window - 1) * np.arange(len(aperture)) / period)
    pupil = jnp.asarray(aperture * np.outer(ramp, ramp) / period, jnp.complex64)

    def image(phase: Any) -> Any:
        field = pupil * jax.lax.complex(jnp.cos(phase), jnp.sin(phase))
        if pruned:
            field = jnp.fft.fft(jnp.fft.fft(field, period, 0)[:window], period, 1)[:, :window]
        else:
            field = jnp.fft.fft2(field, (period, period))[:window, :window]
        return field.real**2 + field.imag**2

    return image


def in_band(aperture: Any, period: int, periods: list[int], window: int, pruned: bool) -> Imager:
    """A wavelength is to the central one as its period is to `period`."""
    lines = [(period / each, by_fft(aperture, each, window, pruned)) for each in periods]
    return lambda phase: sum(image(ratio * phase) for ratio, image in lines) / len(lines)


def by_dlux(aperture: Any, period: int, periods: list[int], window: int) -> Imager:
    size = len(aperture)
    scale_arcsec = WAVELENGTH_M * size / period * ARCSEC_PER_RAD  # The grid is 1 m wide.
    layer = dLux.layers.Optic(jnp.asarray(aperture), opd=jnp.zeros((size, size)), normalise=True)
    optics = dLux.AngularOpticalSystem(size, 1.0, [("pupil", layer)], window, scale_arcsec)
    wavelengths_m = jnp.asarray(periods) / period * WAVELENGTH_M

    def image(phase: Any) -> Any:
        delayed = optics.set("pupil.opd", phase * (WAVELENGTH_M / (2 * np.pi)))
        if len(periods) == 1:
            return delayed.propagate_mono(WAVELENGTH_M)
        return delayed.propagate(wavelengths_m)

    return image


def poisson_cost(imager: Imager, phase: Any, flux: Any, background: Any, pixels: Any) -> Any:
    """The formula of rtspeckle.retrieval.likelihood.poisson_cost."""
    electrons, variance, valid = pixels
    mu = jnp.maximum(flux * imager(phase) + background + variance, 0.02)
    d = jnp.maximum(electrons + variance, 0)
    z = (mu - d) / (mu + d)
    s = z * z
    return jnp.sum(valid * z * (mu - d - d * s * (2 / 3 + s * (2 / 5 + s * (2 / 7)))))


def compiled(imager: Imager, problem: Any) -> Callable[[], Any]:
    """With all inputs already on the device."""
    both = jax.jit(jax.value_and_grad(functools.partial(poisson_cost, imager), (0, 1, 2)))
    names = ("phase", "flux", "background", "pixels")
    inputs = [jnp.asarray(problem[name], jnp.float32) for name in names]
    return lambda: jax.block_until_ready(both(*inputs))


def main() -> None:
    problem = dict(np.load(sys.argv[1]))
    periods, window = problem["periods"].tolist(), problem["pixels"].shape[-1]
    grids = problem["aperture"], int(problem["period"]), periods, window
    imagers = {
        "jax": in_band(*grids, pruned=False),
        "jax_pruned": in_band(*grids, pruned=True),
        "dlux": by_dlux(*grids),
    }
    calls, answers = {name: compiled(each, problem) for name, each in imagers.items()}, {}
    for name, call in calls.items():
        answers[f"{name}.cost"], (answers[f"{name}.gradient"], *_) = call()
    np.savez(sys.argv[2], **answers)
    print(f"JAX {version('jax')}, dLux {version('dLux')}", flush=True)
    for line in sys.stdin:
        call = calls[line.strip()]
        call()
        started = time.process_time()
        for _ in range(BATCH):
            call()
        print((time.process_time() - started) / BATCH, flush=True)


if __name__ == "__main__":
    main()

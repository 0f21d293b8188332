"""Frames that are not in the order of time are noticed, and no others."""

import numpy as np
import pytest
from scipy import ndimage

from rtspeckle.sources.time_order import OUT_OF_ORDER
from tests.sources.test_recording import T0, replay
from tests.sources.writers import ser_bytes

PUPIL = np.hypot(*(np.indices((64, 64)) - 32)) < 13


def speckles(memory=0.0, phase_rad=2.5, photons=1e5, seed=1, count=64):
    """`memory` is the correlation of consecutive screens."""
    random = np.random.default_rng(seed)
    screens = ndimage.gaussian_filter(random.normal(size=(count, 64, 64)), (0, 2, 2))
    for index in range(1, count):
        screens[index] = memory * screens[index - 1] + np.sqrt(1 - memory**2) * screens[index]
    phase = screens / screens.std() * np.reshape(phase_rad, (-1, 1, 1))
    light = np.abs(np.fft.fftshift(np.fft.fft2(PUPIL * np.exp(1j * phase)), (1, 2))) ** 2
    light *= np.reshape(photons, (-1, 1, 1)) / light.sum(axis=(1, 2), keepdims=True)
    return np.uint16(random.poisson(light) + random.normal(100, 2, light.shape))


def evidence(folder, cube, times_s=None):
    (path := folder / "a.ser").write_bytes(ser_bytes(cube, times_s=times_s))
    warnings = replay(path)[1].warnings
    return " ".join(text for text in warnings if text.startswith(OUT_OF_ORDER))


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "air",
    [
        {},
        {"memory": 0.95},
        {"memory": 0.9995, "count": 24},
        {"photons": 300},
        {"photons": np.geomspace(1e6, 1e4, 64)},
        {"phase_rad": np.linspace(1.5, 4, 64)},
        {"phase_rad": np.linspace(0.3, 1, 64)},
    ],
)
def test_a_recording_in_order_gives_no_warning(tmp_path, air, seed):
    assert evidence(tmp_path, speckles(**air, seed=seed)) == ""


@pytest.mark.parametrize(("sign", "way"), [(-1, "falls"), (1, "rises")])
@pytest.mark.parametrize("power", [2, 30])
def test_frames_that_were_ranked_are_noticed(tmp_path, sign, way, power):
    cube = speckles(count=150)
    ranked = cube[np.argsort(sign * ((cube - 100.0) ** power).sum(axis=(1, 2)))]
    assert f"sharpness only {way}" in evidence(tmp_path, ranked)


def test_frames_that_were_shuffled_are_noticed_by_their_pixels_or_their_times(tmp_path):
    order = np.array(sorted(range(64), key=lambda number: f"{number:02}"[::-1]))
    assert "distant frames" in evidence(tmp_path, speckles(memory=0.95)[order])
    assert "times go back 9 times" in evidence(tmp_path, speckles()[order], T0 + order / 100)

import numpy as np
import pytest

from rtspeckle.errors import InputError
from rtspeckle.learning.photon_transfer import photon_transfer

SHAPE = (60, 70)
GAIN, NOISE, OFFSET = 2.3, 3.1, 210.0


def stacks(count, seed, light=9000.0, flicker=0.03):
    rng = np.random.default_rng(seed)
    pattern = OFFSET + rng.normal(0, 4, SHAPE)
    response = rng.normal(1, 0.04, SHAPE) * np.linspace(0.8, 1.2, SHAPE[1])
    response[7, 8] = 0.02
    hot = np.zeros(SHAPE)
    hot[30, 31] = 2500

    def read(photons):
        electrons = rng.poisson(photons + hot) + rng.normal(0, NOISE, SHAPE)
        return np.rint(electrons / GAIN + pattern).clip(0, 65535).astype(np.uint16)

    darks = np.array([read(0) for _ in range(count)])
    flats = np.array([read(light * response * rng.normal(1, flicker)) for _ in range(count)])
    return darks, flats, pattern, response / np.median(response)


def test_it_finds_the_camera():
    darks, flats, pattern, response = stacks(20, 1)
    darks[3, 40, 41] += 5000  # Cosmic rays.
    flats[5, 20, 21] += 9000
    darks[::2, 50, 51] += 60  # A flickering pixel.
    found = photon_transfer(iter(darks), flats)
    assert found.gain_e_per_adu == pytest.approx(GAIN, rel=0.02)
    assert found.read_noise_e == pytest.approx(NOISE, rel=0.02)
    assert found.offset_adu == pytest.approx(OFFSET, abs=0.2)
    assert np.argwhere(found.bad_pixels).tolist() == [[7, 8], [30, 31], [50, 51]]
    good = found.bad_pixels == 0
    np.testing.assert_allclose(found.dark[good], pattern[good], atol=1.5)
    assert (found.flat - response)[good].std() == pytest.approx(found.flat_noise, rel=0.1)
    assert (found.darks, found.flats) == (20, 20)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_few_frames_give_an_unbiased_gain_with_a_true_error(count):
    results = [photon_transfer(*stacks(count, seed)[:2]) for seed in range(30)]
    pulls = [(found.gain_e_per_adu - GAIN) / found.gain_error for found in results]
    assert abs(np.mean(pulls)) < 0.6
    assert 0.6 < np.std(pulls) < 1.4


def test_excess_noise_is_not_taken_for_gain():
    rng = np.random.default_rng(2)
    darks = rng.normal(500, 30, (8, *SHAPE))
    flats = rng.gamma(rng.poisson(200, darks.shape), 40.0) + rng.normal(500, 30, darks.shape)
    assert photon_transfer(darks, flats, 2**0.5).gain_e_per_adu == pytest.approx(1 / 40, rel=0.03)


DARKS, FLATS = stacks(3, 3)[:2]
REFUSED = {
    "at least two darks": (DARKS[:1], FLATS),
    "at least two flats": (DARKS, []),
    "flat 0 has shape": (DARKS, FLATS[:, 1:]),
    "dark 0 has shape": (DARKS[0], FLATS),
    "one level of light": (FLATS, DARKS),
    "saturated": (DARKS, stacks(3, 3, light=3e5)[1]),
    "separate exposures": (DARKS, [FLATS[0], FLATS[0]]),
    "no finite pixel": (DARKS * np.nan, FLATS),
}


@pytest.mark.parametrize("message", REFUSED)
def test_useless_stacks_are_refused(message):
    with pytest.raises(InputError, match=message):
        photon_transfer(*REFUSED[message])

import math
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import signal

from rtspeckle.config.sky import Sky
from rtspeckle.errors import InputError
from rtspeckle.observing.calibrators import Sighting, pair_in, settle_mirror, solve
from rtspeckle.observing.drift import fit_velocity, sight_drift
from rtspeckle.results.folder import read_run
from rtspeckle.sources.recording import replay_config
from tests.observing.runs import bench, on_detector, simulated

SCALE_MAS, NORTH_DEG = 78.4, 359.9


def sightings(rng, angles_deg, mirror=False):
    """Each pair is seen twice, with one error of its known values."""
    for angle_deg in angles_deg:
        scale_mas, known_deg = SCALE_MAS * rng.normal(1, 0.004), rng.normal(angle_deg, 0.2)
        direction_deg = NORTH_DEG + (-angle_deg if mirror else angle_deg)
        for band in "RI":
            along, across = rng.normal(0, 0.002, 2)
            seen = scale_mas * (1 + along), (direction_deg + math.degrees(across)) % 360
            yield Sighting(str(angle_deg), band, *seen, known_deg, 0.002, 0.004, 0.2)


@pytest.mark.parametrize("angles_deg", [[251], [10, 130, 251]])
@pytest.mark.parametrize("mirror", [False, True])
def test_the_errors_of_scale_and_north_are_true(angles_deg, mirror):
    rng, pulls = np.random.default_rng(1), []
    for _ in range(300):
        found = solve(list(sightings(rng, angles_deg, mirror)), Sky(mirror=mirror))
        north = math.remainder(found.north_angle_deg - NORTH_DEG, 360) / found.north_error_deg
        pulls.append(((found.scale_mas - SCALE_MAS) / found.scale_error_mas, north))
    assert np.mean(pulls, axis=0) == pytest.approx([0, 0], abs=0.2)
    assert np.std(pulls, axis=0) == pytest.approx([0.95, 0.95], abs=0.15)


@pytest.mark.parametrize("mirror", [False, True])
def test_two_directions_settle_the_mirror_and_one_does_not(mirror):
    rng = np.random.default_rng(2)
    assert settle_mirror(list(sightings(rng, [10, 130], mirror)), Sky()) is mirror
    for angles_deg in [10], [10, 190]:
        assert settle_mirror(list(sightings(rng, angles_deg, mirror)), Sky()) is None


def test_a_pair_of_unknown_side_needs_a_rough_north():
    one = next(sightings(np.random.default_rng(3), [40]))
    opposite = [replace(one, direction_deg=one.direction_deg + 180, is_ambiguous=True)]
    assert solve(opposite, Sky()).north_angle_deg is None
    north_deg = solve(opposite, Sky(north_angle_deg=30)).north_angle_deg
    assert math.remainder(north_deg - NORTH_DEG, 360) == pytest.approx(0, abs=1)


def test_a_wrong_known_value_shows_in_the_errors():
    one, _, other, _ = sightings(np.random.default_rng(4), [10, 130])
    found = solve([one, replace(other, position_angle_deg=140)], Sky())
    assert found.scatter > 20 and found.north_error_deg == pytest.approx(5, abs=0.5)


def test_another_pair_is_not_taken_for_the_known_one(plain_run):
    result = read_run(plain_run).result
    assert pair_in(result, 700) is result.candidates[0]
    arcsec = result.candidates[0].separation_mas / 1000
    with pytest.raises(InputError, match=f"only at {arcsec:.3g}$"):
        pair_in(result, 1000)


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_error_of_a_drift_is_true_in_slowly_changing_air(memory):
    rng, times_s, pulls = np.random.default_rng(5), 1.7e9 + np.arange(200) / 100, []
    for _ in range(300):
        wander = signal.lfilter([1], [1, -memory], rng.normal(size=(2, 300)))[:, 100:]
        places = (30 - 40j) * (times_s - 1.7e9) + wander[0] + 1j * wander[1]
        places[rng.integers(200)] += 90
        velocity, error = fit_velocity(times_s, places)
        pulls.append((velocity - (30 - 40j)) / error)
    assert np.std([np.real(pulls), np.imag(pulls)]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("mirror", [False, True])
def test_a_drifting_star_gives_scale_and_north(mirror, tmp_path):
    """In 2050 at 6 h and +60 degrees, north of the date is 0.56 degrees west of the ICRS's."""
    west = on_detector(15.041 * math.cos(math.radians(60)), 270 - 0.557, 25, mirror, SCALE_MAS)
    times_s, cube = np.arange(48) / 20, np.full((48, 400, 400), 200, np.uint16)
    star = np.mean(simulated([], 6), axis=0)
    for frame, time_s in zip(cube[:40], times_s, strict=False):
        corner = 168 + 168j + west * (time_s - 1)
        frame[round(corner.imag) :, round(corner.real) :][:64, :64] = star
    cube[:, 30, 30] = 60_000
    fits.writeto(tmp_path / "drift.fits", cube)
    np.savetxt(tmp_path / "drift.times.txt", 2_524_608_000 + times_s, "%.3f")
    place = "sky.ra_deg=90", "sky.dec_deg=60", f"sky.mirror={str(mirror).lower()}"
    config = replay_config(bench(*place), [tmp_path / "drift.fits"])
    found = solve([sight_drift(config, "drift", "R")], config.sky)
    assert found.scale_mas == pytest.approx(SCALE_MAS, rel=0.004)
    assert found.north_angle_deg == pytest.approx(25, abs=0.2)
    assert 0.05 < found.north_error_deg < 0.2
    elsewhere = replay_config(bench(*place, "sky.dec_deg=10"), [tmp_path / "drift.fits"])
    with pytest.raises(InputError, match="where a drift would give"):
        sight_drift(elsewhere, "drift", "R")

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.config.sky import Sky
from rtspeckle.detection.candidates import position_angle_deg
from rtspeckle.pipeline.moves import Move, moved
from rtspeckle.results.checkpoint import read_checkpoint, write_checkpoint
from rtspeckle.results.folder import read_run
from rtspeckle.results.merge import merge_runs
from rtspeckle.results.orientation import Orientation, move_between
from rtspeckle.sources.mounts import Mount

angles = st.floats(-360, 360)


def north(angle_deg):
    return f"sky.north_angle_deg={angle_deg}"


def merged(tmp_path, *runs):
    merge_runs(runs, tmp_path / "both", overwrite=True)
    return read_run(tmp_path / "both")


def assert_one_pair(run, parts, ratio=0.04):
    (found,) = run.result.candidates
    assert found.separation_mas == pytest.approx(700, abs=6)
    assert found.position_angle_deg == pytest.approx(131, abs=0.5)
    assert found.flux_ratio == pytest.approx(ratio, rel=0.15)
    alone = [read_run(part).result.candidates[0].snr for part in parts]
    assert found.snr == pytest.approx(np.linalg.norm(alone), rel=0.25)
    assert not run.result.doubt and np.abs(run.result.snr[run.result.empty_sky]).max() < 4.5
    assert not any("not at the same place" in text for text in run.summary["warnings"])


@given(angles, angles, st.booleans(), st.booleans(), angles)
def test_a_move_keeps_the_position_angle(first, second, one_mirror, other_mirror, direction):
    skies = (
        Sky(north_angle_deg=first, mirror=one_mirror),
        Sky(north_angle_deg=second, mirror=other_mirror),
    )
    place = np.exp(1j * np.radians(direction))
    move = move_between(*(Orientation(sky, None, False) for sky in skies))
    there = move.of(place)
    change = position_angle_deg(there.real, there.imag, skies[1])
    change -= position_angle_deg(place.real, place.imag, skies[0])
    assert (change + 180) % 360 == pytest.approx(180) and move.undo(there) == pytest.approx(place)


def test_resampling_keeps_a_peak_of_the_finest_fringes():
    y, x = np.mgrid[-30:31, -30:31]

    def peak(place):
        return np.sinc(0.4 * np.abs(x + 1j * y - place)) ** 2

    move = Move(37.0, True, 1.02)
    assert np.abs(moved(peak(7.3 + 2.6j), move, 30) - peak(move.of(7.3 + 2.6j))).max() < 0.02


@pytest.mark.parametrize("ratio", [0.04, 0.4], ids=["weighted", "power spectrum"])
def test_a_remounted_camera_is_aligned(make_run, ratio, tmp_path):
    first = make_run(3, 20, north(20), "sky.scale_mas=80", ratio=ratio)
    settings = north(-53), "sky.mirror=true", "sky.scale_mas=82.4", "sky.north_error_deg=0.4"
    second = make_run(4, -53, *settings, mirror=True, scale_mas=82.4, ratio=ratio)
    both = merged(tmp_path, first, second)
    assert_one_pair(both, (first, second), ratio)
    assert len(both.result.snr) // 2 == 15  # 20 x 1.03 / (cos 33 + sin 33)
    assert both.result.candidates[0].position_angle_error_deg > 0.4
    assert any("mirrored and turned by -33 degrees" in text for text in both.summary["warnings"])


def test_the_other_side_of_the_pier_is_turned(make_run, tmp_path):
    east = make_run(5, 20, north(20), PIERSIDE="EAST")
    west = make_run(6, 200, north(20), PIERSIDE="WEST")
    assert_one_pair(merged(tmp_path, east, west), (east, west))
    later = make_run(7, 200, north(20), PIERSIDE="WEST")
    (west.parent / "cube.fits").unlink()
    old = read_checkpoint(later)  # As an earlier release left it.
    del old.fingerprint["mount"]
    write_checkpoint(later, old)
    first = merged(tmp_path / "first", east, west).path
    assert_one_pair(merged(tmp_path, first, later), (east, west, later))


@pytest.mark.parametrize(
    ("north_deg", "mount", "are_stated", "turn_deg"),
    [
        (20, Mount("east"), False, 0),
        (20.5, Mount("west"), False, 179.5),
        (200, Mount("west"), False, 180),  # Its north was stated for its own side.
        (20, Mount("west"), True, 0),
        (20, Mount("west", rotator_deg=180), False, 0),
        (20, None, False, 0),
    ],
)
def test_a_flip_counts_once(north_deg, mount, are_stated, turn_deg):
    first = Orientation(Sky(north_angle_deg=20), Mount("east", rotator_deg=0), are_stated)
    later = Orientation(Sky(north_angle_deg=north_deg), mount, are_stated)
    assert move_between(later, first).turn_deg == turn_deg


def test_a_source_that_stays_on_the_detector_is_noticed(make_run, tmp_path):
    both = merged(tmp_path, make_run(8, 20, north(20)), make_run(9, 20, north(110)))
    assert any("seed8 is not at the same place" in text for text in both.summary["warnings"])
    assert both.result.candidates and not any(c.turns_with_sky for c in both.result.candidates)

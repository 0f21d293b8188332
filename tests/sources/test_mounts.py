"""A meridian flip turns the sky by 180 degrees."""

import numpy as np
import pytest
from astropy.io import fits

from rtspeckle.sources.registry import open_source
from tests.sources.test_cameras import bench, take
from tests.sources.test_recording import numbered, replay

WEST, EAST = {"PIERSIDE": "WEST"}, {"PIERSIDE": "pierEast"}


def wcs(angle_deg):
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-5, "CDELT2": 1e-5}
    return axes | {"CROTA2": angle_deg}


def write_cubes(folder, headers):
    for number, cards in enumerate(headers):
        cube = numbered([2 * number + 1, 2 * number + 2])
        fits.writeto(folder / f"cube{number}.fits", cube, fits.Header(cards))


@pytest.mark.parametrize(
    ("headers", "settings", "angles", "warning"),
    [
        ([WEST, WEST], [], [0, 0], None),
        ([WEST, {"PIERSIDE": "Unknown"}, WEST], [], [0, 0, 0], None),
        (
            [WEST, EAST, {}, WEST],
            [],
            [0, 180, 180, 0],
            "At cube1.fits the mount goes from the west",
        ),
        ([EAST], ["source.science.pier_side=west"], [180], "180 degrees"),
        ([wcs(10), wcs(190.5)], [], [0, 180], "the WCS turns"),
        ([wcs(0), wcs(90), wcs(180)], [], [0, 0, 0], None),
        ([WEST | wcs(10), EAST | wcs(10)], [], [0, 0], "by its WCS"),
        ([WEST | {"ROTATANG": 5}, EAST | {"ROTATANG": 5}], [], [0, 180], "180 degrees"),
        ([WEST | {"ROTATANG": 5}, EAST | {"ROTATANG": 185}], [], [0, 0], "by its rotator"),
        ([WEST | {"A": 3}, EAST | {"A": 4}], ["sky.angle_key=A"], [3, 4], "must include that"),
    ],
)
def test_frames_from_the_other_side_are_turned(tmp_path, headers, settings, angles, warning):
    write_cubes(tmp_path, headers)
    frames, source = replay(tmp_path, settings=settings)
    assert [frame.angle_deg for frame in frames] == np.repeat(angles, 2).tolist()
    assert [warning in text for text in source.warnings] == [True] * bool(warning)


def test_a_flip_between_extensions_is_found_in_any_range(tmp_path):
    units = [fits.ImageHDU(numbered([1])[0], fits.Header(cards)) for cards in (WEST, WEST, EAST)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "a.fits")
    frames, source = replay(tmp_path / "a.fits", frame_range="1:")
    assert [frame.angle_deg for frame in frames] == [0, 180]
    assert "frame 2 of a.fits" in source.warnings[0]
    assert list(source.fingerprint()) == ["mount", "the science recording"]


def test_a_watched_folder_follows_a_flip(tmp_path):
    write_cubes(tmp_path, [WEST, EAST, EAST])
    with open_source(bench("folder", science={"files": tmp_path, "settle_s": 0})) as source:
        angles = [frame.angle_deg for frame in take(source.frames(), 6)]
    assert angles == [0, 0, 180, 180, 180, 180]
    assert " ".join(source.warnings).count("to the east of its pier") == 1

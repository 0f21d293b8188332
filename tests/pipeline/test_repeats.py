"""Which frames are taken for repeats."""

import zlib

import numpy as np
import pytest

from rtspeckle.frames import Frame
from rtspeckle.pipeline.repeats import RecentFrames, digests_of
from rtspeckle.plain import from_plain


@pytest.fixture
def digests(small_config):
    return lambda *images: digests_of([Frame(0, image) for image in images], small_config())


def test_frames_with_one_crc_are_told_apart(digests):
    images = np.random.default_rng(4).integers(0, 4096, (200_000, 2, 4), np.uint16)
    checksums = np.array([zlib.crc32(image.data) for image in images])
    values, counts = np.unique(checksums, return_counts=True)
    one, other = images[checksums == values[counts == 2][0]]
    recent = RecentFrames()
    assert [recent.add(each) for each in digests(one, other, one)] == [True, True, False]


def test_a_checkpoint_with_short_digests_still_knows_its_frames(digests):
    old, new = np.random.default_rng(5).integers(0, 4096, (2, 16, 16), np.uint16)
    recent = from_plain(RecentFrames, {"digests": [zlib.crc32(old.data) + 1]})
    assert [recent.add(each) for each in digests(old, new, new)] == [False, True, False]


@pytest.mark.parametrize("level", [np.nan, 100.0])
def test_frames_that_show_nothing_are_no_repeats(digests, level):
    image = np.full((16, 16), level, np.float32)
    image[3] = np.nan
    recent = RecentFrames()
    assert [recent.add(each) for each in digests(image, image)] == [True, True]

"""Run folders that released versions wrote (tools/recorders/make_fixtures.py) can still be used."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from rtspeckle.pipeline.processor import Processor
from rtspeckle.results.checkpoint import check_same_config, read_checkpoint
from rtspeckle.results.files import FORMAT_VERSION
from rtspeckle.results.folder import load_accumulation, read_run
from rtspeckle.results.targets import Position, open_night
from rtspeckle.sources.registry import open_source
from rtspeckle.stream.accumulator.totals import Totals
from rtspeckle.stream.client import RunClient

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.fixture(params=sorted(path.name for path in FIXTURES.iterdir()))
def folder(request, tmp_path):
    return Path(shutil.copytree(FIXTURES / request.param, tmp_path / "old"))


def test_the_present_format_has_a_fixture():
    assert list(FIXTURES.glob(f"format-{FORMAT_VERSION}-*"))


def test_an_old_night_knows_its_target_and_its_place_in_the_stream():
    night = open_night(folder := FIXTURES / "format-1-0.2.0")
    assert night.resumed_config(read_run(folder).config).sky.target == "Fixture"
    assert night.present and night.position == Position("fixture", 30, 2, True)


def test_an_old_folder_is_read_and_monitored(folder):
    run = read_run(folder)
    (found,) = run.result.candidates
    assert (found.dx_px, found.dy_px) == pytest.approx((8, -5), abs=0.5)
    assert run.summary["candidates"][0]["snr"] == found.snr
    assert list(run.frames["id"]) == list(range(24))
    assert run.config.sky.target == "Fixture"
    with RunClient(folder) as client:
        status = client.status()
    assert (status.state, status.folder) == ("finished", str(folder))
    assert dataclasses.asdict(status.frames) == run.summary["frames"]


def test_an_old_checkpoint_gives_its_result_and_can_be_continued(folder):
    setup, accumulation, table = load_accumulation(folder)
    before = accumulation.result()
    stored = fits.getdata(folder / "result.fits", "STATISTIC")
    np.testing.assert_allclose(before.statistic, stored, atol=1e-4 * np.abs(stored).max())

    checkpoint = read_checkpoint(folder)
    check_same_config(checkpoint, read_run(folder).config)
    totals, processor = Totals(folder, setup, False, {}, checkpoint), Processor(setup)
    with open_source(setup.config) as source:
        for frame in source.frames(len(table)):
            model = next(each.model for each in totals.accumulation.epochs if frame.id < each.end)
            totals.answer(processor.process([frame], model))
            if frame.id == 47:
                break
    after = totals.accumulation.result()
    assert after.frames_used >= 46
    assert after.candidates[0].flux_ratio == pytest.approx(1e-2, rel=0.25)

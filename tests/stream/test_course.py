"""The accumulator's logic, with real contributions and no process."""

import itertools
import random
import time

import numpy as np
import pytest

from rtspeckle.errors import InputError
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.contribution import Contribution
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from rtspeckle.results.checkpoint import read_checkpoint
from rtspeckle.results.folder import read_run
from rtspeckle.sources.registry import open_source
from rtspeckle.stream.course import DRAIN_S, Course
from rtspeckle.stream.messages import Control, Loss, Opened, Progress
from rtspeckle.stream.scribe import Scribe
from rtspeckle.stream.status import Counts, WorkerHealth

FRAMES = 24


class Night:
    """A few frames' contributions, and the result of adding them in order."""

    def __init__(self, small_config):
        self._config = small_config
        with open_source(small_config()) as source:
            self.reference = source.wfs_reference
            frames = list(itertools.islice(source.frames(), FRAMES))
        setup = load_setup(small_config(), self.reference)
        accumulation = Accumulation(setup)
        steps = accumulate(Processor(setup), accumulation, frames)
        self.contributions = [next(steps)]
        self.model = accumulation.epochs[0].model
        self.contributions += steps
        self.result = accumulation.result()

    def course(self, folder, *settings, live=False, checkpoint=None):
        course = Course(folder, self._config(*settings), checkpoint=checkpoint)
        course.open(Opened("", "source", live, FRAMES, self.reference, {}, [], None))
        course.tally.adopt(0, self.model)
        return course


@pytest.fixture(scope="module")
def night(small_config):
    return Night(small_config)


def answer(course, contributions):
    for contribution in contributions:
        course.tally.answer(contribution, time.time())


def test_order_duplicates_and_a_resume_leave_the_result_alone(night, tmp_path):
    shuffled = random.Random(5).sample(night.contributions * 2, 2 * FRAMES)
    course = night.course(tmp_path)
    answer(course, [each for each in shuffled if each.record.id != 13])
    course.control(Control("stop"))
    Scribe(course).finish(report=False)
    assert (course.final_state, course.status().frames) == ("stopped", Counts(13, 13))

    course = night.course(tmp_path, checkpoint=read_checkpoint(tmp_path))
    answer(course, shuffled)
    Scribe(course).finish(report=False)
    run = read_run(tmp_path)
    np.testing.assert_array_equal(run.result.snr, night.result.snr)
    assert (run.summary["state"], list(run.frames["id"])) == ("finished", list(range(FRAMES)))


def test_a_live_run_balances_its_counts_whatever_is_open(night, tmp_path):
    course = night.course(tmp_path, live=True)
    losses = [Loss(20, 1.0, "dropped", "slow"), Loss(21, 1.0, "rejected", "poison")]
    course.hear(Progress("", 30, losses=[*losses, *losses, Loss(3, 1.0, "dropped", "slow")]), 0.0)
    answer(course, night.contributions[::-1])
    course.control(Control("stop"))
    assert not course.is_over(time.monotonic())
    assert course.is_over(time.monotonic() + DRAIN_S)
    Scribe(course).finish(report=False)
    summary = read_run(tmp_path).summary
    assert summary["frames"] == {"received": 30, "used": 21, "rejected": 1, "dropped": 8}
    assert summary["dropped_reasons"] == {"the run was stopped": 6, "slow": 2}
    assert "8 of 30 frames were dropped, mostly: the run was stopped." in summary["warnings"]


def test_a_run_of_unusable_frames_fails_with_the_first_warning(night, tmp_path):
    course = night.course(tmp_path)
    answer(course, [Contribution.rejected(n, None, "no light on the sensor") for n in range(5)])
    Scribe(course).finish(report=False)
    assert str(course.error) == course.tally.accumulation.warnings()[0]
    assert read_run(tmp_path).summary["state"] == "failed"


def test_a_run_stops_itself_at_a_time(night, tmp_path):
    course = night.course(tmp_path, "run.stop_after_s=1e-6")
    course.is_over(time.monotonic())
    assert course.status().state == "stopping"


@pytest.mark.parametrize(("factor", "stops"), [(1.02, True), (0.98, False)])
def test_a_run_stops_itself_at_a_contrast(night, tmp_path, factor, stops):
    curve = night.result.contrast
    settings = [
        f"run.limit_separation_mas={float(curve.separation_mas[12])!r}",
        f"run.stop_at_limit={factor * float(curve.limit[12])!r}",
    ]
    course = night.course(tmp_path, *settings)
    course.result = night.result
    course.is_over(time.monotonic())
    assert course.stopping == stops


@pytest.mark.parametrize(
    ("progress", "heard", "detail"),
    [
        (Progress(""), False, "the source does not answer"),
        (Progress(""), True, "no frames arrive"),
        (Progress("", queued=3), True, "no worker is connected"),
        (
            Progress("", queued=3, workers=[WorkerHealth("a", "busy", 9, 0.1)]),
            True,
            "no worker answers",
        ),
        (Progress("", queued=3, workers=[WorkerHealth("a", "learning", 0, None)]), True, ""),
    ],
)
def test_a_stall_is_named(night, tmp_path, monkeypatch, progress, heard, detail):
    course, later_s = night.course(tmp_path), time.monotonic() + 20
    assert course.status().state == "running"
    monkeypatch.setattr(time, "monotonic", lambda: later_s)
    if heard:
        course.hear(progress, later_s)
    assert (course.status().state, course.status().detail) == (
        "stalled" if detail else "running",
        detail,
    )


def test_the_next_target_needs_a_watched_folder_of_its_own(night, tmp_path):
    course = night.course(tmp_path, "source.kind=folder", f"source.science={tmp_path}/a*.fits")
    with pytest.raises(InputError, match=r"source\.science"):
        course.control(Control("next", "B"))
    course.control(Control("next", "B", [f"source.science={tmp_path}/b*.fits"]))
    assert course.next_config.source.science.files == (tmp_path / "b*.fits",)


def test_the_next_target_changes_the_sky_alone(night, tmp_path):
    course = night.course(tmp_path, "sky.ra_deg=10", "sky.dec_deg=20", "sky.mirror=true")
    for order in (Control("next", "B", ["camera.read_noise_e=9"]), Control("jump")):
        with pytest.raises(InputError):
            course.control(order)
    assert not course.stopping
    course.control(Control("next", "Vega", ["sky.north_angle_deg=12"]))
    sky = course.next_config.sky
    assert (sky.target, sky.ra_deg, sky.mirror, sky.north_angle_deg) == ("Vega", None, True, 12)

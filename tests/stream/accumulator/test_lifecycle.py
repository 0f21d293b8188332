"""The accumulator's logic, with real contributions and no process."""

import itertools
import random
import time
from dataclasses import replace

import numpy as np
import pytest

from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.frame.contribution import Contribution
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from rtspeckle.results.checkpoint import read_checkpoint
from rtspeckle.results.folder import read_run
from rtspeckle.sources.registry import open_source
from rtspeckle.stream.accumulator.lifecycle import DRAIN_S, Lifecycle
from rtspeckle.stream.accumulator.writer import Writer
from rtspeckle.stream.wire.messages import Control, Loss, Opened, Progress
from rtspeckle.stream.wire.status import Counts, WorkerHealth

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

    def lifecycle(self, folder, *settings, live=False, checkpoint=None, model=None):
        lifecycle = Lifecycle(folder, self._config(*settings), checkpoint=checkpoint)
        lifecycle.open(Opened("", "source", live, FRAMES, self.reference, {}, [], None))
        lifecycle.totals.adopt(0, model or self.model)
        return lifecycle


@pytest.fixture(scope="module")
def night(small_config):
    return Night(small_config)


def test_a_source_that_comes_back_with_another_recording_is_refused(night, small_config, tmp_path):
    lifecycle = Lifecycle(tmp_path, small_config())
    opened = Opened("", "source", False, FRAMES, night.reference, {"a recording": "1"}, [], None)
    lifecycle.open(opened)
    lifecycle.open(replace(opened, name="again"))
    with pytest.raises(InputError, match="recording has changed"):
        lifecycle.open(replace(opened, name="third", fingerprint={"a recording": "2"}))


def answer(lifecycle, contributions):
    for contribution in contributions:
        lifecycle.totals.answer([contribution], [time.time()])


def test_order_duplicates_and_a_resume_leave_the_result_alone(night, tmp_path):
    shuffled = random.Random(5).sample(night.contributions * 2, 2 * FRAMES)
    lifecycle = night.lifecycle(tmp_path)
    answer(lifecycle, [each for each in shuffled if each.record.id != 13])
    lifecycle.control(Control("stop"))
    Writer(lifecycle).finish(report=False)
    assert (lifecycle.final_state, lifecycle.status().frames) == ("stopped", Counts(13, 13))

    lifecycle = night.lifecycle(tmp_path, checkpoint=read_checkpoint(tmp_path))
    answer(lifecycle, shuffled)
    Writer(lifecycle).finish(report=False)
    run = read_run(tmp_path)
    np.testing.assert_array_equal(run.result.snr, night.result.snr)
    assert (run.summary["state"], list(run.frames["id"])) == ("finished", list(range(FRAMES)))


def test_a_replay_counts_whole_runs_only(night, tmp_path):
    model = replace(night.model, learned=replace(night.model.learned, run_frames=6))
    lifecycle = night.lifecycle(tmp_path, model=model)
    answer(lifecycle, night.contributions[:9])
    assert lifecycle.totals.ledger.watermark == 6
    lifecycle.note_progress(Progress("", 9, ended=True), 0.0)
    assert lifecycle.totals.ledger.watermark == 9


def test_a_live_run_balances_its_counts_whatever_is_open(night, tmp_path):
    lifecycle = night.lifecycle(tmp_path, live=True)
    losses = [Loss(20, 1.0, "dropped", "slow"), Loss(21, 1.0, "rejected", "poison")]
    lifecycle.note_progress(
        Progress("", 30, losses=[*losses, *losses, Loss(3, 1.0, "dropped", "slow")]), 0.0
    )
    answer(lifecycle, night.contributions[::-1])
    lifecycle.control(Control("stop"))
    assert not lifecycle.is_over(time.monotonic())
    assert lifecycle.is_over(time.monotonic() + DRAIN_S)
    Writer(lifecycle).finish(report=False)
    summary = read_run(tmp_path).summary
    assert summary["frames"] == {"received": 30, "used": 21, "rejected": 1, "dropped": 8}
    assert summary["dropped_reasons"] == {"the run was stopped": 6, "slow": 2}
    assert "8 of 30 frames were dropped, mostly: the run was stopped." in summary["warnings"]


def test_a_run_of_unusable_frames_fails_with_the_first_warning(night, tmp_path):
    lifecycle = night.lifecycle(tmp_path)
    answer(lifecycle, [Contribution.rejected(n, None, "no light on the sensor") for n in range(5)])
    Writer(lifecycle).finish(report=False)
    assert str(lifecycle.error) == lifecycle.totals.accumulation.warnings()[0]
    assert read_run(tmp_path).summary["state"] == "failed"


def test_a_run_stops_itself_at_a_time(night, tmp_path):
    lifecycle = night.lifecycle(tmp_path, "run.stop_after_s=1e-6")
    lifecycle.is_over(time.monotonic())
    assert lifecycle.status().state == "stopping"


@pytest.mark.parametrize(("factor", "stops"), [(1.02, True), (0.98, False)])
def test_a_run_stops_itself_at_a_contrast(night, tmp_path, factor, stops):
    curve = night.result.contrast
    settings = [
        f"run.limit_separation_mas={float(curve.separation_mas[12])!r}",
        f"run.stop_at_limit={factor * float(curve.limit[12])!r}",
    ]
    lifecycle = night.lifecycle(tmp_path, *settings)
    lifecycle.result = night.result
    lifecycle.is_over(time.monotonic())
    assert lifecycle.stopping == stops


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
    lifecycle, later_s = night.lifecycle(tmp_path), time.monotonic() + 20
    assert lifecycle.status().state == "running"
    monkeypatch.setattr(time, "monotonic", lambda: later_s)
    if heard:
        lifecycle.note_progress(progress, later_s)
    assert (lifecycle.status().state, lifecycle.status().detail) == (
        "stalled" if detail else "running",
        detail,
    )


def test_the_next_target_needs_a_watched_folder_of_its_own(night, tmp_path):
    lifecycle = night.lifecycle(
        tmp_path, "source.kind=folder", f"source.science={tmp_path}/a*.fits"
    )
    with pytest.raises(InputError, match=r"source\.science"):
        lifecycle.control(Control("next", "B"))
    lifecycle.control(Control("next", "B", [f"source.science={tmp_path}/b*.fits"]))
    assert Config.model_validate(lifecycle.night.later[0].config).source.science.files == (
        tmp_path / "b*.fits",
    )


def test_the_next_target_changes_the_sky_alone(night, tmp_path):
    lifecycle = night.lifecycle(tmp_path, "sky.ra_deg=10", "sky.dec_deg=20", "sky.mirror=true")
    for order in (Control("next", "B", ["camera.read_noise_e=9"]), Control("jump")):
        with pytest.raises(InputError):
            lifecycle.control(order)
    assert not lifecycle.stopping
    lifecycle.control(Control("next", "Vega", ["sky.north_angle_deg=12"]))
    sky = Config.model_validate(lifecycle.night.later[0].config).sky
    assert (sky.target, sky.ra_deg, sky.mirror, sky.north_angle_deg) == ("Vega", None, True, 12)


def test_control_relearn_asks_for_a_model_and_lifts_the_doubt_about_the_star(night, tmp_path):
    lifecycle = night.lifecycle(tmp_path, live=True)
    answer(lifecycle, night.contributions)
    stars = lifecycle.totals.changes.stars
    stars.step(12, 1.0, stars.levels[0].photons / 2)
    assert "may be another" in lifecycle.totals.accumulation.result().doubt
    lifecycle.control(Control("relearn"))
    (epoch,) = lifecycle.totals.take_epochs()
    assert (epoch.first, epoch.learned) == (FRAMES, False)
    assert not lifecycle.totals.accumulation.result().doubt
    (event,) = lifecycle.summary()["events"]
    assert (event["frame"], event["kind"]) == (FRAMES, "relearning")

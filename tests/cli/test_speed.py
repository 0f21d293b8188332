import json
import time

import pytest

from rtspeckle.pipeline.timing import OTHER, profile
from tests.cli.commands import call
from tests.conftest import SMALL

BRIEF = "--frames=16", "--seconds=0.4", "--workers=1"


def test_a_recording_is_timed_by_stage(small_recording, capsys):
    config = small_recording / "instrument.toml"
    shares = "--set=detection.bootstrap_share=1", "--set=detection.injection_share=1"
    status, output, _ = call(
        capsys, "bench", config, "--science", small_recording, "--json", *BRIEF, *shares
    )
    speed = json.loads(output)
    assert status == 0 and speed["source"] == "recording"
    assert speed["frame_bytes"] == 2 * (96**2 + 112**2)
    assert speed["first_frames"]["frames"] == speed["first_frames"]["used"] == 16
    cost = speed["long_run"]
    assert cost["total_ms"] == pytest.approx(sum(cost["stages_ms"].values()))
    assert all(cost["stages_ms"][name] > 0 for name in ("fit", "bootstrap", "injection"))


def test_a_live_configuration_is_simulated_and_needs_none_of_its_files(capsys):
    settings = "source.kind=genicam", "wfs.reference=absent.fits", "simulation.frame_rate_hz=0.01"
    status, output, _ = call(capsys, "bench", SMALL, *BRIEF, *(f"--set={s}" for s in settings))
    assert status == 0
    assert "simulated, 96 x 96 pixels; 16 of 16 used" in output
    assert "frames a second" in output


def test_frames_that_cannot_be_fitted_give_no_figure(capsys):
    status, output, errors = call(capsys, "bench", SMALL, *BRIEF, "--set=simulation.blank_share=1")
    assert (status, output) == (1, "") and "No star" in errors


def spin(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def test_the_profile_gives_cpu_time_to_the_first_stage_on_the_stack():
    def inner(seconds):
        spin(seconds)

    def outer():
        inner(0.2)
        time.sleep(0.1)

    with profile({"outer": [outer], "inner": [inner], "idle": [call]}) as seconds:
        outer()
        inner(0.1)
        spin(0.1)
    assert seconds == pytest.approx({"outer": 0.2, "inner": 0.1, OTHER: 0.1}, abs=0.04)

"""Wavefronts from a run that is going."""

import os
import signal
import sys
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import rtspeckle
from rtspeckle.stream.accumulator.subscribers import KEPT_FRAMES, Subscribers
from rtspeckle.stream.wire.messages import Wavefronts
from tests.results.test_wavefront_file import made
from tools.checks.driven_run import DrivenRun, replay_of


def test_a_subscriber_that_does_not_ask_is_sent_nothing_and_is_told_what_it_missed():
    sent = {"slow": [], "quick": []}
    subscribers = Subscribers(lambda key, m: isinstance(m, Wavefronts) and sent[key].append(m))
    subscribers.ask("slow")
    for first in range(0, 1000, 10):
        subscribers.ask("quick")
        subscribers.offer([(each, 0.0) for each in made(*range(first, first + 10))])
    assert [i for each in sent["quick"] for i in each.id] == list(range(1000))
    assert len(sent["slow"]) == 1
    assert subscribers.flush() == ["slow", "quick"]
    last = sent["slow"][1]
    assert (last.id, last.missed) == (list(range(1000 - KEPT_FRAMES, 1000)), 990 - KEPT_FRAMES)

    larger = replace(made(0)[0], phase_rad=np.ones((6, 6)), aperture=np.ones((6, 6)))
    for each in *made(1000), larger:
        subscribers.offer([(each, 0.0)])
    subscribers.ask("slow")
    assert (sent["slow"][2].id, sent["slow"][2].missed) == ([0], 1)


@pytest.mark.parametrize(
    ("run", "timeout_s", "words"),
    [
        ("{}", 0.1, "no run is going"),
        ("ipc://{}/none", 0.1, "did not answer"),
        ("{}", "soon", "timeout_s must"),
    ],
)
def test_a_run_that_is_not_there_is_named(tmp_path, run, timeout_s, words):
    with pytest.raises(rtspeckle.InputError, match=words):
        rtspeckle.Subscriber(run.format(tmp_path), timeout_s=timeout_s)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need a fork")
def test_the_stream_and_the_file_agree_through_a_restart(small_recording, tmp_path):
    command = [*replay_of(small_recording), "--wavefronts", "--set", "run.checkpoint_s=0.2"]
    with (
        DrivenRun(tmp_path / "run", *command, "--workers", 2, stand_ins=["--delay-s", 0.1]) as run,
        rtspeckle.Subscriber(run.folder, timeout_s=200) as subscriber,
        rtspeckle.Subscriber(run.folder, timeout_s=200),  # It never reads.
    ):
        streamed = [next(subscriber) for _ in range(12)]
        assert subscriber.latency_s > 0.1
        os.kill(run.pids("accumulator")[0], signal.SIGKILL)
        streamed += subscriber
        run.finish()
    phases = fits.getdata(run.folder / "wavefronts.fits", "PHASE")
    assert list(fits.getdata(run.folder / "wavefronts.fits", "FRAMES")["id"]) == list(range(64))
    assert streamed[-1].id == 63
    for each in streamed:
        np.testing.assert_allclose(each.phase_rad, phases[each.id], atol=1e-3)

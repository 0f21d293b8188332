"""The plain lines, the JSON and the Prometheus metrics."""

import dataclasses
import http.client
import json
import math
from urllib.parse import urlsplit

import pytest

from rtspeckle.errors import InputError
from rtspeckle.monitor.lines import Log, describe
from rtspeckle.monitor.machine import json_line
from rtspeckle.monitor.metrics import serve_metrics
from rtspeckle.monitor.view import show_own
from rtspeckle.stream.wire.status import Status
from tests.monitor import samples


def test_the_log_has_the_whole_state_first_and_last_and_only_news_between():
    log = Log(every_s=5)
    assert "Frames: 420 received, 400 used, 12 rejected, 3 dropped" in log.lines(
        samples.status(), 0
    )
    assert log.lines(samples.status(), 1) == []
    assert log.lines(samples.status(warnings=("61 % fit.",)), 2) == ["Warning: 61 % fit."]
    assert log.lines(samples.status(warnings=("62 % fit.",)), 3) == []
    [line] = log.lines(samples.status(), 5)
    assert "running: 415 of 1,000 frames" in line
    assert "best S/N 12.4 at (+12.0, +7.0) px" in line
    [line] = log.lines(samples.status(state="paused"), 6)
    assert "paused" in line
    last = log.lines(samples.status(state="finished"), 7)
    assert sum(line.startswith("Candidate") for line in last) == 2


def test_a_command_leaves_the_cause_of_its_failure_to_its_error():
    shown = []
    show_own(shown.append, Status("failed", "a.fits is missing"))
    show_own(shown.append, samples.status(state="failed", detail="Why.", warnings=("Why.", "Too.")))
    assert [(status.detail, status.warnings) for status in shown] == [("", ("Too.",))]


def test_plain_lines_spell_out_escape_codes():
    text = "\n".join(describe(samples.status(target=samples.AWKWARD, warnings=("a\nb",))))
    assert f"Target: {samples.AWKWARD_SHOWN}\n" in text
    assert "Warning: a\\nb" in text


def test_json_is_strict_and_keeps_the_users_text():
    found = samples.findings(samples.candidate(halves_difference_sigma=math.nan))
    status = samples.status(
        target=samples.AWKWARD, findings=dataclasses.replace(found, limit=math.inf)
    )
    line = json_line(status)
    assert line.isascii() and line.isprintable()
    state = json.loads(line, parse_constant=pytest.fail)
    assert state["state"] == "running"
    assert state["target"] == samples.AWKWARD
    assert state["frames"] == {"received": 420, "used": 400, "rejected": 12, "dropped": 3}
    assert state["candidates"][0]["dx_px"] == 12
    assert state["candidates"][0]["delta_mag"] == pytest.approx(9.545, abs=1e-3)
    assert state["candidates"][0]["separation_lambda_over_d"] == pytest.approx(4.63, abs=0.01)
    assert state["limit"]["flux_ratio"] is state["limit"]["delta_mag"] is None
    assert state["left_s"] == pytest.approx(585 / 45)


def test_json_marks_what_is_stale_or_doubtful():
    gone = json.loads(json_line(samples.status(state="gone", answering=False)))
    assert (gone["processed_hz"], gone["latency_p99_s"], gone["workers"]) == (None, None, [])
    assert gone["trusted"]
    assert not json.loads(json_line(samples.doubtful()))["trusted"]
    assert json.loads(json_line(Status("starting")))["candidates"] == []


def scrape(url):
    parser = pytest.importorskip("prometheus_client.parser")
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=10)
    connection.request("GET", "/metrics")
    families = parser.text_string_to_metric_families(connection.getresponse().read().decode())
    connection.close()
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_metrics_are_served_on_loopback_and_live_ones_vanish_with_the_run():
    pytest.importorskip("prometheus_client")
    with serve_metrics("0") as (url, update):
        assert urlsplit(url).hostname == "127.0.0.1"
        update(samples.status(rejected_reasons={'a "b"\\': 12}))
        live = scrape(url)
        update(samples.status(state="stalled", answering=False))
        silent = scrape(url)
        with pytest.raises(InputError, match="in use"), serve_metrics(str(urlsplit(url).port)):
            pass
    assert live["rtspeckle_frames_unused_total", 'a "b"\\'] == 12
    assert live["rtspeckle_workers", "busy"] == live[("rtspeckle_up",)] == 1
    assert live[("rtspeckle_best_snr",)] == 12.4
    assert silent[("rtspeckle_up",)] == 0
    assert silent[("rtspeckle_frames_used_total",)] == 400
    assert ("rtspeckle_best_snr",) not in silent


@pytest.mark.parametrize("address", ["", "http", "70000", "localhost:"])
def test_a_bad_metrics_address_is_refused(address):
    with pytest.raises(InputError, match="give a port"), serve_metrics(address):
        pass

import dataclasses
import io
import re
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.cells import cell_len
from rich.console import Console

from rtspeckle.detection.result import Event, SkyState
from rtspeckle.monitor import pictures
from rtspeckle.monitor.console import screen
from rtspeckle.monitor.lines import describe
from rtspeckle.stream.wire.status import Status, WorkerHealth
from tests.monitor import samples

PLAIN = pictures.Brush(unicode=True, shades=False)


def draw(status, width=80, height=24, colours=None, encoding="utf-8", whole=False):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    console = Console(file=stream, width=width, height=height, color_system=colours, _environ={})
    console.print(screen(status, console, whole), soft_wrap=True)
    stream.seek(0)
    return stream.read()


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_everything_fits_80_by_24_without_colour(encoding):
    text = draw(samples.status(warnings=("The seeing is poor.",)), encoding=encoding)
    assert len(text.splitlines()) <= 24
    assert "\x1b" not in text
    for fact in (
        *("RUNNING", "Sirius", "415 of 1,000 frames, 13 s left", "3.1e-5 (11.3 mag) at 250 mas"),
        *("420 received, 400 used", "12 rejected, 3 dropped", "no light (3)", "queue full (3)"),
        *("46.0/s in, 45.0/s done", "42 ms median", "130 ms", "bench:101", "bench:102"),
        *("r0 15.0 cm", "9.80e6", "1.02", "+12.0, +7.0", "-20.0, -15.0", "The seeing is poor."),
    ):
        assert fact in text


@settings(max_examples=15)
@given(
    width=st.integers(20, 200),
    height=st.integers(5, 60),
    words=st.text(max_size=200),
    many=st.integers(0, 30),
    state=st.sampled_from(["running", "stalled", "finished", "gone"]),
)
def test_no_status_overflows_the_terminal_or_sends_it_codes(width, height, words, many, state):
    status = samples.status(
        state=state,
        target=words,
        detail=words,
        folder=words.replace("\0", ""),
        warnings=(words,) * many,
        rejected_reasons={words: 1},
        workers=(WorkerHealth(words, "busy", 1, None),) * many,
        findings=samples.findings(*(samples.candidate(n, -n) for n in range(many))),
    )
    text = draw(status, width, height)
    assert not re.search(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", text)
    assert len(text.splitlines()) <= height
    assert max(map(cell_len, text.splitlines())) <= width


def test_markup_and_escape_codes_appear_as_text():
    awkward = samples.AWKWARD
    status = samples.status(
        target=awkward,
        detail=awkward,
        warnings=(awkward,),
        rejected_reasons={awkward: 12},
        workers=(WorkerHealth(awkward, "busy", 1, 0.02),),
    )
    text = draw(status, width=200, height=50, colours="truecolor")
    assert text.count(samples.AWKWARD_SHOWN) == 5
    assert "\x1b" not in re.sub(r"\x1b\[[\d;]*m", "", text)


def test_a_silent_run_shows_its_age_and_no_rates():
    text = draw(samples.status(state="stalled", answering=False, time_s=time.time() - 120))
    assert "STALLED" in text
    assert "these figures are 2 min" in text
    assert "420 received" in text
    assert not any(live in text for live in ("/s", "median", "left", "bench:101"))


def test_a_run_that_mostly_fails_shows_no_map_limit_or_candidate():
    text = draw(samples.doubtful())
    assert "Do not trust this result. Few frames fit." in text
    assert "map withheld" in text
    assert not any(claim in text for claim in ("12.4", "3.1e-5", "##"))


def test_a_crowded_screen_keeps_the_worker_in_trouble_and_says_what_it_left_out():
    workers = [WorkerHealth(f"node:{n}", "busy", 9, 0.02) for n in range(31)]
    status = samples.status(
        workers=(*workers, WorkerHealth("late:7", "overdue", 1, 0.02)),
        warnings=tuple(f"Warning number {n}." for n in range(12)),
    )
    text = draw(status)
    assert "1 overdue, 31 busy" in text
    assert "late:7" in text
    assert "12 warnings in all" in text
    assert draw(status, whole=True).count("Warning number") == 12


def test_a_run_without_frames_says_what_it_is_doing():
    assert "Learning the bench" in draw(Status("learning"))


def test_the_map_has_x_to_the_right_and_y_up():
    snr = np.zeros((81, 81))
    snr[40 + 30, 40 - 20] = 9.0
    rows = [row.plain for row in pictures.snr_map(snr, (), 9, PLAIN)]
    assert [(r, row.index("#")) for r, row in enumerate(rows) if "#" in row] == [(1, 4)]
    assert rows[4][9] == "*"


def test_the_coloured_map_puts_a_peak_in_the_right_half_of_its_cell():
    snr = np.zeros((17, 17))
    snr[16, 0] = 9.0
    corner = pictures.snr_map(snr, (), 8, pictures.Brush(True, True))[0].spans[0].style
    assert min(corner.color.triplet) > 200
    assert max(corner.bgcolor.triplet) < 30


@settings(max_examples=40)
@given(st.integers(5, 90), st.integers(4, 60), st.integers(0, 10**6), st.sampled_from([-7.0, 7.0]))
def test_shrinking_loses_no_peak(size, cells, place, peak):
    snr = np.full((size, size), 0.5)
    snr.flat[place % snr.size] = peak
    small = pictures.shrink(snr, cells, 2 * cells)
    assert small.shape == (cells, 2 * cells)
    assert set(np.unique(small)) == {0.5, peak}


def test_sparklines_show_trends_and_gaps_but_not_jitter():
    assert pictures.sparkline([1, 2, 3, np.nan, 5, 6, 7], 20, PLAIN) == "▁▂▃ ▅▆▇"
    assert pictures.sparkline([1.0, 1.005, 0.995, 1.0], 20, PLAIN) == "▄▄▄▄"
    assert pictures.sparkline([np.nan], 20, PLAIN) == ""


def test_the_air_the_method_and_what_is_made_up_are_shown():
    findings = dataclasses.replace(
        samples.findings(samples.candidate(injected=True)),
        sky=SkyState(0.11, 0.0, 12.0, 70.0),
        method="speckle interferometry",
        method_reason="No frame fits.",
        locked_share=0.998,
    )
    status = samples.status(findings=findings, simulated=True)
    for text in (draw(status), "\n".join(describe(status))):
        for fact in (
            *("Simulated frames.", "(injected)", "9.55", "4.2 lambda/D", "99.8 % of frames"),
            *("scintillation index 0.11", "dispersion 12 mas towards 70 deg"),
            "speckle interferometry. No frame fits.",
        ):
            assert fact in text
        assert "motion" not in text


def test_events_the_stars_place_and_saturation_are_shown():
    events = (Event(1200, 1.7e9, "cloud", "[b]A cloud came."),)
    text = draw(samples.status(events=events, star_px=(47.25, 51.0), saturated_share=0.25))
    for fact in ("[b]A cloud came.", "(47.2, 51.0) px", "25 % saturated"):
        assert fact in text

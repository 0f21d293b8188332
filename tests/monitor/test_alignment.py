"""The view to align by, as a terminal shows it."""

import io
import os
import re
import select
import threading
import time

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from rich.console import Console

import rtspeckle
from bench_sim import Bench
from rtspeckle.frames import Frame
from rtspeckle.monitor import alignment
from rtspeckle.stream.glimpse import glimpse_of
from rtspeckle.stream.wire.view import Modes, Registration, View
from tests.monitor import samples
from tests.monitor.test_attached import PATIENCE_S, started, terminal
from tools.checks.driven_run import SMALL, DrivenRun

NUMBER = r"([-+\d.]+)"


def drawn(view, size=(80, 24), colours="256", **changes):
    console = Console(file=io.StringIO(), force_terminal=True, color_system=colours)
    console.size = size
    return alignment.screen(samples.status(view=view, **changes), console).renderables


def blob(x, y):
    rows, columns = np.indices((200, 300))
    light = 900 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 200) + 100
    return np.random.default_rng(0).poisson(light).astype(np.uint16)


def test_the_star_is_found_beside_a_hot_pixel_and_none_in_noise():
    frame, dark = blob(211.5, 60.2), blob(-500, 0)
    frame[150, 20] = dark[150, 20] = 65535
    glimpse = glimpse_of(Frame(0, frame), None)
    assert glimpse.star_px == pytest.approx((211.5, 60.2), abs=0.3)
    assert glimpse_of(Frame(0, dark), None).star_px == ()
    text = "\n".join(line.plain for line in drawn(View(glimpse)))
    assert "65,535 ADU, SATURATED" in text and "no fit yet" in text


@given(
    arrays.arrays(
        st.sampled_from(["u1", "i2", "f4", "f8"]), arrays.array_shapes(min_dims=2, max_dims=2)
    ),
    st.sampled_from([(80, 24), (200, 60), (30, 8)]),
    st.sampled_from(["256", None]),
)
def test_any_frame_is_shown_within_the_screen(pixels, size, colours):
    lines = drawn(View(glimpse_of(Frame(0, pixels), None)), size, colours)
    assert len(lines) <= size[1] and max(map(len, lines)) <= size[0]


def test_what_is_stale_is_dimmed_and_dated():
    modes = Modes("sensor", np.zeros(8), 0.5, 0.1), Modes("static", np.ones(8), 0.01, 7.0)
    view = View(glimpse_of(Frame(0, blob(99, 99)), None), modes=modes)
    lines = {line.plain.split(" ")[0]: line for line in drawn(view)}
    assert (lines["sensor"].style, lines["static"].style) == ("", "dim")
    assert lines["static"].plain.endswith(" 7 s old")
    view = View(view.glimpse, registration=Registration(0.0, (0.0, 0.0), 0.0))
    silent = drawn(view, state="stalled", answering=False)
    assert [line.style for line in silent[-4:-1]] == ["dim"] * 3


def wait_for(screen, *wanted):
    """Read the terminal until one screenful has each (pattern, values, tolerance)."""
    deadline_s, seen = time.monotonic() + PATIENCE_S / 2, ""
    while time.monotonic() < deadline_s and select.select([screen], [], [], PATIENCE_S)[0]:
        seen += os.read(screen, 1 << 16).decode(errors="replace")
        *whole, seen = seen.split("\x1b[H")
        for text in (re.sub(r"\x1b\[[\d;?]*\w", "", each) for each in whole):
            found = [re.search(pattern, text) for pattern, *_ in wanted]
            if all(
                match and np.allclose(np.double(match.groups()), values, rtol=0, atol=tolerance)
                for match, (_, values, tolerance) in zip(found, wanted, strict=True)
            ):
                return text
    pytest.fail(text)


@pytest.mark.slow
def test_steps_in_focus_place_and_registration_show_with_their_size(small_config, tmp_path):
    def bench_with(focus_rad=0.0, *settings):
        bench = Bench(small_config(*settings))
        square = 4 * (bench.x_m**2 + bench.x_m[:, None] ** 2)
        bench.static_phase_rad = focus_rad * np.sqrt(3) * (2 * square - 1)
        return bench

    benches, address = [bench_with()], f"ipc://{tmp_path}/frames"
    fits.writeto(tmp_path / "reference.fits", benches[0].wfs_reference)

    def camera():
        with rtspeckle.Publisher(address) as publisher:
            for index in range(10**6):
                if (bench := benches[-1]) is None:
                    return publisher.finish()
                publisher.send((frame := bench.frame(index)).science, frame.wfs)
                time.sleep(0.02)

    settings = ["source.kind=publisher", f"source.address={address}"]
    settings += [f"wfs.reference={tmp_path / 'reference.fits'}"]
    command = ["run", SMALL, "--workers", 1, *(f"--set={each}" for each in settings)]
    focus, star = rf"static +{NUMBER} +{NUMBER}", rf"px, \({NUMBER}, {NUMBER}\) from"
    rotation, shift = rf"rotation {NUMBER} deg", rf"shift \({NUMBER}, {NUMBER}\) cm"
    environment = os.environ | {"TERM": "xterm-256color", "LC_ALL": "C.UTF-8"}
    with DrivenRun(tmp_path / "run", *command, stand_ins=[]) as run, terminal() as (ours, theirs):
        run.until(lambda status: status.workers)
        with started("monitor", run.folder, "--align", stdout=theirs, env=environment):
            (sender := threading.Thread(target=camera, daemon=True)).start()
            try:
                text = wait_for(ours, (focus, 0, 0.05), (star, 0, 2), (shift, 0, 0.4))
                assert all(each in text for each in ("frame", "spots", "model", "residual", "▀"))
                benches.append(bench_with(0.5))
                wait_for(ours, (focus, (0.5, 0), 0.05), (shift, 0, 0.4))
                moved = ["simulation.star_offset_px=[12, -7]"]
                benches.append(bench_with(0.5, *moved))
                wait_for(ours, (star, (12, -7), 1.5))
                moved += ["simulation.wfs_misregistration_m=[0.04, -0.02]"]
                benches.append(bench_with(0.5, *moved, "simulation.wfs_rotation_error_deg=3"))
                wait_for(ours, (shift, (4, -2), 0.4), (rotation, 3, 0.5), (focus, (0.5, 0), 0.1))
            finally:
                benches.append(None)
        sender.join()
        run.finish()

"""Changes during a run: first from made-up records, then from a few small frames."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.sums import Block, Sums
from rtspeckle.detection.transients import find_transient
from rtspeckle.frame.contribution import FrameRecord
from rtspeckle.frame.gate import POOR_FIT
from rtspeckle.frame.survey import NO_STAR
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.changes import Changes
from rtspeckle.pipeline.epochs import Epoch, cut_short
from rtspeckle.pipeline.events import MOST_EVENTS, EventLog
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.repeats import REPEATED
from rtspeckle.pipeline.setup import load_setup
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.sources.registry import open_source

USUAL = {"flux": 1.0, "goodness": 0.95, "x": 40.0, "saturated": 0.0, "reason": ""}


def watch(*stretches, scatter=0.02, seed=0):
    """Each stretch is a count of frames and how they differ. A flux may be a function of the id."""
    changes, rng, ids = Changes(), np.random.default_rng(seed), itertools.count()
    for count, differences in stretches:
        now = USUAL | differences
        for number in itertools.islice(ids, count):
            flux = now["flux"](number) if callable(now["flux"]) else now["flux"]
            record = FrameRecord(
                number,
                1.7e9 + number,
                "rejected" if now["reason"] else "used",
                now["reason"],
                flux_e=1e6 * flux * math.exp(rng.normal(0, scatter)),
                goodness=now["goodness"] * math.exp(rng.normal(0, 0.02)),
                star_x_px=rng.normal(now["x"], 3),
                star_y_px=rng.normal(50, 3),
                saturated_share=now["saturated"],
            )
            if cause := changes.add(record, resolution_px=2.6):
                changes.note_relearning(cause)
    return changes


def near(frame):
    return pytest.approx(frame, abs=8)


def events(changes):
    return [(event.frame, event.kind) for event in changes.log.events]


@pytest.mark.parametrize("at", [40, 1053])
@pytest.mark.parametrize(
    ("change", "kind", "doubt"),
    [
        ({"flux": 0.4}, "cloud", True),
        ({"flux": 1.5}, "flux", True),
        ({"flux": 2.0, "goodness": 1.9}, "gain", False),
        ({"flux": 0.5, "goodness": 0.47}, "gain", False),
        ({"goodness": 1.3}, "fit", False),
        ({"reason": POOR_FIT}, "fit", False),
        ({"reason": NO_STAR}, "no-star", False),
    ],
)
def test_a_lasting_step_is_named_and_relearned_within_100_frames(at, change, kind, doubt):
    changes = watch((at, {}), (200, change))
    first, (relearned_at, second) = events(changes)
    assert (first, second) == ((at, kind), "relearning") and at < relearned_at < at + 100
    assert changes.log.events[0].time_s == 1.7e9 + at
    assert bool(changes.stars.doubt()) == doubt


@pytest.mark.parametrize("reason", ["", POOR_FIT])
@pytest.mark.parametrize("relearned_flux", [1.0, 2.0])
def test_a_new_gain_is_one_star_whatever_the_new_model_makes_of_it(reason, relearned_flux):
    doubled = {"flux": 2.0, "goodness": 1.9, "reason": reason}
    changes = watch((96, {}), (24, doubled), (200, {"flux": relearned_flux}))
    assert [kind for _, kind in events(changes) if kind != "recovered"] == ["gain", "relearning"]
    assert not changes.stars.remark()


def test_a_short_cloud_and_a_shutter_leave_no_doubt():
    changes = watch((100, {}), (50, {"flux": 0.05}), (30, {}), (40, {"reason": NO_STAR}), (90, {}))
    assert events(changes) == [
        (100, "cloud"),
        (150, "flux"),
        (180, "no-star"),
        (near(220), "recovered"),
    ]
    assert not changes.stars.remark()


def test_a_cloud_that_lifts_slowly_leaves_no_doubt():
    lifting = {"flux": lambda number: 0.5 + (number - 200) / 800}
    changes = watch((100, {}), (100, {"flux": 0.5}), (400, lifting), (100, {}))
    assert not changes.stars.remark()


def test_a_brighter_star_in_between_leaves_doubt_until_the_user_lifts_it():
    changes = watch((100, {}), (100, {"flux": 3.0}), (100, {}))
    assert "factor of 3 at frame 100" in changes.stars.doubt()
    changes.stars.unite()
    assert not changes.stars.remark()


def test_a_run_that_ends_in_a_thick_cloud_is_warned_of_and_not_doubted():
    stars = watch((500, {}), (100, {"flux": 0.05})).stars
    assert stars.remark() and not stars.doubt()


def test_a_star_that_the_wind_carries_about_does_not_jump():
    """Frames 2 ms apart: the tilt of 0.8 arcsecond seeing takes tens of them to change."""
    wander = gaussian_filter1d(np.random.default_rng(1).normal(size=(2, 3000)), 12)
    changes = Changes()
    for number, (x, y) in enumerate((wander * 5 / wander.std()).T):
        place = {"star_x_px": x + 25 * (number >= 2000), "star_y_px": y}
        changes.add(FrameRecord(number, math.nan, "used", flux_e=1e6, goodness=1, **place), 2.6)
    assert events(changes) == [(2000, "jump")]


def test_jumps_saturation_and_repeats_are_named_and_start_no_relearning():
    moved = {"x": 65.0}
    stretches = {}, moved, moved | {"saturated": 0.01}, moved, {"reason": REPEATED}
    changes = watch(*((100, each) for each in stretches))
    assert events(changes) == [
        (100, "jump"),
        (200, "saturation"),
        (near(300), "saturation"),
        (400, "repeats"),
    ]
    assert changes.summary()["star"]["x_px"] == pytest.approx(65, abs=10)
    assert changes.summary()["saturated_share"] == 0.2
    assert from_plain(Changes, to_plain(changes)).log == changes.log


@settings(max_examples=12)
@given(st.integers(0, 999), st.floats(0.001, 0.4), st.floats(0, 1.5), st.integers(400, 3000))
def test_scintillation_and_drift_are_no_events(seed, scatter, depth, period):
    drifting = {"flux": lambda number: math.exp(depth * math.sin(2 * math.pi * number / period))}
    assert events(watch((1000, drifting), scatter=scatter, seed=seed)) == []


def test_the_log_keeps_its_beginning_and_its_end():
    log = EventLog()
    for frame in range(2 * MOST_EVENTS):
        log.note(frame, math.nan, "jump", "")
    frames = [event.frame for event in log.events]
    assert (len(frames), frames[0], frames[-1]) == (MOST_EVENTS, 0, 2 * MOST_EVENTS - 1)
    assert log.events[0].time_s is None


@pytest.mark.parametrize(("next_id", "first"), [(16, 16), (17, 22), (22, 22), (29, 32), (32, 32)])
def test_a_relearning_begins_at_the_end_of_a_run(next_id, first):
    model = BenchModel(dataclasses.make_dataclass("Learned", ["run_frames"])(6))
    *kept, new = cut_short([Epoch(1, 16, 32, model), Epoch(2, 32, 64, model)], next_id)
    assert (new.index, new.first, new.model) == (3, first, None)
    assert [epoch.end for epoch in kept] == [first] * (first > next_id)


@pytest.fixture(scope="module")
def analysed(small_config):
    """`analysed(change, count, ...)` passes small frames through `change(id, frames)`."""
    tiny = ["simulation.shape_px=[56, 56]", "simulation.r0_m=0.3", "detection.radius_px=13"]

    def simulate(count, seed, *companions):
        planted = f"simulation.companions={list(companions)}"
        with open_source(small_config(*tiny, planted, f"simulation.seed={seed}")) as source:
            return list(itertools.islice(source.frames(), count)), source.wfs_reference

    frames, reference = simulate(150, 1, [8, -5, 1e-2])
    setup = load_setup(small_config(*tiny), reference)
    processor = Processor(setup)

    def analyse(changed):
        accumulation = Accumulation(setup)
        renumbered = (dataclasses.replace(each, id=n) for n, each in enumerate(changed))
        records = [each.record for each in accumulate(processor, accumulation, renumbered)]
        return accumulation, records

    analyse.frames, analyse.simulate = frames, simulate
    return analyse


def assert_true(accumulation):
    result = accumulation.result()
    (found,) = result.candidates
    assert (found.dx_px, found.dy_px) == pytest.approx((8, -5), abs=0.5) and not result.doubt
    assert found.flux_ratio == pytest.approx(1e-2, rel=0.2)


def test_repeats_are_left_out_and_named(analysed):
    frames = analysed.frames
    four_times = [frame for frame in frames[:24] for _ in range(4)]
    accumulation, records = analysed([*four_times, *frames[:24]])
    assert [record.reason for record in records] == ["", *[REPEATED] * 3] * 24 + [REPEATED] * 24
    assert "96 of 120 frames were rejected. They are repeats" in accumulation.warnings()[0]
    assert_true(accumulation)


@pytest.mark.parametrize(
    ("change", "kind"),
    [(lambda pixels: 2.0 * pixels - 100, "gain"), (lambda pixels: pixels[6:-2, 4:-6], "size")],
)
def test_frames_are_used_again_after_a_new_gain_or_region(analysed, change, kind):
    later = [dataclasses.replace(f, science=change(f.science)) for f in analysed.frames[40:]]
    accumulation, records = analysed([*analysed.frames[:40], *later])
    frame_of = {kind: frame for frame, kind in events(accumulation.state.changes)}
    assert 40 <= frame_of[kind] < 110 and 40 < frame_of["relearning"] < 110
    assert sum(record.outcome == "used" for record in records[110:]) >= 38
    assert_true(accumulation)


def test_a_slew_to_a_star_of_the_same_flux_shows_in_its_companions(analysed):
    (binary, _), (single, _) = analysed.simulate(40, 2, [8, -5, 2e-3]), analysed.simulate(40, 3)
    accumulation, _ = analysed([*binary, *single])
    assert "(+8, -5) pixels vanishes after about 40 used frames" in accumulation.result().doubt


@pytest.mark.parametrize(("at_px", "is_found"), [(2, False), (-8, True)])
def test_a_change_on_a_steady_companions_flank_is_no_other_star(at_px, is_found):
    grid = OffsetGrid(20, 2.6)
    blocks = np.random.default_rng(0).normal(size=(32, 41, 41))
    blocks[:, 20, 30] += 10
    blocks[:16, 20 + at_px, 30] += 8
    sums = Sums([Block(4, None, None)] * 32, frames=128, angle_cosines=128)
    found = find_transient(grid, sums, blocks, np.ones_like(blocks), blocks.sum(axis=0))
    place = found and (found.dx_px, found.dy_px, found.frames, found.appears)
    assert place == ((10, at_px, 64, False) if is_found else None)


def test_a_bad_stretch_does_not_discredit_the_frames_before_it(analysed):
    frames = analysed.frames
    noise = np.random.default_rng(3).normal(0, 60, (45, 56, 56))
    spoiled = [dataclasses.replace(f, science=f.science + noise[f.id - 40]) for f in frames[40:85]]
    accumulation, records = analysed([*frames[:40], *spoiled])
    assert sum(record.outcome == "used" for record in records) == 40
    assert_true(accumulation)

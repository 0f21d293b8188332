"""The source's logic, with no socket and no clock."""

import dataclasses
import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.config.run import Run
from rtspeckle.errors import RtspeckleError
from rtspeckle.frames import Frame
from rtspeckle.instrument.learned import BenchModel
from rtspeckle.pipeline.epochs import Epoch
from rtspeckle.stream.source.backlog import OVERLOAD, POISON, RESTART, Backlog
from rtspeckle.stream.source.dispatch import Dispatcher
from rtspeckle.stream.wire.messages import EpochNotice, Orders, Ready, Start

PIXELS = np.zeros((100, 50), np.uint16)  # 10 kB
LEARNED = EpochNotice(0, 0, 10**9, True, {"model": 0})


class Source:
    """A dispatcher with the accumulator's and the workers' sides played by hand."""

    def __init__(self, live, frames=0, epochs=(LEARNED,), **run):
        self.backlog = Backlog(Run(**run), live)
        self.dispatcher = Dispatcher(self.backlog, Run(**run))
        self.now_s, self.tickets = 0.0, {}
        self.dispatcher.rejoin(Start("s", 0, 0, [], 4))
        self.orders(epochs=list(epochs))
        self.offer(frames)

    def offer(self, frames, age_s=0.0):
        for _ in range(frames):
            self.backlog.offer(Frame(0, PIXELS, time_s=5.0), time.time() - age_s)

    def orders(self, answered=(), watermark=0, checkpointed=0, **fields):
        self.dispatcher.apply_orders(Orders("s", list(answered), watermark, checkpointed, **fields))

    def ask(self, *workers):
        for worker in workers:
            self.dispatcher.ready(
                worker, Ready("", worker, self.tickets.get(worker, 0)), self.now_s
            )
        tasks = dict(self.dispatcher.tasks(self.now_s))
        self.tickets |= {worker: task.ticket for worker, task in tasks.items()}
        return tasks

    def ids(self, *workers):
        return {
            key: [frame.id for frame in task.frames] for key, task in self.ask(*workers).items()
        }

    def losses(self):
        return [(loss.id, loss.outcome, loss.reason) for loss in self.backlog.take_losses()]


def test_a_slow_frame_holds_up_no_other_until_the_window_is_full():
    source = Source(live=False, frames=400)
    assert source.ids("slow", "quick") == {"slow": [0], "quick": [1]}
    done = [1]
    while tasks := source.ids("quick"):
        source.orders(answered=done[-1:])
        done += tasks["quick"]
    assert done == list(range(1, 256))
    source.orders(answered=[0, 255], watermark=256)
    assert source.ids() == {"quick": [256]}


def test_asking_twice_gets_one_frame():
    source = Source(live=False, frames=3)
    assert source.ids("a") == {"a": [0]}
    source.tickets.clear()  # The request crossed the task on the wire.
    assert source.ids("a", "a") == {}


def test_frames_without_the_accumulators_word_are_bounded():
    source = Source(live=False, frames=200)
    while source.ask("a"):
        pass
    assert len(source.backlog.out) == 66


def test_a_model_goes_to_each_worker_once_and_frames_wait_for_their_epoch():
    source = Source(live=False, frames=4, epochs=[EpochNotice(0, 0, 3, True, "first")])
    assert [source.ask(worker)[worker].model for worker in "aab"] == ["first", None, "first"]
    assert source.ask("a") == {}
    source.orders(epochs=[EpochNotice(0, 0, 3, True), EpochNotice(1, 3, 9, True, "second")])
    assert source.ask()["a"].model == "second"
    source.dispatcher.lose("b")
    again = source.ask("a")["a"]
    assert (again.frames[0].id, again.model) == (2, "first")


def test_one_worker_learns_and_the_same_frames_are_then_processed():
    source = Source(live=False, frames=3, epochs=[EpochNotice(0, 0, 9, False)])
    assert source.ask("a", "b") == {}
    source.offer(3)
    assert source.ids() == {"a": [0, 1, 2, 3]}
    assert [worker.state for worker in source.dispatcher.health(0.0)] == ["learning", "idle"]
    assert source.ask("a") == {}
    source.orders(epochs=[EpochNotice(0, 0, 9, True, "model")])
    assert source.ids() == {"b": [0], "a": [1]}


@pytest.mark.parametrize("live", [False, True])
def test_a_short_recording_or_a_slow_stream_is_learned_from_what_it_has(live):
    source = Source(live, epochs=[EpochNotice(0, 0, 9, False)])
    source.offer(2, age_s=60.0)
    if not live:
        assert source.ask("a") == {}
        source.dispatcher.exhausted = True
    assert source.ids("a") == {"a": [0, 1]}


def test_a_slow_stream_is_not_learned_from_a_first_frame_that_is_too_small():
    source = Source(live=True, epochs=[EpochNotice(0, 0, 16, False, None)])
    source.backlog.offer(Frame(0, PIXELS[:8]), time.time() - 60)
    assert source.ids("a") == {}
    source.offer(1)
    assert source.ids() == {"a": [0, 1]}


def test_the_frames_to_learn_from_outlast_an_overload():
    source = Source(live=True, frames=4, epochs=[EpochNotice(0, 0, 9, False)], queue_frames=16)
    assert source.ids("a") == {"a": [0, 1, 2, 3]}
    source.offer(100)
    source.orders(epochs=[LEARNED])
    assert [source.ids("a")["a"] for _ in range(5)] == [[0], [1], [2], [3], [88]]


def test_a_learning_that_ends_workers_is_tried_in_halves_and_then_given_up():
    source = Source(live=False, frames=4, epochs=[EpochNotice(0, 0, 9, False)], max_attempts=1)
    learnings = []
    for worker in "abcdef":
        learnings.append(source.ids(worker)[worker])
        source.dispatcher.lose(worker)
    assert learnings == [[0, 1, 2, 3]] * 4 + [[0, 2], [1, 3]]
    assert source.dispatcher.warnings
    with pytest.raises(RtspeckleError, match="while learning"):
        source.ask("g")


def test_a_frame_that_ends_workers_again_and_again_is_set_aside():
    source = Source(live=False, frames=2, max_attempts=3)
    for worker in "abc":
        assert source.losses() == []
        assert source.ids(worker) == {worker: [0]}
        source.dispatcher.lose(worker)
    assert source.losses() == [(0, "rejected", POISON)]
    assert source.ids("d") == {"d": [1]}


def test_an_overdue_frame_goes_to_one_more_worker_and_no_further():
    source = Source(live=False, frames=4)
    source.ask("hung")
    for _ in range(4):
        source.now_s += 0.02
        source.ask("a")
    source.orders(answered=[1, 2, 3])
    source.now_s += 4.0
    source.dispatcher.check(source.now_s)
    assert source.dispatcher.health(source.now_s)[0].state == "overdue"
    assert source.ids() == {"a": [0]}
    source.now_s += 60.0
    source.dispatcher.check(source.now_s)
    assert source.ids("b") == {}


def test_an_answer_that_never_arrives_is_asked_for_again():
    source = Source(live=False, frames=1)
    source.ask("a")
    source.ask("a")
    source.dispatcher.check(4.0)
    assert source.ids() == {}
    source.dispatcher.check(6.0)
    assert source.ids() == {"a": [0]}


def test_an_answer_that_dies_with_its_worker_s_next_task_blames_only_that_task():
    source = Source(live=False, frames=2, max_attempts=1)
    assert [source.ids("a"), source.ids("a")] == [{"a": [0]}, {"a": [1]}]
    source.dispatcher.lose("a")
    source.dispatcher.check(6.0)
    assert source.losses() == [(1, "rejected", POISON)]
    assert source.ids("b") == {"b": [0]}


@pytest.mark.parametrize(("policy", "first"), [("drop-oldest", 0), ("drop-newest", 16)])
def test_overload_drops_by_the_named_policy(policy, first):
    source = Source(live=True, frames=20, queue_frames=16, overflow=policy)
    assert source.losses() == [(first + n, "dropped", OVERLOAD) for n in range(4)]
    assert source.backlog.received == 20


def test_the_queue_is_also_bounded_in_bytes():
    source = Source(live=True, frames=300, buffer_mb=1)
    assert len(source.backlog.fresh) == 100


def test_a_source_that_can_wait_drops_nothing():
    backlog = Backlog(Run(queue_frames=16), live=True, can_wait=True)
    for _ in range(24):
        backlog.offer(Frame(0, PIXELS), 0.0)
    assert (len(backlog.fresh), backlog.take_losses()) == (24, [])


def test_a_live_run_repeats_what_a_checkpoint_lacks_and_owns_up_to_what_it_cannot():
    source = Source(live=True, buffer_mb=1)
    for frame_id in range(150):
        source.offer(1)
        source.ask("a")
        source.orders(answered=[frame_id], checkpointed=min(frame_id, 30))
    source.dispatcher.rejoin(Start("s", 35, 30, [33], 4))
    assert source.losses() == [(n, "dropped", RESTART) for n in range(30, 50) if n != 33]
    assert [entry.frame.id for entry in source.backlog.reserved] == list(range(50, 150))


def test_a_paused_replay_hands_out_nothing():
    source = Source(live=False, frames=2)
    source.orders(paused=True)
    assert source.ids("a") == {}
    source.orders()
    assert source.ids() == {"a": [0]}


def in_runs(frames):
    return [dataclasses.replace(LEARNED, run_frames=frames)]


@given(st.integers(0, 99), st.integers(1, 99), st.integers(1, 64), st.integers(0, 98))
def test_the_source_and_the_pipeline_agree_on_the_runs(first, length, run_frames, offset):
    model, frame_id = BenchModel(SimpleNamespace(run_frames=run_frames)), first + offset % length
    notice = EpochNotice(0, first, first + length, True, run_frames=run_frames)
    assert notice.run_of(frame_id) == Epoch(0, first, first + length, model).run_of(frame_id)


def test_a_replay_hands_out_whole_runs_and_a_short_one_only_at_its_end():
    epochs = [EpochNotice(0, 0, 6, True, "a", 4), EpochNotice(1, 6, 99, True, "b", 3)]
    source = Source(live=False, epochs=epochs)
    source.offer(11, age_s=60.0)
    assert source.ids(*"abcd") == {"a": [0, 1, 2, 3], "b": [4, 5], "c": [6, 7, 8]}
    source.dispatcher.exhausted = True
    assert source.ids() == {"d": [9, 10]}


@pytest.mark.parametrize(
    ("ages_s", "goes"), [((0.1, 0.0), False), ((0.6, 0.5), True), ((2.5, 0.0), True)]
)
def test_a_live_run_waits_a_moment_to_be_whole(ages_s, goes):
    source = Source(live=True, epochs=in_runs(8))
    for age_s in ages_s:
        source.offer(1, age_s)
    assert source.ids("a") == ({"a": [0, 1]} if goes else {})


@pytest.mark.parametrize(
    ("policy", "kept"), [("drop-oldest", range(16, 32)), ("drop-newest", range(16))]
)
def test_overload_drops_whole_runs(policy, kept):
    source = Source(live=True, frames=30, epochs=in_runs(8), queue_frames=16, overflow=policy)
    first = source.ids("a")["a"]
    source.offer(10)
    assert [*first, *source.ids("b")["b"]] == list(kept)
    assert source.ids("c") == {"c": list(range(32, 40))}
    assert sorted(loss[0] for loss in source.losses()) == sorted({*range(32)} - {*kept})


def test_a_run_longer_than_the_queue_is_cut_to_fit():
    source = Source(live=True, frames=100, epochs=in_runs(64), queue_frames=16)
    assert source.ids("a") == {"a": list(range(88, 96))}


def test_a_frame_that_ends_workers_costs_its_run_nothing_else():
    source = Source(live=False, frames=8, epochs=in_runs(8), max_attempts=2)
    done = []
    while ids := source.ids("a").get("a"):
        if 5 in ids:
            source.dispatcher.lose("a")
        else:
            done.append(ids)
    assert (done, source.losses()) == ([[0, 1, 2, 3], [6, 7], [4]], [(5, "rejected", POISON)])


def test_a_long_run_is_not_overdue_as_soon_as_a_frame():
    source = Source(live=False, frames=200, epochs=in_runs(64), frame_timeout_s=1)
    for _ in range(3):
        source.ask("a")
        source.now_s += 32.0
        source.dispatcher.check(source.now_s)
    (worker,) = source.dispatcher.health(source.now_s)
    assert (worker.state, worker.frames, worker.seconds_per_frame) == (
        "busy",
        128,
        pytest.approx(0.5),
    )


def test_a_live_run_that_comes_back_while_the_bench_is_relearned_is_learned_from():
    source = Source(live=True, frames=4, epochs=in_runs(4))
    source.ask("a")
    source.orders(epochs=[EpochNotice(1, 4, 20, False)])
    source.dispatcher.lose("a")
    assert source.ask("b")["b"].learn
    source.orders(epochs=[EpochNotice(1, 4, 20, True, "model", 4)])
    assert source.ids("b") == {"b": [0, 1, 2, 3]}


def quick_source(live, frame_s, **arguments):
    """Two workers that have shown their speed, over the first eight frames."""
    source = Source(live, frames=8, **arguments)
    while source.ask("a", "b"):
        source.now_s += frame_s * source.backlog.run_frames
    source.orders(answered=range(8), watermark=8)
    source.dispatcher.check(source.now_s)
    return source


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(("frame_s", "runs"), [(0.02, [2]), (0.0026, [2, 2, 2])])
def test_a_task_takes_several_whole_runs_only_from_quick_workers(live, frame_s, runs):
    source = quick_source(live, frame_s, epochs=in_runs(2))
    source.offer(sum(runs) + 3)
    first, second = source.ask().values()
    assert (first.runs, second.runs) == (runs, [2])
    assert [frame.id for frame in first.frames + second.frames] == list(range(8, 10 + sum(runs)))


def test_a_task_ends_with_its_epoch():
    epochs = [EpochNotice(0, 0, 11, True, "first"), EpochNotice(1, 11, 999, True, "second")]
    source = quick_source(False, 1e-4, epochs=epochs)
    source.offer(6)
    assert source.ids() == {"a": [8, 9, 10], "b": [11, 12, 13]}


def test_a_frame_that_ends_workers_costs_the_other_runs_of_its_task_nothing():
    source = quick_source(False, 1e-4, max_attempts=1)
    source.offer(4)
    assert source.ids() == {"a": [8, 9, 10, 11]}
    for worker in "ab":
        source.dispatcher.lose(worker)
    done = []
    while ids := source.ids("a").get("a"):
        if 10 in ids:
            source.dispatcher.lose("a")
        else:
            done.append(ids)
    assert (done, source.losses()) == ([[8], [9], [11]], [(10, "rejected", POISON)])


EVENTS = st.sampled_from(
    ["frames", "a", "b", "kill a", "mute b", "orders", "save", "restart", "wait"]
)


@settings(max_examples=150)
@given(st.lists(EVENTS, max_size=60), st.sampled_from([1, 3, 8]), st.sampled_from([1, 7]))
def test_whatever_happens_to_a_live_run_every_frame_is_settled(events, run_frames, task_frames):
    source = Source(
        live=True, epochs=in_runs(run_frames), queue_frames=16, buffer_mb=1, max_attempts=2
    )
    settled, saved, in_hand, answered = {}, {}, {}, []

    def watermark(books):
        return next(n for n in range(len(books) + 1) if n not in books)

    def happen(event):
        nonlocal settled, saved
        worker, source.dispatcher.task_frames = event.split()[-1], task_frames
        if event == "frames":
            source.offer(11, age_s=1.0)
        elif event in ("a", "b", "mute b"):
            for frame_id in in_hand.pop(worker, []) * (event == worker):
                settled.setdefault(frame_id, "used")
                answered.append(frame_id)
            in_hand.update(source.ids(worker))
        elif event == "kill a":
            in_hand.pop("a", None)
            source.dispatcher.lose("a")
        elif event == "orders":
            for frame_id, _, reason in source.losses():
                settled.setdefault(frame_id, reason)
            source.orders(answered, watermark(settled), watermark(saved))
            answered.clear()
        elif event == "save":
            saved = dict(settled)
        elif event == "restart":
            settled, mark = dict(saved), watermark(saved)
            in_hand.clear()
            answered.clear()
            source.dispatcher.rejoin(
                Start("s", len(saved), mark, [n for n in saved if n > mark], 4)
            )
            source.orders(epochs=in_runs(run_frames))
        else:
            source.now_s += 6.0
            source.dispatcher.check(source.now_s)

    for event in events + ["a", "b", "orders", "wait"] * 120:
        happen(event)
    assert sorted(settled) == list(range(11 * Counter(events)["frames"]))
    assert source.backlog.size_bytes == 0

"""Who gets the frames for which the fit has no time."""

from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.stream.source.backlog import OVERLOAD
from rtspeckle.stream.source.surplus import MOST_SHARE, SAVED_S
from rtspeckle.stream.wire.messages import EpochNotice, Start, SurplusNotice
from tests.stream.source.test_dispatch import Source

UNLEARNED = [EpochNotice(0, 0, 16, False)]


def test_frames_wait_for_the_first_look_and_then_go_on_while_the_bench_is_learned():
    source = Source(live=True, epochs=UNLEARNED, queue_frames=16)
    source.dispatcher.learning_frames = 8
    source.orders(surplus=SurplusNotice(1, look=0))
    source.offer(8)
    tasks = source.ask("looks", "learns")
    assert [(each.learn, each.surplus) for each in tasks.values()] == [(True, True), (True, False)]
    source.offer(40)
    assert source.ask("looks") == {} and source.losses() == []
    source.orders(surplus=SurplusNotice(2, "weights"))
    task = source.ask()["looks"]
    assert (task.model, [frame.id for frame in task.frames]) == ("weights", list(range(8, 32)))
    source.dispatcher.lose("looks")
    again = source.ask("another")["another"]
    assert (again.surplus, again.model, again.frames) == (True, "weights", task.frames)


def test_the_surplus_is_dropped_if_it_gets_no_model():
    for fails in True, False:
        source = Source(live=True, epochs=UNLEARNED, queue_frames=16)
        source.dispatcher.learning_frames = 8
        source.orders(surplus=SurplusNotice(1, look=0))
        source.offer(20)
        for worker in "ab" * fails:
            assert source.ask(worker)[worker].surplus
            source.dispatcher.lose(worker)
        source.orders(surplus=None if fails else SurplusNotice(2))
        assert source.losses() == [(i, "dropped", OVERLOAD) for i in range(4)]


def test_a_burst_that_has_ended_before_any_worker_asked_is_not_left_waiting():
    for frames, looks in (40, True), (18, False):
        source = Source(live=True, queue_frames=16)
        source.dispatcher.learning_frames, source.dispatcher.exhausted = 8, True
        source.orders(surplus=SurplusNotice(1, look=0))
        source.offer(frames)
        source.backlog.take(frames)
        assert [task.learn for task in source.ask("a").values()] == [True] * looks
        assert looks or not source.backlog.waiting


@settings(max_examples=12)
@given(st.integers(1, 120), st.integers(40, 99))
def test_every_frame_has_one_fate_and_the_fit_keeps_its_share(rate_hz, restart_at):
    source = Source(live=True, queue_frames=64)
    notice, epochs = SurplusNotice(1, "weights"), [EpochNotice(0, 0, 10**9, True, "model", 8)]
    source.orders(surplus=notice, epochs=epochs)
    fates, busy_s = [], {True: 0.0, False: 0.0}
    for step in range(10**6):
        source.offer(int(min(source.now_s, 40) * rate_hz) - source.backlog.next_id)
        source.dispatcher.exhausted = source.now_s >= 40
        if step == restart_at:
            fates += [frame_id for frame_id, *_ in source.losses()]
            source.dispatcher.rejoin(Start("s", source.backlog.next_id, 0, fates, 4))
            source.orders(surplus=notice, epochs=epochs)
        if task := source.ask("a").get("a"):
            seconds = len(task.frames) * (0.02 if task.surplus else 0.1)
            busy_s[task.surplus] += seconds * (source.now_s < 40)
            fates += (ids := [frame.id for frame in task.frames])
            source.orders(answered=ids)
        elif source.dispatcher.exhausted:
            break
        source.now_s += seconds if task else 0.05
        assert source.backlog.waiting <= 5 * 64
    dropped = [frame_id for frame_id, *_ in source.losses()]
    assert sorted(fates + dropped) == list(range(40 * rate_hz))
    assert not dropped or rate_hz > 25
    assert busy_s[True] <= MOST_SHARE * 40 + 2 * SAVED_S + 1  # The restart saves time anew.

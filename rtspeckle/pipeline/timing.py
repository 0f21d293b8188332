"""The unit T, and a profiler that shares CPU time out among named stages."""

import signal
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np
import pyfftw

OTHER = "other"
_SAMPLE_S = 0.001
"""The kernel rounds this up to its tick, commonly 4 ms."""


def transform_seconds() -> float:
    """T: the CPU time of one 256 x 256 complex64 transform by pyFFTW, planned with FFTW_MEASURE."""
    source, target = (pyfftw.empty_aligned((256, 256), np.complex64) for _ in range(2))
    times_s = []
    # The planner can be misled on a busy machine, and a slow T would flatter every figure.
    for _ in range(3):
        pyfftw.forget_wisdom()
        plan = pyfftw.FFTW(source, target, (0, 1), flags=("FFTW_MEASURE",))
        source[:] = np.random.default_rng(0).standard_normal(source.shape)
        times_s.append(seconds_per_call(plan.execute, batches=3))
    return min(times_s)


def seconds_per_call(call: Callable[[], object], batches: int = 9, batch_s: float = 0.03) -> float:
    """The CPU time of a call in this thread: the median of several batches, after a first call."""
    call()
    means = []
    for _ in range(batches):
        started, calls = time.thread_time(), 0
        while (spent := time.thread_time() - started) < batch_s:
            call()
            calls += 1
        means.append(spent / calls)
    return statistics.median(means)


@contextmanager
def profile(stages: Mapping[str, Sequence[Callable[..., Any]]]) -> Iterator[dict[str, float]]:
    """The main thread's CPU seconds by stage, complete once the block is left.

    Each sample of the stack goes to the first stage that has one of its functions on it, or else to
    `OTHER`. So the total is exact, the shares are statistical, and the timed code is not touched.
    """
    codes = {name: {call.__code__ for call in calls} for name, calls in stages.items()}
    seconds: dict[str, float] = defaultdict(float)
    last = time.thread_time()

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal last
        stack = set()
        while frame is not None:
            stack.add(frame.f_code)
            frame = frame.f_back
        previous, last = last, time.thread_time()
        seconds[next((name for name in codes if codes[name] & stack), OTHER)] += last - previous

    handler = signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, _SAMPLE_S, _SAMPLE_S)
    try:
        yield seconds
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        sample(0, None)

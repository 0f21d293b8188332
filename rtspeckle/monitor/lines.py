"""The status as plain lines, for a pipe or a service log."""

import math
import re
import time

from rtspeckle.detection.result import Event
from rtspeckle.monitor import phrases
from rtspeckle.results.report import wording
from rtspeckle.stream.wire.status import Status
from rtspeckle.text import printable


def describe(status: Status) -> list[str]:
    """The whole state, a fact a line."""
    frames, notice = status.frames, phrases.notice(status)
    state = f"{printable(status.state)} after {wording.duration(status.elapsed_s)}"
    facts = [
        ("Target", printable(status.target)),
        ("State", f"{state}: {notice}" if notice else state),
        ("Progress", phrases.progress(status) if status.total_frames and not status.ended else ""),
        ("Frames", f"{frames.received:,} received, {frames.used:,} used, {phrases.losses(status)}"),
        ("Reasons", "; ".join(phrases.reasons(status))),
        ("Locked", phrases.lock(status)),
        ("Rate", phrases.rate(status)),
        ("Latency", phrases.latency(status)),
        ("Workers", phrases.worker_states(status)),
        *(("Worker", phrases.worker(worker)) for worker in phrases.workers(status)),
        *((name, value) for name, value, _ in phrases.conditions(status)),
        ("Star", phrases.star(status)),
        ("Air", "; ".join(phrases.sky(status))),
        ("Method", phrases.method(status)),
        ("Limit", "; ".join(filter(None, (phrases.limit(status), phrases.limit_place(status))))),
        ("Verdict", phrases.verdict(status).sentence),
    ]
    for number, c in enumerate(phrases.candidates(status), 1):
        separation = phrases.lambda_over_d(status, c.separation_mas)
        remarks = (separation and f"{separation} lambda/D", "injected" * c.injected)
        text = (
            f"S/N {c.snr:.1f}, flux ratio {wording.with_error(c.flux_ratio, c.flux_ratio_error)}, "
            f"at ({c.dx_px:+.1f}, {c.dy_px:+.1f}) px, {c.separation_mas:.1f} mas, "
            f"PA {wording.position_angle(c)} deg, {wording.magnitude(c)} mag"
        )
        text += "".join(f", {remark}" for remark in remarks if remark)
        text += f"; {suspicion}" if (suspicion := wording.suspicion(c)) else ""
        facts.append((f"Candidate {number}", text))
    facts += [("Warning", printable(warning)) for warning in status.warnings]
    facts += [("Event", phrases.event(event)) for event in status.events]
    return [f"{name}: {value}" for name, value in facts + phrases.files(status) if value]


def brief(status: Status) -> str:
    """The state in one line."""
    best, limit = phrases.candidates(status)[:1], phrases.limit(status)
    parts = [
        phrases.notice(status),
        phrases.progress(status),
        phrases.losses(status) if phrases.counted(status) > status.frames.used else "",
        phrases.lock(status) and f"{phrases.lock(status)} locked",
        phrases.rate(status) if status.frames.received else "",
        limit and f"limit {limit}",
        *(f"best S/N {c.snr:.1f} at ({c.dx_px:+.1f}, {c.dy_px:+.1f}) px" for c in best),
    ]
    clock = time.strftime("%H:%M:%S")
    return f"{clock} {printable(status.state)}: {'; '.join(part for part in parts if part)}"


class Log:
    """Chooses the lines: the whole state first and last, and between them only what is news."""

    def __init__(self, every_s: float) -> None:
        self._every_s = every_s
        self._last_s = -math.inf
        self._state: str | None = None
        self._warned: set[str] = set()
        self._events: set[Event] = set()

    def lines(self, status: Status, now_s: float) -> list[str]:
        whole = status.ended or (self._state is None and status.frames.received > 0)
        # A warning whose numbers change is still the same warning.
        warnings = {re.sub(r"\d[\d.,]*", "", text): text for text in status.warnings}
        news = [f"Warning: {printable(warnings[w])}" for w in warnings if w not in self._warned]
        news += [f"Event: {phrases.event(e)}" for e in status.events if e not in self._events]
        self._warned, self._events = set(warnings), set(status.events)
        if whole or status.state != self._state or now_s - self._last_s >= self._every_s:
            self._state, self._last_s = status.state, now_s
            return describe(status) if whole else [brief(status), *news]
        return news

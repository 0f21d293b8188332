"""A status in words, for both the console and the plain lines. All of it is safe to print."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from rtspeckle.detection.result import Candidate, Event
from rtspeckle.results.report import wording
from rtspeckle.results.report.wording import Verdict, duration, ratio
from rtspeckle.stream.wire.status import Status, WorkerHealth
from rtspeckle.text import printable

_DATES_S = 3e8, 9e9  # Other stamps count from a camera's start.
_WAITING = {
    "starting": "Starting.",
    "learning": "Learning the bench from the first frames. The first run after installing "
    "takes longer, as it compiles its kernels.",
}


def is_current(status: Status) -> bool:
    """Whether the rates, the latency and the workers describe this moment."""
    return status.answering and not status.ended


def is_stale(status: Status) -> bool:
    """Whether the figures are the last ones heard from a run that did not end in good order."""
    return not status.answering and status.state in ("stalled", "gone")


def verdict(status: Status) -> Verdict:
    injected = sum(each.injected for each in status.findings.candidates) if status.findings else 0
    return _unmarked_verdict(status).marked(status.simulated, injected)


def _unmarked_verdict(status: Status) -> Verdict:
    frames, findings = status.frames, status.findings
    if findings is None:
        if not status.ended and (frames.used or not frames.rejected):
            return Verdict("nothing", _WAITING.get(status.state, "No result yet."))
        return wording.judge(frames.used, frames.rejected, None)
    found = findings.candidates, _limit(status), findings.doubt, findings.north_stated
    used = frames.used or findings.frames_used  # The frames of a first look are not counted yet.
    return wording.judge(used, frames.rejected, *found, findings.searched_mas, findings.notices)


def candidates(status: Status) -> Sequence[Candidate]:
    """The candidates that may be shown."""
    return status.findings.candidates if status.findings and verdict(status).trusted else ()


def limit(status: Status) -> str:
    """The limit that may be shown, or nothing."""
    return _limit(status) if verdict(status).trusted else ""


def _limit(status: Status) -> str:
    findings = status.findings
    return wording.limit_at(findings.limit, findings.limit_separation_mas) if findings else ""


def lambda_over_d(status: Status, separation_mas: float) -> str:
    """`4.2`, or nothing where the resolution is not known."""
    findings = status.findings
    if findings is None or not findings.resolution_px:
        return ""
    return f"{separation_mas / (findings.resolution_px * findings.pixel_scale_mas):.1f}"


def limit_place(status: Status) -> str:
    """What the limit means, beyond its value."""
    if not (status.findings and limit(status)):
        return ""
    separation = lambda_over_d(status, status.findings.limit_separation_mas)
    return f"5 sigma, at {separation} lambda/D" if separation else "5 sigma"


def method(status: Status) -> str:
    """Which method ran and why, if it is not the wavefront fit."""
    findings = status.findings
    return wording.method_note(findings.method, findings.method_reason) if findings else ""


def lock(status: Status) -> str:
    """With a camera alone, the share of frames whose wavefront was found."""
    share = status.findings.locked_share if status.findings else None
    return "" if share is None else f"{wording.percent(share)} of frames"


def sky(status: Status) -> list[str]:
    """The effects of the air that the frames show."""
    facts = wording.sky_facts(status.findings.sky if status.findings else None)
    return [f"{name.lower()} {value}" for name, value in facts if value]


def star(status: Status) -> str:
    """The star's place on the detector, and the share of frames with saturated pixels."""
    parts = ["({:.1f}, {:.1f}) px".format(*status.star_px)] if len(status.star_px) == 2 else []
    if (share := status.saturated_share) is not None:
        parts.append(f"{wording.percent(share)} saturated")
    return ", ".join(parts)


def event(entry: Event) -> str:
    """`frame 1,050 at 23:41:07: ...`, in local time if the frame has a date."""
    is_date = entry.time_s is not None and _DATES_S[0] < entry.time_s < _DATES_S[1]
    clock = time.strftime(" at %H:%M:%S", time.localtime(entry.time_s)) if is_date else ""
    return f"frame {entry.frame:,}{clock}: {printable(entry.text)}"


def notice(status: Status) -> str:
    """Why the run is not simply going, and how old its figures are if it does not answer."""
    parts = [printable(status.detail).rstrip(".")] if status.detail else []
    if is_stale(status) and status.time_s:
        parts.append(f"these figures are {duration(time.time() - status.time_s)} old")
    return "; ".join(parts)


def counted(status: Status) -> int:
    return status.frames.used + status.frames.rejected + status.frames.dropped


def seconds_left(status: Status) -> float | None:
    """Until the last frame is counted, at the present rate."""
    rate_hz = status.received_hz if status.live else status.processed_hz
    if status.state != "running" or not (status.answering and status.total_frames and rate_hz):
        return None
    return max(status.total_frames - counted(status), 0) / rate_hz


def progress(status: Status) -> str:
    if not status.total_frames:
        return wording.count(counted(status), "frame")
    left = seconds_left(status)
    text = f"{counted(status):,} of {status.total_frames:,} frames"
    return text if left is None else f"{text}, {duration(left)} left"


def losses(status: Status) -> str:
    text = f"{status.frames.rejected:,} rejected, {status.frames.dropped:,} dropped"
    return f"{text}, {status.unpaired:,} unpaired" if status.unpaired else text


def reasons(status: Status) -> list[str]:
    """Why frames were rejected or dropped, commonest first."""
    counts = Counter(status.rejected_reasons) + Counter(status.dropped_reasons)
    if status.bad_messages:
        counts["bad messages"] = status.bad_messages
    return [f"{printable(reason)} ({number:,})" for reason, number in counts.most_common()]


def rate(status: Status) -> str:
    if is_current(status):
        rates = f"{_rate(status.received_hz)} in, {_rate(status.processed_hz)} done"
        return f"{rates}, {status.queued:,} queued"
    if status.state in ("finished", "stopped") and status.elapsed_s:
        processed = status.frames.used + status.frames.rejected
        return f"{_rate(processed / status.elapsed_s)} over the whole run"
    return ""


def _rate(hertz: float) -> str:
    return f"{hertz:.1f}/s" if hertz < 100 else f"{hertz:,.0f}/s"


def latency(status: Status) -> str:
    median, worst = status.latency_median_s, status.latency_p99_s
    if not is_current(status) or median is None or worst is None:
        return ""
    return f"{_brief(median)} median, 99 % within {_brief(worst)}"


def _brief(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"


def latest(values: Sequence[float]) -> float | None:
    """The last known value of a history."""
    return next((value for value in reversed(values) if math.isfinite(value)), None)


def conditions(status: Status) -> list[tuple[str, str, Sequence[float]]]:
    """The name, latest value and history of the seeing, the flux and the goodness of fit."""
    history = status.history
    r0_m, flux_e, goodness = map(latest, (history.r0_m, history.flux_e, history.goodness))
    return [
        ("Seeing", "" if r0_m is None else f"r0 {100 * r0_m:.1f} cm", history.r0_m),
        ("Flux", "" if flux_e is None else f"{ratio(flux_e, 3)} e-", history.flux_e),
        ("Fit", "" if goodness is None else f"{goodness:.2f}", history.goodness),
    ]


def workers(status: Status) -> list[WorkerHealth]:
    """The workers of a run that answers, those in trouble first."""
    present = status.workers if is_current(status) else ()
    return sorted(present, key=lambda worker: worker.state != "overdue")


def worker_states(status: Status) -> str:
    if not is_current(status):
        return ""
    states = Counter(worker.state for worker in workers(status))
    return ", ".join(f"{number} {printable(state)}" for state, number in states.items()) or "none"


def worker(health: WorkerHealth) -> str:
    pace = f", {_brief(health.seconds_per_frame)}" if health.seconds_per_frame else ""
    return printable(f"{health.state:<4} {health.frames:,} done{pace}  {health.name}")


def files(status: Status) -> list[tuple[str, str]]:
    """Where the results are."""
    if not status.folder:
        return []
    folder = Path(status.folder)
    shown = folder.relative_to(Path.cwd()) if Path.cwd() in folder.parents else folder
    places = [("Results", printable(shown))]
    if status.ended and (folder / "report.html").is_file():
        places.append(("Report", printable(shown / "report.html")))
    return places

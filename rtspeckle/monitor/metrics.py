"""A Prometheus endpoint that serves the latest status."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from rtspeckle.errors import InputError
from rtspeckle.monitor import phrases
from rtspeckle.stream.wire.status import Status
from rtspeckle.text import printable

Samples = dict[tuple[str, ...], float | None]
Metric = tuple[str, str, tuple[str, ...], Samples]


def metrics(status: Status) -> Iterator[Metric]:
    """Each metric's name, help, label names, and values by label. Only totals outlive an answer."""
    frames = status.frames
    yield "state", "1 for the run's state.", ("state",), {(printable(status.state),): 1}
    yield _single("up", "1 while the run answers.", phrases.is_current(status))
    yield _single("frames_received_total", "Frames received.", frames.received)
    yield _single("frames_used_total", "Frames used.", frames.used)
    yield _single("frames_rejected_total", "Frames rejected.", frames.rejected)
    yield _single("frames_dropped_total", "Frames dropped.", frames.dropped)
    yield _single("frames_unpaired_total", "Frames without a partner.", status.unpaired)
    lost = Counter(status.rejected_reasons) + Counter(status.dropped_reasons)
    by_reason: Samples = {(printable(reason),): number for reason, number in lost.items()}
    yield "frames_unused_total", "Frames rejected or dropped.", ("reason",), by_reason
    yield _single("warnings", "Current warnings.", len(status.warnings))
    if not phrases.is_current(status):
        return
    yield _single("frames_queued", "Frames that wait for a worker.", status.queued)
    yield _single("latency_median_seconds", "Arrival to counting.", status.latency_median_s)
    yield _single("latency_p99_seconds", "Its 99th percentile.", status.latency_p99_s)
    states = Counter(printable(worker.state) for worker in status.workers)
    names = sorted({"idle", "busy", "learning", "overdue", *states})
    yield "workers", "Connected workers.", ("state",), {(name,): states[name] for name in names}
    history = status.history
    yield _single("r0_meters", "The Fried parameter.", phrases.latest(history.r0_m))
    yield _single("flux_electrons", "Flux in a frame.", phrases.latest(history.flux_e))
    yield _single("goodness", "Goodness of fit.", phrases.latest(history.goodness))
    if status.findings and phrases.verdict(status).trusted:
        candidates = status.findings.candidates
        yield _single("limit_ratio", "The 5 sigma limit.", status.findings.limit)
        yield _single("candidates", "Candidates listed.", len(candidates))
        yield _single(
            "best_snr", "The best candidate's S/N.", candidates[0].snr if candidates else None
        )


def _single(name: str, text: str, value: float | None) -> Metric:
    return name, text, (), {(): value}


class _Collector:
    def __init__(self) -> None:
        self.status: Status | None = None

    def update(self, status: Status) -> None:
        self.status = status

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        for name, text, labels, samples in metrics(self.status) if self.status else ():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"rtspeckle_{name}", text, labels=labels)
            for values, value in samples.items():
                if value is not None and math.isfinite(value):
                    family.add_metric(values, value)
            yield family


@contextlib.contextmanager
def serve_metrics(address: str) -> Iterator[tuple[str, Callable[[Status], None]]]:
    """Serve at `PORT` on loopback, or at `HOST:PORT`. Yields the URL and what takes each status."""
    host, _, port = address.rpartition(":")
    host = host or "127.0.0.1"
    if not (port.isdecimal() and len(port) <= 5 and int(port) < 65536):
        raise InputError(f"--prometheus {address}: give a port, such as 9464, or HOST:PORT")
    try:
        from prometheus_client import CollectorRegistry, start_http_server
    except ImportError:
        raise InputError(
            "--prometheus needs the prometheus extra: pip install prometheus-client"
        ) from None
    registry, collector = CollectorRegistry(), _Collector()
    registry.register(collector)
    try:
        server, _ = start_http_server(int(port), host.strip("[]"), registry)
    except (OSError, UnicodeError) as error:
        raise InputError(f"--prometheus {address}: {error}") from None
    try:
        yield f"http://{host}:{server.server_port}/metrics", collector.update
    finally:
        server.shutdown()
        server.server_close()

"""The status as a line of JSON."""

import dataclasses
import json
import math
from typing import Any

from rtspeckle.monitor import phrases
from rtspeckle.results.summary import candidate_fields, limit_fields
from rtspeckle.stream.wire.status import Status

FORMAT_VERSION = 1


def json_line(status: Status) -> str:
    """Strict JSON in ASCII. What is unknown, or no longer current, is null."""
    findings, history, verdict = status.findings, status.history, phrases.verdict(status)
    current = {
        "queued": status.queued,
        "received_hz": status.received_hz,
        "processed_hz": status.processed_hz,
        "latency_median_s": status.latency_median_s,
        "latency_p99_s": status.latency_p99_s,
        "left_s": phrases.seconds_left(status),
    }
    limit, candidates = None, []
    if findings is not None:
        resolution_mas = findings.resolution_px * findings.pixel_scale_mas
        limit = limit_fields(findings.limit_separation_mas, findings.limit, resolution_mas)
        candidates = [candidate_fields(each, resolution_mas) for each in findings.candidates]
    fields = {
        "format_version": FORMAT_VERSION,
        "state": status.state,
        "detail": status.detail,
        "answering": status.answering,
        "time_s": status.time_s,
        "elapsed_s": status.elapsed_s,
        "folder": status.folder,
        "target": status.target,
        "simulated": status.simulated,
        "total_frames": status.total_frames,
        "frames": dataclasses.asdict(status.frames),
        "rejected_reasons": status.rejected_reasons,
        "dropped_reasons": status.dropped_reasons,
        "unpaired": status.unpaired,
        "bad_messages": status.bad_messages,
        **(current if phrases.is_current(status) else dict.fromkeys(current)),
        "workers": [dataclasses.asdict(worker) for worker in phrases.workers(status)],
        "r0_m": phrases.latest(history.r0_m),
        "flux_e": phrases.latest(history.flux_e),
        "goodness": phrases.latest(history.goodness),
        "sky": dataclasses.asdict(findings.sky) if findings and findings.sky else None,
        "method": findings.method if findings else None,
        "method_reason": findings.method_reason if findings else "",
        "locked_share": findings.locked_share if findings else None,
        "verdict": verdict.sentence,
        "trusted": verdict.trusted,
        "limit": limit,
        "candidates": candidates,
        "warnings": status.warnings,
        "events": [dataclasses.asdict(event) for event in status.events],
        "star": dict(zip(("x_px", "y_px"), status.star_px, strict=False)) or None,
        "saturated_share": status.saturated_share,
    }
    return json.dumps(_finite(fields), allow_nan=False)


def _finite(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _finite(item) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        return [_finite(item) for item in tree]
    return None if isinstance(tree, float) and not math.isfinite(tree) else tree

"""summary.json."""

import dataclasses
import functools
import math
import platform
import time
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Candidate, Result, delta_mag
from rtspeckle.results.contrast_csv import with_reach_warning
from rtspeckle.results.files import FORMAT_VERSION
from rtspeckle.results.ledger import Ledger
from rtspeckle.results.provenance import is_simulated

_LIBRARIES = ("numpy", "scipy", "numba", "pyfftw", "astropy", "pyzmq")


@functools.cache
def own_version() -> str:
    """The version of rtspeckle."""
    return metadata.version("rtspeckle")


def candidate_fields(candidate: Candidate, resolution_mas: float) -> dict[str, Any]:
    """A candidate as JSON has it, with null for what is not finite."""
    derived = {
        "delta_mag": candidate.delta_mag,
        "delta_mag_error": candidate.delta_mag_error,
        "separation_lambda_over_d": candidate.separation_mas / (resolution_mas or math.nan),
    }
    return _finite(dataclasses.asdict(candidate) | derived)


def limit_fields(separation_mas: float, limit: float, resolution_mas: float) -> dict[str, Any]:
    """A 5 sigma limit as JSON has it, with null for what is not finite."""
    return _finite(
        {
            "separation_mas": separation_mas,
            "flux_ratio": limit,
            "separation_lambda_over_d": separation_mas / (resolution_mas or math.nan),
            "delta_mag": float(delta_mag(limit)),
        }
    )


def quoted_limit(result: Result, config: Config) -> tuple[float, float]:
    """The separation in mas at which the run states its depth, and the 5 sigma limit there."""
    separation_mas = config.run.limit_separation_mas or result.depth.separation_mas
    curve = result.contrast
    finite = np.isfinite(curve.limit)
    if not finite.any():
        return separation_mas, math.inf
    limit = np.interp(
        separation_mas, curve.separation_mas[finite], curve.limit[finite], math.inf, math.inf
    )
    return separation_mas, float(limit)


def _observed_s(config: Config, result: Result | None, state: str) -> tuple[float, ...]:
    """A recording's header dates frames that have no times. It is read once the run has ended."""
    from rtspeckle.sources.survey import stated_times_s

    if result is None:
        return ()
    has_ended = state in ("finished", "stopped", "failed")
    return result.observed_s or (stated_times_s(config) if has_ended else ())


def make_summary(
    config: Config,
    ledger: Ledger | None,
    result: Result | None,
    warnings: list[str],
    state: str,
    started_s: float,
    elapsed_s: float,
    detail: str = "",
    unpaired: int = 0,
    bad_messages: int = 0,
) -> dict[str, Any]:
    """The content of summary.json."""
    limit, candidates = None, []
    if result is not None:
        limit = limit_fields(*quoted_limit(result, config), result.resolution_mas)
        candidates = [candidate_fields(each, result.resolution_mas) for each in result.candidates]
    no_frames = dict.fromkeys(("received", "used", "rejected", "dropped"), 0)
    return {
        "format_version": FORMAT_VERSION,
        "state": state,
        "detail": detail,
        "target": config.sky.target,
        "simulated": is_simulated(config, result),
        "north_stated": config.sky.north_stated,
        "observed": list(map(_iso, _observed_s(config, result, state))),
        "started": _iso(started_s),
        "updated": _iso(time.time()),
        "elapsed_s": round(elapsed_s, 2),
        "frames": ledger.counts() if ledger else no_frames,
        "rejected_reasons": dict(ledger.rejected.most_common()) if ledger else {},
        "dropped_reasons": dict(ledger.dropped.most_common()) if ledger else {},
        "unpaired": unpaired,
        "bad_messages": bad_messages,
        "photons": _finite(result.photons) if result else 0.0,
        "method": result.method if result else None,
        "method_reason": result.method_reason if result else "",
        "frames_by_method": result.frames_by_method if result else {},
        "locked_share": result.locked_share if result else None,
        "bootstrap_gain": _finite(result.bootstrap_gain) if result else None,
        "sky": _finite(dataclasses.asdict(result.sky)) if result and result.sky else None,
        "limit": limit,
        "searched_mas": list(result.searched_mas) if result else [],
        "candidates": candidates,
        "notices": list(result.notices) if result else [],
        "doubt": result.doubt if result else "",
        "warnings": with_reach_warning(warnings, result),
        "versions": _versions(),
    }


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"rtspeckle": own_version(), "python": platform.python_version(), **libraries}


def _iso(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="seconds")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value

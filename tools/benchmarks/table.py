"""The benchmark's rows, the projection that follows from them, and both as Markdown."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

RATE_HZ = 2800
LOAD = 0.7
"""The share of the time for which workers are busy, so that their queue stays short."""
TABLE_ROW_BYTES = 80
"""A line of frames.ecsv with a time and an id of seven digits."""


@dataclass(frozen=True)
class Row:
    """`value` is `measured` in terms of `baseline`."""

    what: str
    measured: str
    baseline: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool | None:
        """None for a row with no target."""
        if self.at_most is not None:
            return bool(self.value <= self.at_most)
        return None if self.at_least is None else bool(self.value >= self.at_least)


def project(speed: dict[str, Any], serial_s: float | None) -> dict[str, Any]:
    """What RATE_HZ takes, from `rtspeckle bench` and the serial stages' CPU time for a frame."""
    later = speed["long_run"]
    busy = RATE_HZ * (later["total_ms"] / 1e3 + (serial_s or 0))
    return {
        "with_serial_stages": serial_s is not None,
        "busy_cores": busy,
        "cores": math.ceil(busy / LOAD),
        "frames_gbit_s": RATE_HZ * speed["frame_bytes"] * 8 / 1e9,
        "answers_gbit_s": RATE_HZ * later["contribution_bytes"] * 8 / 1e9,
        "record_mb_s": RATE_HZ * speed["frame_bytes"] / 1e6,
        "record_tb_h": RATE_HZ * speed["frame_bytes"] * 3600 / 1e12,
        "table_gb_h": RATE_HZ * TABLE_ROW_BYTES * 3600 / 1e9,
    }


def markdown(report: dict[str, Any]) -> str:
    rivals = f" The baselines are {report['rivals']}." if "rivals" in report else ""
    parts = [
        f"Measured in {report['elapsed_s'] / 60:.1f} minutes on {report['machine']}, "
        f"where T is {1e6 * report['transform_s']:.0f} us.{rivals}"
    ]
    if report["rows"]:
        head = ("What", "Measured", "Baseline", "Figure", "Target", "Met")
        parts.append(_table(head, map(_cells, report["rows"])))
    parts += [f"Not measured, {name}: {why}" for name, why in report["failures"].items()]
    if "profile" in report:
        speed = report["profile"]
        first = f"First {speed['first_frames']['frames']} frames"
        parts.append(_table(("Stage", first, "Long run"), _stages(speed)))
        head_of_needs = (f"Projection for {RATE_HZ / 1e3:g} kHz, not measured", "Need")
        parts.append(_table(head_of_needs, _needs(report["projection"])))
    return "\n\n".join(parts) + "\n"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    bounds = ("at_most", "or less"), ("at_least", "or more")
    target = "".join(f"{row[key]:g} {words}" for key, words in bounds if row[key] is not None)
    figure = f"{row['value']:.{0 if row['value'] >= 20 else 2}f} {row['unit']}"
    met = {True: "yes", False: "**no**", None: ""}[row["met"]]
    return row["what"], row["measured"], row["baseline"], figure, target, met


def _stages(speed: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    costs = [
        speed[key]["stages_ms"] | {"total": speed[key]["total_ms"]}
        for key in ("first_frames", "long_run")
    ]
    for name in costs[0]:
        yield name, *(f"{cost[name] / speed['transform_ms']:.1f} T" for cost in costs)


def _needs(needs: dict[str, Any]) -> Iterator[tuple[str, str]]:
    aside = "" if needs["with_serial_stages"] else ", the serial stages aside"
    yield f"Cores kept busy{aside}", f"{needs['busy_cores']:.0f}"
    yield f"Cores at {100 * LOAD:.0f} % load", f"{needs['cores']}"
    yield "Network, from the source to the workers", f"{needs['frames_gbit_s']:.1f} Gbit/s"
    yield "Network, from the workers to the accumulator", f"{needs['answers_gbit_s']:.1f} Gbit/s"
    yield (
        "Disk, with `--record`",
        "{record_mb_s:.0f} MB/s, {record_tb_h:.1f} TB an hour".format(**needs),
    )
    yield "Disk, for `frames.ecsv` alone", f"{needs['table_gb_h']:.1f} GB an hour"

"""One screen of the console, laid out for the terminal's size. Users' text is never markup."""

import textwrap

from rich.console import Console, Group
from rich.text import Text

from rtspeckle.monitor import phrases, pictures
from rtspeckle.monitor.pictures import Brush
from rtspeckle.results.report import wording
from rtspeckle.stream.wire.status import Status
from rtspeckle.text import printable

_STATE_COLOURS = {
    "running": "green",
    "finished": "green",
    "paused": "yellow",
    "stopped": "yellow",
    "stalled": "red",
    "failed": "red",
    "gone": "red",
}
_VERDICT_STYLES = {"found": "bold green", "doubtful": "bold red"}
_LABEL = 9  # Columns for the name of a figure.
_FIGURES = 48  # Columns that the figures need beside the map.
_LATEST_EVENTS = 3
_LEAST_ROWS, _MOST_ROWS = 12, 28  # Of the map and the figures.


def screen(status: Status, console: Console, whole: bool = False) -> Group:
    """The status in one screenful or, if `whole`, with every candidate, warning and event."""
    width, height = console.size
    brush = Brush.of(console)
    head = _head(status, width, brush, whole)
    candidates = _candidates(status, brush)
    warnings = _warnings(status, width)
    events = [Text(f"> {phrases.event(each)}", "cyan") for each in status.events]
    if whole:
        rows = _LEAST_ROWS + 1 if status.findings else 0
        events = [part for line in events for part in _wrap(line.plain, width, "cyan", "  ")]
    else:
        spare = max(height - len(head) - _LEAST_ROWS - 1, 0)
        events = events[len(events) - min(_LATEST_EVENTS, len(events), spare // 3) :]
        spare -= len(events)
        kept = max(spare - len(candidates), min(len(warnings), spare // 2))
        warnings = _cut(warnings, kept, f"{wording.count(len(status.warnings), 'warning')} in all")
        candidates = _cut(candidates, spare - len(warnings), "and more")
        # Room is kept for the first candidates, so that the map stays still when they appear.
        rows = min(height - len(head) - 1 - max(len(candidates + warnings + events), 4), _MOST_ROWS)
    lines = [*head, *_body(status, width, rows, brush, whole), *candidates, *warnings, *events]
    for line in lines:
        line.truncate(width, overflow="ellipsis" if brush.unicode else "crop")
    if whole:
        lines += [_figure(name, place) for name, place in phrases.files(status)]
    return Group(*(lines if whole else lines[:height]))


def _cut(lines: list[Text], most: int, rest: str) -> list[Text]:
    if len(lines) <= most:
        return lines
    return [*lines[: most - 1], Text(f"  ... {rest}; see monitor --once", "dim")] if most else []


def title(status: Status) -> Text:
    colour = _STATE_COLOURS.get(status.state, "cyan")
    return Text.assemble(
        (f" {printable(status.state).upper()} ", f"bold reverse {colour}"),
        f" {wording.duration(status.elapsed_s)}  ",
        (printable(status.target), "bold"),
        "  " if status.target else "",
        (dict(phrases.files(status)).get("Results", ""), "dim"),
    )


def _head(status: Status, width: int, brush: Brush, whole: bool) -> list[Text]:
    colour, lines = _STATE_COLOURS.get(status.state, "cyan"), [title(status)]
    if status.total_frames:
        share = phrases.counted(status) / status.total_frames
        room = len(f"{status.total_frames:,}") * 2 + 30
        bar = pictures.progress_bar(share, max(width - room, 10), brush, colour)
        lines.append(Text.assemble(bar, " ", phrases.progress(status)))
    notice = _wrap(phrases.notice(status), width, f"bold {colour}")
    verdict = phrases.verdict(status)
    style = "dim" if phrases.is_stale(status) else _VERDICT_STYLES.get(verdict.kind, "bold")
    sentence = _wrap(verdict.sentence, width, style)
    return (
        lines
        + notice[: None if whole else 2]
        + sentence
        + [Text()] * (2 - len(sentence) - len(notice))
    )


def _wrap(text: str, width: int, style: str, indent: str = "") -> list[Text]:
    parts = textwrap.wrap(text, max(width, 20), subsequent_indent=indent, break_on_hyphens=False)
    return [Text(part, style) for part in parts]


def _body(status: Status, width: int, rows: int, brush: Brush, whole: bool) -> list[Text]:
    """The map on the left, where there is room for it, and the figures on the right."""
    map_rows = min(rows, (width - _FIGURES - 2) // 2)
    left = _map(status, map_rows, brush) if map_rows >= 8 else []
    indent = 2 * map_rows + 2 if left else 0
    right = _figures(status, width - indent, 1000 if whole else rows + 1, brush)
    lines = []
    for row in range(max(len(left), len(right))):
        line = left[row] if row < len(left) else Text()
        line.truncate(indent, overflow="crop", pad=True)
        line = Text.assemble(line, right[row] if row < len(right) else "")
        if phrases.is_stale(status):
            line.stylize("dim")
        lines.append(line)
    return lines


def _map(status: Status, rows: int, brush: Brush) -> list[Text]:
    findings, verdict = status.findings, phrases.verdict(status)
    if findings is None or not verdict.trusted:
        words = "no map" if findings is None else "map withheld"
        lines = [
            Text((words if row == rows // 2 else "").center(2 * rows), "dim") for row in range(rows)
        ]
        return [*lines, Text()]
    across_mas = findings.snr.shape[1] * findings.pixel_scale_mas
    caption = (
        f"S/N, {across_mas / 1000:.2g} arcsec wide"
        if brush.shades
        else f"S/N: {pictures.SHADES_KEY}"
    )
    picture = pictures.snr_map(findings.snr, findings.candidates, rows, brush)
    return [*picture, Text(caption.center(2 * rows), "dim")]


def _figure(name: str, value: str | Text, style: str = "") -> Text:
    value = Text(value or "-", style) if isinstance(value, str) else value
    return Text.assemble((f"{name:<{_LABEL}}", "dim"), value)


def _figures(status: Status, width: int, rows: int, brush: Brush) -> list[Text]:
    frames, limit = status.frames, phrases.limit(status)
    lossy = frames.rejected + frames.dropped > 0.05 * frames.received
    counts = [
        _figure("Limit", limit, "bold" if limit else ""),
        *([_figure("", phrases.limit_place(status), "dim")] if limit else []),
        _figure("Frames", f"{frames.received:,} received, {frames.used:,} used"),
        _figure("", phrases.losses(status), "yellow" if lossy else ""),
        *([_figure("Locked", locked)] if (locked := phrases.lock(status)) else []),
    ]
    rest = [_figure("Rate", phrases.rate(status))]
    if not status.ended:
        rest.append(_figure("Latency", phrases.latency(status)))
    for name, value, history in phrases.conditions(status):
        line = pictures.sparkline(history, min(width - _LABEL - 12, 60), brush)
        rest.append(_figure(name, Text.assemble(f"{value or '-':<11} ", (line, "cyan"))))
    if place := phrases.star(status):
        rest.append(_figure("Star", place, "yellow" if status.saturated_share else ""))
    after_conditions = len(rest)
    if not status.ended:
        states = phrases.worker_states(status)
        rest.append(_figure("Workers", states, "red" if states == "none" else ""))
    air = phrases.sky(status)[: max(rows - len(counts) - len(rest), 0)]
    air_lines = [_figure("" if row else "Air", text) for row, text in enumerate(air)]
    rest[after_conditions:after_conditions] = air_lines
    reasons = [_figure("", f"  {reason}", "dim") for reason in phrases.reasons(status)]
    workers = [
        _figure("", f"  {phrases.worker(worker)}", "red" if worker.state == "overdue" else "dim")
        for worker in phrases.workers(status)
    ]
    spare = max(rows - len(counts) - len(rest), 0)
    reasons = reasons[: max(spare - len(workers), spare // 2)]
    return counts + reasons + rest + workers[: spare - len(reasons)]


def _candidates(status: Status, brush: Brush) -> list[Text]:
    candidates = phrases.candidates(status)
    if not candidates:
        return []
    columns = "{:>2} {:>6} {:>8} {:>5} {:>7} {:>5} {:>6} {:>13} {}"
    names = ("#", "S/N", "ratio", "mag", "sep mas", "l/D", "PA deg", "dx, dy px", "growth")
    header = columns.format(*names)
    lines = [Text(header, "dim")]
    for number, candidate in enumerate(candidates, 1):
        row = columns.format(
            number,
            f"{candidate.snr:.1f}",
            wording.ratio(candidate.flux_ratio, 3),
            f"{candidate.delta_mag:.2f}",
            f"{candidate.separation_mas:.1f}",
            phrases.lambda_over_d(status, candidate.separation_mas) or "-",
            f"{candidate.position_angle_deg:.1f}",
            f"{candidate.dx_px:+.1f}, {candidate.dy_px:+.1f}",
            "",
        )
        growth = pictures.growth(candidate, 10, brush)
        remarks = " injected" * candidate.injected + " artefact?" * bool(
            wording.suspicion(candidate)
        )
        remarks += " side?" * candidate.ambiguous
        lines.append(Text.assemble(row, (growth, "green"), (remarks, "red")))
    return lines


def _warnings(status: Status, width: int) -> list[Text]:
    wrapped = (_wrap(f"! {printable(text)}", width, "yellow", "  ") for text in status.warnings)
    return _wrap(phrases.method(status), width, "cyan") + [
        line for lines in wrapped for line in lines
    ]

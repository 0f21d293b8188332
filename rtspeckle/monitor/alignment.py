"""The view to align by: the light as it arrives, and what the latest fits make of it."""

import math

import numpy as np
from rich.console import Console, Group
from rich.text import Text

from rtspeckle.frames import Array
from rtspeckle.monitor import phrases, pictures
from rtspeckle.monitor.console import title
from rtspeckle.monitor.pictures import Brush
from rtspeckle.results.report.wording import duration
from rtspeckle.stream.wire.status import Status
from rtspeckle.stream.wire.view import Glimpse, View

STALE_S = 2.0
"""What is older is dimmed, and its age is given."""
MODE_NAMES = ("focus", "astig45", "astig0", "coma y", "coma x", "tref y", "tref x", "spher")
"""Noll's 4 to 11."""
_MOST_ROWS = 24


def screen(status: Status, console: Console) -> Group:
    """One screenful."""
    (width, height), brush = console.size, Brush.of(console)
    text = _figures(status)
    news = [*filter(None, [phrases.notice(status)]), *map(phrases.event, status.events[-2:])]
    text += [Text(f"> {each}", "cyan") for each in news[:2]]
    # Room is kept for all that may come, so that the pictures stay still.
    lines = [title(status), *_pictures(status, width, min(height - 12, _MOST_ROWS), brush), *text]
    for line in lines:
        line.truncate(width, overflow="crop")
    return Group(*lines[:height])


def describe(status: Status) -> list[str]:
    """The numbers alone, as plain lines."""
    return [title(status).plain.strip(), *(line.plain for line in _figures(status))]


def _view_of(status: Status) -> tuple[View, float]:
    """With how much older it has grown, if the run does not answer."""
    return status.view or View(), 0.0 if phrases.is_current(status) else math.inf


def _aged(line: str, age_s: float, style: str = "") -> Text:
    if age_s <= STALE_S:
        return Text(line, style)
    return Text(f"{line} {duration(age_s)} old" if age_s < math.inf else line, "dim")


def _figures(status: Status) -> list[Text]:
    view, extra_s = _view_of(status)
    if (glimpse := view.glimpse) is None:
        return [Text("The run has ended." if status.ended else "No frame has come yet.", "dim")]
    age_s = view.glimpse_age_s + extra_s
    is_saturated = glimpse.peak_adu >= (glimpse.full_adu or math.inf)
    lines = [
        _aged(f"Peak    {_peaks(glimpse, is_saturated)}", age_s, "bold red" * is_saturated),
        _aged(f"Star    {_place(glimpse)}", age_s),
    ]
    if (found := view.registration) is not None:
        x_cm, y_cm = (100 * each for each in found.shift_m)
        words = f"rotation {found.rotation_deg:+.1f} deg, shift ({x_cm:+.1f}, {y_cm:+.1f}) cm"
        lines.append(_aged(f"Sensor  {words}", found.age_s + extra_s))
    if view.modes:
        names = "".join(f"{name:>8}" for name in MODE_NAMES)
        lines.append(Text(f"rad   {names}", "dim"))
    for modes in view.modes:
        row = f"{modes.name:<6}" + "".join(f"{value:+8.2f}" for value in modes.mean_rad)
        age_s = modes.age_s + extra_s
        lines.append(_aged(row + f" +-{modes.scatter_rad:.2f}" * (age_s <= STALE_S), age_s))
    if view.modes and view.has_twin:
        lines.append(
            Text("With no sensor, focus, astig and spher may all have the other sign.", "dim")
        )
    return lines


def _peaks(glimpse: Glimpse, is_saturated: bool) -> str:
    text = f"{glimpse.peak_adu:,.0f} ADU"
    if glimpse.full_adu:
        share = f"{100 * glimpse.peak_adu / glimpse.full_adu:.0f} % of {glimpse.full_adu:,.0f}"
        text += ", SATURATED" if is_saturated else f", {share}"
    return (
        text if glimpse.wfs_peak_adu is None else f"{text}; spots {glimpse.wfs_peak_adu:,.0f} ADU"
    )


def _place(glimpse: Glimpse) -> str:
    if not glimpse.star_px:
        return "none stands above the noise"
    (x, y), (rows, columns) = glimpse.star_px, glimpse.shape
    return f"({x:.1f}, {y:.1f}) px, ({x - columns // 2:+.1f}, {y - rows // 2:+.1f}) from the centre"


def _pictures(status: Status, width: int, rows: int, brush: Brush) -> list[Text]:
    view, extra_s = _view_of(status)
    if (glimpse := view.glimpse) is None:
        return []
    fit = "" if view.goodness is None else f", fit {view.goodness:.2f}"
    panels: list[tuple[str, Array | None, float]] = [
        ("frame", glimpse.science, view.glimpse_age_s),
        *([("spots", glimpse.wfs, view.glimpse_age_s)] if glimpse.wfs is not None else []),
        ("model", view.model, view.fit_age_s),
        (f"residual{fit}", view.residual_sigma, view.fit_age_s),
    ]
    if (rows := min(rows, (width // len(panels) - 1) // 2)) < 4:
        return []
    columns = []
    for name, image, age_s in panels:
        is_stale = image is None or age_s + extra_s > STALE_S
        if image is None:
            drawn = [
                Text("no fit yet".center(2 * rows) * (row == rows // 2)) for row in range(rows)
            ]
        elif image is view.residual_sigma:
            drawn = pictures.residual(np.asarray(image), rows, brush, is_stale)
        else:
            drawn = pictures.light(image, rows, brush, is_stale)
        for line in (column := [*drawn, Text(name.center(2 * rows), "dim")]):
            line.truncate(2 * rows + 1, overflow="crop", pad=True)
            line.stylize("dim" * is_stale)
        columns.append(column)
    return [Text.assemble(*parts) for parts in zip(*columns, strict=True)]

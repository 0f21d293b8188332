"""The report's graphs: contrast, growth, the noise's distribution and the conditions."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtspeckle.detection.result import Candidate, Depth, Result
from rtspeckle.frames import Array
from rtspeckle.results.report.canvas import (
    BLUE,
    GREY,
    INK,
    METHOD_COLOURS,
    ORANGE,
    RED,
    label_logarithmic,
    new_figure,
    typeset,
)

_CANDIDATE_COLOURS = (ORANGE, BLUE, "#2e8b62", "#8757b2")
_MOST_POINTS = 1500
_BINS = 250


def contrast_curve(result: Result) -> Figure | None:
    """The 5 sigma limit beside the photon limit, with the candidates."""
    contrast = result.contrast
    known = _positive(contrast.limit)
    if not known.any():
        return None
    figure = new_figure(6.2, 5.3)
    axes = figure.add_axes((0.15, 0.10, 0.81, 0.872), yscale="log")
    separation = contrast.separation_mas[known]
    axes.plot(separation, contrast.limit[known], color=BLUE, linewidth=2, label="This run")
    for method, limit in contrast.limit_by_method.items():
        style: dict[str, Any] = {
            "color": METHOD_COLOURS[method],
            "linewidth": 1.1,
            "linestyle": "-.",
        }
        shown = np.where(_positive(limit) & (limit <= 0.5), limit, np.nan)[known]
        axes.plot(separation, shown, label=f"{method.capitalize()} alone", **style)
    if _positive(contrast.photon_limit).any():
        axes.plot(separation, contrast.photon_limit[known], "--", color=GREY, label="Photon limit")
    for number, candidate in enumerate(result.candidates, 1):
        if candidate.flux_ratio > 0:
            place = (candidate.separation_mas, candidate.flux_ratio)
            label = "Candidates" if number == 1 else None
            axes.errorbar(*place, candidate.flux_ratio_error, fmt="o", color=ORANGE, label=label)
            axes.annotate(str(number), place, (7, 2), textcoords="offset points", color=ORANGE)
    axes.set(xlabel="Separation (mas)", ylabel=typeset("Flux ratio, 5 sigma"), xlim=(0, None))
    label_logarithmic(axes.yaxis)
    axes.grid()
    axes.legend(frameon=True)  # Or its dot would pass for a candidate.
    return figure


def growth(depth: Depth, candidates: tuple[Candidate, ...]) -> Figure | None:
    """The limit, and each candidate's S/N, against the frames used, beside the square-root law."""
    known = _positive(depth.limit) & _positive(depth.frames)
    if not known.any():
        return None
    grown = [(number, c) for number, c in enumerate(candidates, 1) if c.growth_frames]
    figure = new_figure(12.0 if grown else 6.0, 3.8)
    width = 0.41 if grown else 0.82
    axes = figure.add_axes((0.985 - width, 0.13, width, 0.84), xscale="log", yscale="log")
    frames, limit = depth.frames[known], depth.limit[known]
    label = f"At {depth.separation_mas:.0f} mas"
    axes.plot(frames, limit, ".-", color=BLUE, linewidth=2, label=label)
    law = limit[0] * np.sqrt(frames[0] / frames)
    axes.plot(frames, law, "--", color=GREY, label="Square-root law")
    axes.set(xlabel="Frames used", ylabel=typeset("Flux ratio, 5 sigma"))
    label_logarithmic(axes.xaxis, counts=True)
    label_logarithmic(axes.yaxis)
    axes.grid()
    axes.legend()
    if grown:
        _draw_snr_growth(figure.add_axes((0.06, 0.13, width, 0.84)), grown)
    return figure


def _draw_snr_growth(axes: Axes, candidates: list[tuple[int, Candidate]]) -> None:
    for (number, candidate), colour in zip(candidates, _CANDIDATE_COLOURS, strict=False):
        frames, snr = candidate.growth_frames, candidate.growth_snr
        axes.plot(frames, snr, ".-", color=colour, linewidth=2, label=f"Candidate {number}")
        share = np.linspace(0, 1, 60)
        axes.plot(frames[-1] * share**2, snr[-1] * share, "--", color=GREY, linewidth=1.2)
    axes.plot([], [], "--", color=GREY, label="Square-root law")
    axes.set(xlabel="Frames used", ylabel="S/N", xlim=(0, None))
    axes.grid()
    axes.legend(loc="lower right")


def empty_sky_histogram(snr: Array) -> Figure | None:
    """The distribution of the S/N values of empty sky, against the standard normal."""
    if snr.size < 2:
        return None
    figure = new_figure(6.0, 3.8)
    axes = figure.add_axes((0.12, 0.13, 0.86, 0.84), yscale="log")
    reach = float(np.clip(np.ceil(np.abs(snr).max()), 5, 15))
    counts, edges = np.histogram(np.clip(snr, -reach, reach), 40, (-reach, reach))
    label = f"Empty sky: mean {snr.mean():z.2f}, deviation {snr.std():.2f}"
    axes.stairs(counts, edges, fill=True, color="#a9c8ea", label=label)
    x = np.linspace(-reach, reach, 300)
    normal = snr.size * (edges[1] - edges[0]) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(x, normal, color=INK, linewidth=1.3, label="Standard normal")
    top = 10 * max(counts.max(), normal.max())
    axes.set(xlabel="S/N", ylabel="Pixels", xlim=(-reach, reach), ylim=(0.6, top))
    label_logarithmic(axes.yaxis, counts=True)
    axes.legend(loc="upper left")
    return figure


def conditions(frames: Table) -> Figure | None:
    """Seeing, flux and goodness of fit over the run: each frame, or for long runs their spread."""
    quantities = [
        (label, numbers(frames, column) * factor)
        for label, column, factor in (
            ("Seeing r₀ (cm)", "r0_m", 100),
            ("Flux (electrons)", "flux_e", 1),
            ("Goodness of fit", "goodness", 1),
        )
    ]
    quantities = [(label, values) for label, values in quantities if np.isfinite(values).any()]
    if not quantities:
        return None
    x, x_label = _time_axis(frames)
    used, rejected = (np.asarray(frames["outcome"] == name) for name in ("used", "rejected"))
    height_in = 0.9 + 1.35 * len(quantities)
    figure = new_figure(12.0, height_in)
    margins = {"left": 0.075, "right": 0.99, "bottom": 0.5 / height_in, "top": 1 - 0.3 / height_in}
    panels = figure.subplots(len(quantities), sharex=True, squeeze=False, gridspec_kw=margins)[:, 0]
    for axes, (label, values) in zip(panels, quantities, strict=True):
        known = np.isfinite(values) & np.isfinite(x)
        _draw_series(axes, x[known & used], values[known & used])
        bad = np.flatnonzero(known & rejected)
        bad = bad[:: 1 + bad.size // _MOST_POINTS]
        axes.plot(x[bad], values[bad], "x", color=RED, markersize=4, label="Rejected")
        shown = values[known]
        if shown.size and 0 < 20 * shown.min() < shown.max():  # Failed fits reach thousands.
            axes.set_yscale("log")
        else:
            axes.ticklabel_format(axis="y", scilimits=(-2, 4))
        axes.set_ylabel(label)
        axes.yaxis.set_label_coords(-0.058, 0.5)
        axes.grid()
    if rejected.any() or len(x) > _MOST_POINTS:
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=2)
    panels[-1].set_xlabel(x_label)
    return figure


def numbers(frames: Table, column: str) -> Array:
    """A column of the frame table, with NaN where it is empty."""
    return np.asarray(np.ma.filled(frames[column].astype(float), np.nan))


def _time_axis(frames: Table) -> tuple[Array, str]:
    seconds = numbers(frames, "time_s")
    known = seconds[np.asarray(frames["outcome"] != "dropped")]
    if not np.isfinite(known).all() or np.ptp(known) == 0:
        return np.asarray(frames["id"], dtype=float), "Frame"
    seconds = seconds - known.min()
    return (seconds / 60, "Time (min)") if np.ptp(known) > 600 else (seconds, "Time (s)")


def _draw_series(axes: Axes, x: Array, values: Array) -> None:
    if x.size <= _MOST_POINTS:
        axes.plot(x, values, ".", color=BLUE, markersize=3.5, label="Used")
        return
    bins = np.array_split(np.argsort(x, kind="stable"), _BINS)
    middles = [x[members].mean() for members in bins]
    low, median, high = np.transpose([np.percentile(values[m], (16, 50, 84)) for m in bins])
    axes.fill_between(middles, low, high, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(middles, median, color=BLUE, label="Used: median and central 68 %")


def _positive(values: Array) -> Array:
    return np.isfinite(values) & (values > 0)

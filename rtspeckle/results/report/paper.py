"""The figure for a paper: the limit in magnitudes against arcseconds, with the map inset."""

import io
import math
import warnings
from datetime import UTC, datetime
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D
from scipy.linalg import block_diag

from rtspeckle.config.schema import Config
from rtspeckle.config.sky import Sky
from rtspeckle.detection.result import Result, delta_mag
from rtspeckle.frames import Array
from rtspeckle.results.report.canvas import BLUE, METHOD_COLOURS, RED, typeset
from rtspeckle.results.report.images import compass_directions
from rtspeckle.results.tables import filter_name
from rtspeckle.text import printable

_SIZE_IN = (4.6, 3.7)
_AXES = (0.125, 0.125, 0.85, 0.745)
_INSET_HEIGHT = 0.44  # Of the axes.
_STYLE: dict[str, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.minor.visible": True,
    "ytick.minor.visible": True,
    "ytick.right": True,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "savefig.dpi": 300,
}


class PaperFigure(Figure):
    """A figure that keeps its style when it is saved, and shows itself in a notebook."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in another script.
            super().savefig(*arguments, **options)

    def to_bytes(self, kind: str, **options: Any) -> bytes:
        """The content of a file of this kind, such as "pdf"."""
        stream = io.BytesIO()
        self.savefig(stream, format=kind, **options)
        return stream.getvalue()

    def _repr_png_(self) -> bytes:
        return self.to_bytes("png", dpi=130)


def limit_figure(result: Result, config: Config, simulated: bool) -> PaperFigure:
    """The limit and the candidates, with the S/N map north up if north was stated."""
    with matplotlib.style.context(["default", _STYLE]):
        figure = PaperFigure(figsize=_SIZE_IN)
        FigureCanvasAgg(figure)
        axes = figure.add_axes(_AXES)
        _draw_limit(axes, result)
        _draw_caption(axes, result, config, simulated)
        width = _INSET_HEIGHT * (_AXES[3] * _SIZE_IN[1]) / (_AXES[2] * _SIZE_IN[0])
        inset = axes.inset_axes((0.97 - width, 0.96 - _INSET_HEIGHT, width, _INSET_HEIGHT))
        _draw_map(inset, result, config.sky)
        _make_room(axes, result, 0.94 - width)
    return figure


def _draw_limit(axes: Axes, result: Result) -> None:
    arcsec, limit_mag = result.contrast.separation_mas / 1000, result.contrast.limit_mag
    axes.plot(arcsec, np.where(limit_mag >= 0, limit_mag, np.nan), color=BLUE, linewidth=1.6)
    for method, limit in result.contrast.limit_by_method.items():
        own, colour = delta_mag(limit), METHOD_COLOURS[method]
        own = np.where(own >= 0, own, np.nan)
        axes.plot(arcsec, own, "--", color=colour, linewidth=0.9, label=method.capitalize())
    if result.contrast.limit_by_method:
        axes.legend(loc="lower left", fontsize=7.5, frameon=False, borderaxespad=0.4)
    for number, each in enumerate(result.candidates, 1):
        place = each.separation_mas / 1000, each.delta_mag
        face = "white" if each.injected else RED
        style: dict[str, Any] = {"color": RED, "markerfacecolor": face, "markersize": 4.5}
        axes.errorbar(*place, each.delta_mag_error, fmt="o", linewidth=1, zorder=6, **style)
        label = f"{number} (injected)" if each.injected else str(number)
        axes.annotate(
            label, place, (5, -3), textcoords="offset points", color=RED, size=9, zorder=6
        )
    furthest = max([arcsec[-1], *(1.05 * each.separation_mas / 1000 for each in result.candidates)])
    axes.set(xlabel="Separation (arcsec)", ylabel=typeset("$\\Delta m$ (mag), 5 sigma"))
    axes.set_xlim(0, furthest)
    unit = result.resolution_mas / 1000
    conversions = (lambda x: np.divide(x, unit), lambda x: np.multiply(x, unit))
    top = axes.secondary_xaxis("top", functions=conversions)
    top.set_xlabel("Separation ($\\lambda/D$)")
    top.xaxis.set_major_locator(MaxNLocator(8, integer=True))


def _make_room(axes: Axes, result: Result, inset_left: float) -> None:
    """Choose the range of magnitudes, and of separations, so that the inset hides nothing."""
    limit_mag = result.contrast.limit_mag
    places = [(each.separation_mas / 1000, each.delta_mag) for each in result.candidates]
    places += zip(result.contrast.separation_mas / 1000, limit_mag.clip(0), strict=True)
    for limit in result.contrast.limit_by_method.values():
        places += zip(result.contrast.separation_mas / 1000, delta_mag(limit).clip(0), strict=True)
    arcsec, mag = np.array([place for place in places if math.isfinite(place[1])] or [(0, 1)]).T
    faintest, brightest = mag.max() + 0.6, min(mag.min() - 0.6, 0.0)
    free = 0.92 - _INSET_HEIGHT  # The share of the axes' height that lies below the inset.
    beside = arcsec > inset_left * axes.get_xlim()[1]
    if beside.any():
        brightest = min(brightest, faintest - (faintest - mag[beside].min()) / free)
    # The caption takes the top of the axes' other half.
    brightest = min(brightest, faintest - (faintest - mag.min()) / 0.72)
    axes.set_ylim(faintest, brightest)
    ticks = MaxNLocator(7, steps=[1, 2, 5], integer=True).tick_values(0, faintest)
    axes.set_yticks([tick for tick in ticks if 0 <= tick <= faintest])


def _draw_caption(axes: Axes, result: Result, config: Config, simulated: bool) -> None:
    date = ""
    if result.observed_s:
        date = f", {datetime.fromtimestamp(float(np.mean(result.observed_s)), UTC):%Y-%m-%d}"
    name = printable(config.sky.target)
    methods = "both methods" if result.contrast.limit_by_method else result.method
    lines: list[tuple[str, dict[str, Any]]] = [
        (name if len(name) <= 28 else f"{name[:27]}…", {"weight": "bold"}),
        (f"{config.telescope.diameter_m:g} m, {filter_name(config)}{date}", {"size": 9}),
        (f"{result.frames_used:,} frames, {methods}", {"size": 9}),
        ("Simulated" * simulated, {"size": 9, "color": RED}),
        ("NOT RELIABLE" * bool(result.doubt), {"weight": "bold", "color": RED}),
    ]
    for row, (text, style) in enumerate(line for line in lines if line[0]):
        place = 0.035, 0.915 - 0.058 * row
        axes.text(*place, text, transform=axes.transAxes, parse_math=False, **style)


def north_up(sky: Sky) -> Array:
    """The matrix from (x, y) on the map to (west, north): east is to the left."""
    directions = compass_directions(sky)
    return np.array([np.negative(directions["E"]), directions["N"]])


def _draw_map(axes: Axes, result: Result, sky: Sky) -> None:
    turn = north_up(sky) if sky.north_stated else np.eye(2)
    arcsec = result.pixel_scale_mas / 1000
    to_sky = Affine2D(block_diag(arcsec * turn, 1))
    half_px = len(result.snr) / 2
    axes.imshow(
        result.snr,
        cmap="gray_r",
        clim=(-3, 8),
        origin="lower",
        interpolation="bilinear",
        extent=(-half_px, half_px, -half_px, half_px),
        transform=to_sky + axes.transData,
    )
    reach = half_px * arcsec
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xticks=[], yticks=[])
    axes.minorticks_off()
    axes.plot(0, 0, "*", color=BLUE, markersize=6, markeredgewidth=0)
    for each in result.candidates:
        x, y = to_sky.transform((each.dx_px, each.dy_px))
        axes.add_patch(Circle((x, y), 0.13 * reach, fill=False, color=RED, linewidth=0.8))
    decade = 10.0 ** math.floor(math.log10(0.7 * reach))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= 0.7 * reach)
    axes.plot([-0.9 * reach, length - 0.9 * reach], [-0.9 * reach] * 2, "k", solid_capstyle="butt")
    label: dict[str, Any] = {"size": 8, "path_effects": [withStroke(linewidth=2, foreground="w")]}
    axes.text(-0.9 * reach, -0.83 * reach, f"{length:g}\N{DOUBLE PRIME}", **label)
    if sky.north_stated:
        axes.plot([0.8, 0.94, 0.94], [0.06, 0.06, 0.2], "k", lw=0.8, transform=axes.transAxes)
        for name, x, y in (("E", 0.745, 0.055), ("N", 0.94, 0.26)):
            axes.text(x, y, name, ha="center", va="center", transform=axes.transAxes, **label)
    else:
        axes.text(0.95 * reach, -0.9 * reach, "detector axes", ha="right", **label)

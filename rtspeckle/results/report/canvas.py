"""What the report's plots share. No pyplot, so no window and no global figure."""

import io
import math
import re
from contextlib import AbstractContextManager
from typing import Any

import matplotlib.style
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from rtspeckle.detection.result import INTERFEROMETRY, WAVEFRONT_FIT

BLUE, ORANGE, RED, GREY, INK = "#1f66b0", "#d9730d", "#c0362c", "#7b8494", "#1d2433"
METHOD_COLOURS = {WAVEFRONT_FIT: "#2a8a5b", INTERFEROMETRY: ORANGE}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE: dict[str, Any] = {
    "font.size": 10,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10.5,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e7ec",
    "image.origin": "lower",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "xtick.color": "#555e6e",
    "ytick.color": "#555e6e",
}


def house_style() -> AbstractContextManager[None]:
    """The style within which plots are made and drawn, whatever the user's matplotlibrc says."""
    return matplotlib.style.context(["default", _STYLE])


def new_figure(width_in: float, height_in: float) -> Figure:
    """An empty figure. Plots set their own margins, since automatic layout draws them twice."""
    return FigureCanvasAgg(Figure(figsize=(width_in, height_in), dpi=130)).figure


def to_png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", metadata={"Software": "rtspeckle"})
    return stream.getvalue()


def typeset(text: str) -> str:
    """Our own `1.5e-4`, `+/-`, `90 deg` and `5 sigma` as print would have them."""
    text = re.sub(
        r"(?<=[\d)])e([-+]?\d+)",
        lambda match: f"\u00d710{str(int(match[1])).translate(_SUPERSCRIPTS)}",
        text,
    )
    text = text.replace("+/-", "±").replace(" deg", "°").replace("lambda/D", "λ/D")
    return text.replace(" sigma", "\N{GREEK SMALL LETTER SIGMA}")


def label_logarithmic(axis: Axis, counts: bool = False) -> None:
    """Label an axis whose limits are set: flux ratios, or else whole `counts`."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    steps = (1,) if decades > 2.6 else (1, 2, 5) if decades > 0.7 else (1, 2, 3, 4, 5, 6, 8)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_minor_formatter(NullFormatter())
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: f"{value:,.8g}" if counts else typeset(f"{value:.0e}"))
    )

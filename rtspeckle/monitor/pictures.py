"""The S/N map, histories and progress, drawn in characters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from rich.color import Color
from rich.console import Console
from rich.style import Style
from rich.text import Text

from rtspeckle.detection.result import Candidate
from rtspeckle.frames import Array
from rtspeckle.results.report.palette import snr_colours

# Without colours, a cell shows the first of these that its S/N reaches.
_SHADES = ((5.0, "#"), (3.5, "o"), (2.0, "."))
_RAMP = " .:-=+*#@"
SHADES_KEY = ". 2  o 3.5  # 5"


@dataclass(frozen=True)
class Brush:
    """What the terminal can draw."""

    unicode: bool
    shades: bool
    """Whether it has enough colours for a picture."""

    @classmethod
    def of(cls, console: Console) -> "Brush":
        unicode = console.encoding.startswith("utf")
        colours = console.color_system in ("256", "truecolor") and not console.no_color
        return cls(unicode, unicode and colours)


def shrink(snr: Array, rows: int, columns: int) -> Array:
    """The map on another grid. A cell takes its most extreme pixel, so that no peak is lost."""
    snr = np.nan_to_num(snr)
    for axis, size in enumerate((rows, columns)):
        starts = np.arange(size) * snr.shape[axis] // size
        high, low = np.maximum.reduceat(snr, starts, axis), np.minimum.reduceat(snr, starts, axis)
        snr = np.where(high >= -low, high, low)
    return snr


def snr_map(snr: Array, candidates: Sequence[Candidate], rows: int, brush: Brush) -> list[Text]:
    """The map with +y up, `rows` high and twice as wide, with the star and numbered candidates."""
    columns = 2 * rows
    if brush.shades:
        cells = _half_blocks(snr_colours(shrink(snr, 2 * rows, columns)))
    else:
        values = shrink(snr, rows, columns)[::-1]
        cells = [[(_shade(value), Style()) for value in row] for row in values]

    def cell_of(dx_px: float, dy_px: float) -> tuple[int, int]:
        row = (0.5 - dy_px / snr.shape[0]) * rows
        column = (0.5 + dx_px / snr.shape[1]) * columns
        return int(np.clip(row, 0, rows - 1)), int(np.clip(column, 0, columns - 1))

    def mark(row: int, column: int, character: str, colour: str) -> None:
        style = Style(color=colour, bgcolor="#0e101a", bold=True) if brush.shades else Style()
        cells[row][column] = (character, style)

    mark(*cell_of(0, 0), "*", "#ffffff")
    for number, candidate in enumerate(candidates[:9], 1):
        row, column = cell_of(candidate.dx_px, candidate.dy_px)
        outwards = 2 if candidate.dx_px >= 0 else -2  # Beside the peak, which stays visible.
        column += outwards if 0 <= column + outwards < columns else -outwards
        mark(row, column, str(number), "#6ff0b4")
    edge = "" if brush.shades else "|"
    return [Text.assemble(*row, edge) for row in cells]


def light(image: Array, rows: int, brush: Brush, dimmed: bool) -> list[Text]:
    """An image as `snr_map` lays it out, on a square-root scale from its background to its peak."""
    image = (image - np.percentile(image, 25)).clip(0)
    margins = [divmod(max(image.shape) - side, 2) for side in image.shape]
    image = np.pad(image, [(half, half + odd) for half, odd in margins])
    levels = np.sqrt(shrink(image, rows * (1 + brush.shades), 2 * rows) / (image.max() or 1))
    if not brush.shades:
        steps = np.rint(levels[::-1] * (len(_RAMP) - 1)).astype(int)
        return [Text("".join(_RAMP[step] for step in row)) for row in steps]
    grey = (levels * (100 if dimmed else 255)).astype(np.uint8)
    return [Text.assemble(*row) for row in _half_blocks(np.stack([grey] * 3, axis=-1))]


def residual(sigma: Array, rows: int, brush: Brush, dimmed: bool) -> list[Text]:
    """The same for a residual, in the shades of an S/N map."""
    if not brush.shades:
        return [
            Text("".join(map(_shade, row))) for row in np.abs(shrink(sigma, rows, 2 * rows))[::-1]
        ]
    colours = snr_colours(shrink(sigma, 2 * rows, 2 * rows)) // (1 + 2 * dimmed)
    return [Text.assemble(*row) for row in _half_blocks(colours)]


def _half_blocks(colours: Array) -> list[list[tuple[str, Style]]]:
    """Two pixels [y, x, RGB] to a cell, with +y up."""
    rgb = colours[::-1].tolist()
    return [
        [("▀", _two_colours(*pair)) for pair in zip(upper, lower, strict=True)]
        for upper, lower in zip(rgb[::2], rgb[1::2], strict=True)
    ]


def _two_colours(upper: list[int], lower: list[int]) -> Style:
    return Style(color=Color.from_rgb(*upper), bgcolor=Color.from_rgb(*lower))


def _shade(snr: float) -> str:
    return next((character for level, character in _SHADES if snr >= level), " ")


def sparkline(values: Sequence[float], width: int, brush: Brush, from_zero: bool = False) -> str:
    """`values` in at most `width` characters, blank where unknown.

    The height spans at least a tenth of the typical value, so that steady conditions look steady.
    """
    edges = np.linspace(0, len(values), min(max(width, 0), len(values)) + 1).astype(int)
    stretches = ([v for v in values[a:b] if math.isfinite(v)] for a, b in pairwise(edges))
    means = [sum(stretch) / len(stretch) if stretch else None for stretch in stretches]
    known = [mean for mean in means if mean is not None]
    if not known:
        return ""
    low, high = min(known), max(known)
    if from_zero:
        low = 0
    else:
        margin = max(abs(low + high) / 20 - (high - low), 0) / 2
        low, high = low - margin, high + margin
    levels = "▁▂▃▄▅▆▇" if brush.unicode else "_.-~=*#"
    scale = (len(levels) - 1) / (high - low) if high > low else 0
    return "".join(" " if m is None else levels[round(max(m - low, 0) * scale)] for m in means)


def growth(candidate: Candidate, width: int, brush: Brush) -> str:
    """A candidate's S/N at evenly spaced counts of frames."""
    if not candidate.growth_frames:
        return ""
    frames = np.linspace(0, candidate.growth_frames[-1], width + 1)[1:]
    snr = np.interp(frames, (0, *candidate.growth_frames), (0, *candidate.growth_snr))
    return sparkline(snr.tolist(), width, brush, from_zero=True)


def progress_bar(share: float, width: int, brush: Brush, colour: str) -> Text:
    done = round(min(max(share, 0), 1) * width)
    full, empty = "━─" if brush.unicode else "=-"
    return Text.assemble((full * done, colour), (empty * (width - done), "dim"))

"""The report's pictures: the S/N map, the object, a frame and its fit, and the sensor's spots."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, ListedColormap, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from rtspeckle.config.sky import Sky
from rtspeckle.detection.result import Example, Result
from rtspeckle.frames import Array
from rtspeckle.results.report.canvas import new_figure
from rtspeckle.results.report.palette import SNR_RANGE, snr_colours

_MOST_MARKED = 12
_LINEAR_NOISES = 3.0
"""The picture's stretch turns from linear to logarithmic at this multiple of its noise."""


def snr_map(result: Result, sky: Sky, trusted: bool) -> Figure:
    """The map with candidates, scale and any compass. An untrusted one is grey and has none."""
    figure = new_figure(6.2, 5.3)
    axes = figure.add_axes((0.11, 0.10, 0.745, 0.872))
    reach = result.snr.shape[0] / 2
    colours = ListedColormap(snr_colours(np.linspace(*SNR_RANGE, 255), trusted) / 255)
    image = axes.imshow(
        np.ma.masked_where(~np.isfinite(result.limit), result.snr),
        cmap=colours.with_extremes(bad="#2b303b"),
        clim=SNR_RANGE,
        interpolation="nearest",
        extent=(-reach, reach, -reach, reach),
    )
    bar = figure.colorbar(image, figure.add_axes((0.875, 0.10, 0.028, 0.872)), extend="both")
    bar.set_label("S/N", labelpad=0)
    axes.set(xlabel="dx (px)", ylabel="dy (px)", xlim=(-reach, reach), ylim=(-reach, reach))
    axes.plot(0, 0, "*", color="white", markersize=8, markeredgewidth=0)
    _draw_scale(axes, reach, result.pixel_scale_mas)
    if sky.north_stated:
        _draw_compass(axes, reach, sky)
    if not trusted:
        box = {"facecolor": "#c0362c", "edgecolor": "none", "pad": 8}
        axes.text(0, reach / 2, "NOT RELIABLE", ha="center", color="white", size=20, bbox=box)
        return figure
    radius = max(1.6 * result.resolution_px, 0.07 * reach)
    for number, candidate in enumerate(result.candidates[:_MOST_MARKED], 1):
        x, y = candidate.dx_px, candidate.dy_px
        axes.add_patch(Circle((x, y), radius, fill=False, color="#6ff0b4", linewidth=1.2))
        inwards = -1 if y > 0.7 * reach else 1
        axes.text(
            x,
            y + inwards * (radius + 0.05 * reach),
            str(number),
            color="#6ff0b4",
            weight="bold",
            ha="center",
            va="center",
        )
    return figure


def object_picture(result: Result, sky: Sky) -> Figure | None:
    """The whole picture, stretched to show its faint parts, and its middle on a linear scale."""
    if (picture := result.picture) is None:
        return None
    figure, reach = new_figure(12.0, 5.3), len(picture) / 2
    noise = max(1.48 * float(np.median(np.abs(picture))), 1e-8)
    stretch = AsinhNorm(_LINEAR_NOISES * noise, 0, 1)
    decades = range(min(math.ceil(math.log10(_LINEAR_NOISES * noise)), 0), 1)
    panels = (
        (0.005, "Stretched", stretch, reach, [0, *(10.0**each for each in decades)]),
        (0.515, "The middle, linear", Normalize(0, 1), min(5 * result.resolution_px, reach), None),
    )
    for left, title, norm, shown, ticks in panels:
        axes = figure.add_axes((left, 0.02, 0.4, 0.905), title=title)
        image = axes.imshow(
            picture.clip(0),
            cmap="magma",
            norm=norm,
            interpolation="spline16",
            interpolation_stage="data",
            extent=(-reach, reach, -reach, reach),
        )
        axes.set(xlim=(-shown, shown), ylim=(-shown, shown))
        axes.set_axis_off()
        bar = figure.add_axes((left + 0.408, 0.02, 0.013, 0.905))
        figure.colorbar(image, bar, ticks=ticks, format="%g").minorticks_off()
        _draw_scale(axes, shown, result.pixel_scale_mas)
        if sky.north_stated:
            _draw_compass(axes, shown, sky)
    return figure


def compass_directions(sky: Sky) -> dict[str, tuple[float, float]]:
    """The unit vectors (x, y) of north and east on the map."""
    north = math.radians(sky.north_angle_deg)
    east = north + (-math.pi / 2 if sky.mirror else math.pi / 2)
    return {"N": (math.cos(north), math.sin(north)), "E": (math.cos(east), math.sin(east))}


def _draw_compass(axes: Axes, reach: float, sky: Sky) -> None:
    directions = compass_directions(sky)
    length = 0.17 * reach
    # The two arrows, whichever way they point, are centred on one place in the corner.
    x, y = np.array([0.78, -0.78]) * reach - np.sum(list(directions.values()), 0) * length / 2
    for name, direction in directions.items():
        dx, dy = length * np.array(direction)
        axes.arrow(x, y, dx, dy, color="white", head_width=0.15 * length, length_includes_head=True)
        axes.text(x + 1.3 * dx, y + 1.3 * dy, name, color="white", ha="center", va="center")


def _draw_scale(axes: Axes, reach: float, pixel_scale_mas: float) -> None:
    most_mas = 0.45 * reach * pixel_scale_mas
    decade = 10.0 ** math.floor(math.log10(most_mas))
    length_mas = max(step * decade for step in (1, 2, 5) if step * decade <= most_mas)
    left, length = -0.92 * reach, length_mas / pixel_scale_mas
    axes.plot([left, left + length], [-0.92 * reach] * 2, "w", linewidth=2.5, solid_capstyle="butt")
    axes.text(left, -0.88 * reach, f"{length_mas:g} mas", color="white")


def frame_and_fit(example: Example) -> Figure:
    """One frame and its model on one stretch, and their difference in units of the noise."""
    figure = new_figure(12.0, 3.9)
    peak_e = max(float(np.nanmax(example.model)), 1.0)
    stretch = PowerNorm(0.4, 0, peak_e, clip=True)
    panels = [figure.add_axes((left, 0.03, 0.2795, 0.86)) for left in (0.005, 0.295, 0.665)]
    titles = (f"Frame {example.frame_id}", "Fitted model", "Residual / noise")
    panels[0].imshow(example.image, cmap="magma", norm=stretch)
    model = panels[1].imshow(example.model, cmap="magma", norm=stretch)
    residual = panels[2].imshow(example.residual_sigma, cmap="RdBu_r", clim=(-5, 5))
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title)
        axes.set_axis_off()
    ticks = [0, *(float(f"{share * peak_e:.1g}") for share in (0.01, 0.07, 0.25, 0.65))]
    bar = figure.add_axes((0.582, 0.03, 0.011, 0.86))
    figure.colorbar(model, bar, label="electrons", ticks=ticks, format="%g")
    figure.colorbar(residual, figure.add_axes((0.952, 0.03, 0.011, 0.86)))
    return figure


def sensor_spots(spots: Array, lenslets_px: Array | None) -> Figure:
    """The whole sensor image, and a close view with the reference position of each spot."""
    figure = new_figure(6.0, 3.8)
    low, high = np.nanpercentile(spots, (5, 99.9))
    stretch = PowerNorm(0.6, low, max(high, low + 1), clip=True)
    whole, close = (figure.add_axes((left, 0.13, 0.485, 0.77)) for left in (0.005, 0.51))
    for axes, title in ((whole, "Sensor"), (close, "Detail")):
        axes.imshow(spots, cmap="gray", norm=stretch)
        axes.set_title(title)
        axes.set_axis_off()
    rows, columns = spots.shape
    x, y, half = columns / 2, rows / 2, min(rows, columns) / 6
    if lenslets_px is not None and len(lenslets_px):
        close.plot(*lenslets_px.T, "+", color="#ff4d3d", markersize=8, markeredgewidth=1.1)
        span = float(np.ptp(lenslets_px, axis=0).max())
        x, y = lenslets_px.mean(axis=0) + 0.2 * span
        half = max(min(3 / math.sqrt(len(lenslets_px)), 0.3) * span, 4)
    close.set(xlim=(x - half, x + half), ylim=(y - half, y + half))
    return figure

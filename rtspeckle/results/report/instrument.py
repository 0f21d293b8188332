"""The report's picture of the learned instrument."""

import numpy as np
from matplotlib.figure import Figure

from rtspeckle.frames import Array
from rtspeckle.results.report.canvas import new_figure

_IMAGES = {
    "pupil": ("Pupil: amplitude", None),
    "static_phase_rad": ("Static phase (rad)", 0.0),
    "flat": ("Flat about the star", 1.0),
}
"""Each map's title, and the value in the middle of its colours if it has one."""
_PANEL_INCHES = 3.4


def learned_instrument(maps: dict[str, Array]) -> Figure | None:
    """A panel for each of `Result.instrument_maps`."""
    if not maps:
        return None
    figure, width = new_figure(_PANEL_INCHES * len(maps), 0.85 * _PANEL_INCHES), 1 / len(maps)
    for index, (name, values) in enumerate(maps.items()):
        if name == "response_adu":
            axes = figure.add_axes(((index + 0.24) * width, 0.18, 0.7 * width, 0.7))
            axes.plot(values[0], values[0], ":", color="grey")
            axes.plot(*values)
            axes.set(title="Response", xlabel="ADU above the offset", ylabel="If linear")
            continue
        title, middle = _IMAGES[name]
        axes = figure.add_axes(((index + 0.02) * width, 0.04, 0.714 * width, 0.84), title=title)
        if middle is None:
            image = axes.imshow(values, cmap="gray", clim=(0, 1))
        else:
            reach = max(float(np.abs(values - middle).max()), 0.01)
            image = axes.imshow(values, cmap="RdBu_r", clim=(middle - reach, middle + reach))
        axes.set_axis_off()
        figure.colorbar(image, figure.add_axes(((index + 0.76) * width, 0.04, 0.04 * width, 0.84)))
    return figure

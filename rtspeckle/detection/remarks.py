"""Sentences on what a search found beside its candidates."""

from collections.abc import Iterator

import numpy as np

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.scatter import Scatter
from rtspeckle.detection.search import Findings, Search
from rtspeckle.detection.streaks import AXIS_NAMES

NAMED_STREAKS = 3
COSTLY_PERSISTENCE = 1.5
LOBES_COUNTED = 3.0
"""Side lobes count where they are expected, and again in their ring's level, which is rough."""


def on_findings(
    search: Search, found: Findings, grid: OffsetGrid, pixel_scale_mas: float
) -> Iterator[str]:
    """Artefacts, static errors, and sources near the threshold."""
    yield from _on_artefacts(found)
    yield from _on_static_noise(found, grid, pixel_scale_mas)
    yield from _on_doubtful_sources(search, found)


def on_close_pairs(
    search: Search, found: Findings, grid: OffsetGrid, pixel_scale_mas: float
) -> Iterator[str]:
    """Sources of the image model that stand out clearly, but too near the star to be listed."""
    for source in found.sources:
        separation_px = np.hypot(source.dx_px, source.dy_px)
        is_clear = search.significance(source, found.noise) >= search.threshold_snr
        if source.modelled_ratio and is_clear and separation_px < search.inner_px:
            yield (
                f"The star is elongated and may be double: the frames fit best with a second "
                f"source of flux ratio {source.flux_ratio:.2g} at ({source.dx_px:.1f}, "
                f"{source.dy_px:.1f}) px, or {separation_px * pixel_scale_mas:.0f} mas. At "
                f"{separation_px / grid.resolution_px:.1f} λ/D it is too close to be listed."
            )


def on_persistence(scatter: Scatter) -> Iterator[str]:
    if scatter.persistence > COSTLY_PERSISTENCE:
        yield (
            f"Consecutive frames share their errors, which makes the noise "
            f"{scatter.persistence**0.5:.1f} times that of independent ones. S/N and limits "
            "include it."
        )


def _on_artefacts(found: Findings) -> Iterator[str]:
    for axis in AXIS_NAMES:
        if axis in found.noise.axes.reported or any(each.axis == axis for each in found.artefacts):
            yield (
                f"An artefact runs along the star's {axis} on the detector, as read-out smear and "
                "banding do. Its peaks are not candidates, and the limit is raised along it."
            )
    if streaks := [each for each in found.artefacts if not each.axis][:NAMED_STREAKS]:
        places = ", ".join(f"({each.dx_px:.1f}, {each.dy_px:.1f})" for each in streaks)
        yield (
            f"The light at {places} px is drawn out into a streak, so it is taken for an artefact "
            "and the limit is raised there. If it is an arc about the star, check the sky's angles."
        )


def _on_static_noise(found: Findings, grid: OffsetGrid, pixel_scale_mas: float) -> Iterator[str]:
    noise = found.noise
    searched = (grid.separation >= 2 * grid.resolution_px) & (grid.separation <= grid.radius_px)
    # Most of a ring must show it: an artefact or a companion's side lobes are no static error.
    width_px = np.ones(len(grid.rings_px))
    lobes, _ = grid.ring_mean(noise.explained / (noise.random + 1e-30), searched, width_px)
    high = noise.static > noise.random * (1 + LOBES_COUNTED * grid.spread(lobes))
    limited = searched & high & (grid.spread(grid.ring_mean(high, searched, width_px)[0]) > 0.5)
    if limited.any():
        near, far = (pick(grid.separation[limited]) * pixel_scale_mas for pick in (np.min, np.max))
        times = np.sqrt(np.median(1 + noise.static[limited] / noise.random[limited]))
        yield (
            f"From {near:.0f} to {far:.0f} mas a static error makes the noise {times:.1f} times "
            "the random one. S/N and limits include it. While it lasts, more frames gain little."
        )


def _on_doubtful_sources(search: Search, found: Findings) -> Iterator[str]:
    for source in found.sources:
        place, passed = (
            f"({source.dx_px:.1f}, {source.dy_px:.1f}) px",
            search.passes(source, found.noise),
        )
        sharp_snr = search.sharp_significance(source, found.noise)
        if passed and sharp_snr < search.threshold_snr:
            yield (
                f"The candidate at {place} is marginal: its peak alone has S/N {sharp_snr:.1f}, "
                "and a fainter source nearby could have lent it the rest. Take more frames."
            )
        elif source.modelled_ratio and not passed:
            snr = search.significance(source, found.noise)
            if snr < search.threshold_snr:
                why = f"its S/N is only {snr:.1f}"
            elif np.hypot(source.dx_px, source.dy_px) >= search.inner_px:
                why = f"its peak alone has an S/N of only {sharp_snr:.1f}"
            else:
                continue  # It has a notice of its own.
            yield (
                f"The frames fit better with a source of flux ratio {source.flux_ratio:.2g} at "
                f"{place}, but {why}, so it is no candidate."
            )

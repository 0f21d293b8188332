"""A result under the scale that was measured on the sky, with the errors of scale and north."""

import math
from dataclasses import replace

from rtspeckle.config.sky import Sky
from rtspeckle.detection.candidates import position_angle_deg
from rtspeckle.detection.result import Candidate, Result
from rtspeckle.detection.sums import Sums

STRETCH_ERROR = 0.05
"""Of a measured `Departures.stretch`, as a share of it."""


def with_oblong_pixels(result: Result, stretch: float, sums: Sums) -> Result:
    """For a detector of this `Departures.stretch`. `calibrated` then gives the places on the sky.

    The maps' axes are the detector's at sky angle 0. What of the stretch lies askew of them, in
    frames at other angles, goes into the errors.
    """
    if not stretch:
        return result
    doubled = [each.turn**2 / abs(each.turn) for each in sums.blocks if each.turn]
    seen = stretch * (sum(doubled) / sums.frames if doubled else 1 + 0j)
    share = math.hypot(seen.imag, STRETCH_ERROR * stretch) / 2

    def candidate(each: Candidate) -> Candidate:
        askew_px = share * math.hypot(each.dx_px, each.dy_px)
        return replace(each, position_error_px=math.hypot(each.position_error_px, askew_px))

    candidates = tuple(map(candidate, result.candidates))
    return replace(result, pixel_aspect=math.exp(seen.real), candidates=candidates)


def calibrated(result: Result, sky: Sky) -> Result:
    """All that is in mas follows anew from the pixels, so a second call changes nothing.

    lambda/D keeps its value in mas.
    """
    if not (
        sky.scale_mas or sky.scale_error_mas or sky.north_error_deg or result.pixel_aspect != 1
    ):
        return result
    scale_mas = sky.scale_mas or result.pixel_scale_mas
    factor, wider = scale_mas / result.pixel_scale_mas, math.sqrt(result.pixel_aspect)

    def candidate(each: Candidate) -> Candidate:
        x_px, y_px = each.dx_px * wider, each.dy_px / wider
        separation_px, error_px = math.hypot(x_px, y_px), each.position_error_px
        return replace(
            each,
            separation_mas=separation_px * scale_mas,
            position_angle_deg=position_angle_deg(x_px, y_px, sky),
            separation_error_mas=math.hypot(
                error_px * scale_mas, separation_px * (sky.scale_error_mas or 0)
            ),
            position_angle_error_deg=math.hypot(
                math.degrees(error_px / separation_px), sky.north_error_deg or 0
            ),
        )

    return replace(
        result,
        pixel_scale_mas=scale_mas,
        resolution_px=result.resolution_px / factor,
        contrast=replace(result.contrast, separation_mas=result.contrast.separation_px * scale_mas),
        depth=replace(result.depth, separation_mas=result.depth.separation_mas * factor),
        candidates=tuple(map(candidate, result.candidates)),
    )

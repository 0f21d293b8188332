"""A result under the scale that was measured on the sky, with the errors of scale and north."""

import math
from dataclasses import replace

from rtspeckle.config.sky import Sky
from rtspeckle.detection.result import Candidate, Result


def calibrated(result: Result, sky: Sky) -> Result:
    """All that is in mas follows anew from the pixels, so a second call changes nothing.

    lambda/D keeps its value in mas.
    """
    if not (sky.scale_mas or sky.scale_error_mas or sky.north_error_deg):
        return result
    scale_mas = sky.scale_mas or result.pixel_scale_mas
    factor = scale_mas / result.pixel_scale_mas

    def candidate(each: Candidate) -> Candidate:
        separation_px, error_px = math.hypot(each.dx_px, each.dy_px), each.position_error_px
        return replace(
            each,
            separation_mas=separation_px * scale_mas,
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

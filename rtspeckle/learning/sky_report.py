"""The sky's effects in a user's units, and what would go deeper under them."""

import cmath
import math

from rtspeckle.detection.result import SkyState
from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.turbulence import scintillation_index

SHOWN_DISPERSION = 0.05
"""In lambda/D. The frames' own scatter is up to this."""
COSTLY_DISPERSION = 0.4
"""In lambda/D. From here the softer speckles cost more than a tenth of the S/N."""
COSTLY_MOTION_RAD = 0.7
"""From here the motion costs about a quarter of the S/N, though neighbours tell most of it."""
COSTLY_INDEX = 0.2
"""From this scintillation index the unknown amplitude costs more than a quarter of the S/N."""


def sky_state(instrument: Instrument, learned: Learned) -> SkyState:
    sky, index, dispersion = learned.sky, 0.0, learned.sky.blue_to_red_px
    if sky.scintillation_share:
        fresnel_over_r0 = sky.fresnel_m / learned.conditions.r0_m
        index = math.expm1(scintillation_index(sky.scintillation_share, fresnel_over_r0))
    if abs(dispersion) < SHOWN_DISPERSION * instrument.resolution_px:
        dispersion = 0j
    return SkyState(
        scintillation_index=index,
        motion_rad=math.sqrt(12 * sky.motion_rad2) if sky.moves else 0.0,
        dispersion_mas=abs(dispersion) * learned.optics.pixel_scale_mas,
        dispersion_angle_deg=math.degrees(cmath.phase(dispersion)) % 360,
    )


def remark_on_sky(instrument: Instrument, learned: Learned) -> list[str]:
    """A sentence for each effect that costs much depth. The limits already include the loss."""
    state, remarks = sky_state(instrument, learned), []
    if learned.sky.free_motion_rad2 or state.motion_rad > COSTLY_MOTION_RAD:
        cure = "A shorter exposure"
        if learned.run_frames == 1:
            cure += ", or frames that follow each other without a pause,"
        remarks.append(
            f"The wavefront changes by {state.motion_rad:.1f} rad within an exposure, which costs "
            f"depth. {cure} would go deeper."
        )
    if (size := state.dispersion_mas / instrument.resolution_mas) > COSTLY_DISPERSION:
        remarks.append(
            f"Dispersion draws the speckles out by {size:.1f} λ/D, which costs depth. A narrower "
            "band, a dispersion corrector or a higher star would go deeper."
        )
    if state.scintillation_index > COSTLY_INDEX:
        remarks.append(
            f"The scintillation index is {state.scintillation_index:.2f}, which costs depth. A "
            "higher star or a redder band would go deeper."
        )
    return remarks

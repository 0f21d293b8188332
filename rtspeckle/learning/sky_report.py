"""The sky's effects in a user's units, and what would go deeper under them."""

import cmath
import math

from rtspeckle.detection.result import SkyState
from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.turbulence import scintillation_index

MOTION = "The wavefront changes by"
"""How the remark on the motion begins."""
RESOLVED, DOUBLE = (
    "The speckles are wider than a point's",
    "The star is elongated and may be double",
)
"""How the notices on the star's own shape begin."""
SHOWN_DISPERSION = 0.05
"""The least dispersion that is reported, in lambda/D. The frames' own scatter reaches this."""
COSTLY_DISPERSION = 0.4
"""From this dispersion, in lambda/D, the blurred speckles cost more than a tenth of the S/N."""
COSTLY_MOTION_RAD = 0.7
"""From this change of the phase within an exposure, about a quarter of the S/N is lost, even though
the neighbouring frames constrain most of the motion."""
COSTLY_INDEX = 0.2
"""From this scintillation index the unknown amplitude costs more than a quarter of the S/N."""
DISPERSION_MAS_UM2 = 650.0
"""Air's refractivity falls by 3.15e-6 / (wavelength in micrometres)^2 for each unit of the
wavelength's logarithm. This is that in mas, at 45 degrees from the zenith."""
RESOLVED_WIDTH, DETECTOR_BLUR_PX = 0.18, 0.5
"""A learned blur is worth a notice from this Gaussian sigma in lambda/D, which is that of a disc of
0.7 lambda/D, unless it is as small as a detector's own often is."""


def sky_state(instrument: Instrument, learned: Learned) -> SkyState:
    """The fitted scintillation, motion and dispersion, in the units of the result."""
    sky, index, dispersion = learned.sky, 0.0, learned.sky.blue_to_red_px
    if sky.scintillation_share:
        fresnel_over_r0 = sky.fresnel_m / learned.conditions.r0_m
        index = math.expm1(scintillation_index(sky.scintillation_share, fresnel_over_r0))
    if abs(dispersion) < SHOWN_DISPERSION * instrument.resolution_px:
        dispersion = 0j
    return SkyState(
        scintillation_index=index,
        motion_rad=math.sqrt(12 * sky.motion_rad2) if sky.flow else 0.0,
        dispersion_mas=abs(dispersion) * learned.optics.pixel_scale_mas,
        dispersion_angle_deg=math.degrees(cmath.phase(dispersion)) % 360,
    )


def remark_on_sky(instrument: Instrument, learned: Learned) -> list[str]:
    """A sentence for each effect that costs much depth. The limits already include the loss."""
    state, remarks = sky_state(instrument, learned), []
    flow = learned.sky.flow
    if (flow and not flow.linked) or state.motion_rad > COSTLY_MOTION_RAD:
        cure = "A shorter exposure"
        if flow and not flow.linked:
            cure += ", or frames that follow each other without a pause,"
        remarks.append(
            f"{MOTION} {state.motion_rad:.1f} rad within an exposure, which costs "
            f"depth. {cure} would go deeper."
        )
    size = state.dispersion_mas / instrument.resolution_mas
    if size > COSTLY_DISPERSION and not notices_on_sky(instrument, learned):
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


def notices_on_sky(instrument: Instrument, learned: Learned) -> list[str]:
    """Sentences on what the fit took for the sky or the camera, and may be the star's own shape."""
    camera, notices = instrument.config.camera, []
    drawn_mas = sky_state(instrument, learned).dispersion_mas
    most_mas = max(air_dispersion_mas(instrument), 1.5 * (camera.dispersion_mas or 0))
    if drawn_mas > max(most_mas, COSTLY_DISPERSION * instrument.resolution_mas):
        notices.append(
            f"The star is elongated and may be double: its speckles are drawn out by "
            f"{drawn_mas:.0f} mas, which is more than the air does in this band."
        )
    excess_px2 = learned.optics.blur_variance_px2 - camera.blur_px**2
    if excess_px2 > max((RESOLVED_WIDTH * instrument.resolution_px) ** 2, DETECTOR_BLUR_PX**2):
        diameter_mas = 4 * math.sqrt(excess_px2) * learned.optics.pixel_scale_mas
        notices.append(on_resolved_star(diameter_mas, "A jitter and a blur in the camera widen"))
    return notices


def on_resolved_star(diameter_mas: float, rival: str) -> str:
    """The notice on widened speckles. `rival` is the subject and verb of the sentence that names
    the other possible causes, such as "A jitter and a blur in the camera widen"."""
    return (
        f"{RESOLVED}, as those of a resolved star of {float(f'{diameter_mas:.2g}'):g} mas or more "
        f"would be. {rival} them too, and these frames do not tell which it is."
    )


def air_dispersion_mas(instrument: Instrument) -> float:
    """The most that the air disperses the band: at sea level, 25 degrees above the horizon."""
    micrometres = instrument.config.camera.wavelength_nm / 1000
    return DISPERSION_MAS_UM2 / micrometres**2 * instrument.band.width * math.tan(math.radians(65))

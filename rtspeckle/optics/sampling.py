"""The image model's grids, and their choice from the seeing, the flux and the frame."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from rtspeckle.optics.band import Band
from rtspeckle.optics.turbulence import kolmogorov_spectrum

SCALE_ROOM = 1.035
"""The pupil grid has room for a pixel scale that is stated this much too small."""
FAINTEST_HALO_PHOTONS = 70.0
"""In a square of lambda/D. The halo beyond this level no longer matters to the core's speckles."""
INNER_HALO_PHOTONS, SEARCHED_HALO_PHOTONS = 20.0, 2.0
"""The same for the first steps of a movie's fit: twice as many cost a night at 2 m 0.05 mag. Where
companions are sought, fainter speckles count too, as unfitted ones would raise false peaks."""
INNER_ALIAS_ROOM = 1.2
ALIAS_ROOM = 1.33
"""The model repeats at this multiple of the window, so that no bright halo wraps into it."""
MIN_SAMPLES_PER_RESOLUTION = 2.45
SLIGHT_DISPERSION = 0.03
"""In lambda/D. Less than this changes no speckle by a thousandth."""


@dataclass(frozen=True)
class Sampling:
    """The model's grids. Both are square and even-sized, with the optical axis at their centres."""

    window_px: int
    """The side of the image."""
    pupil_size: int
    """The side of the pupil grid."""
    period_px: float
    """A phase slope of one turn a sample moves the star this far, at the central wavelength."""
    oversampling: int = 1
    """Samples of the intensity along a pixel; more than 1 for cameras near or below Nyquist."""
    wavelengths: int = 1


def choose_sampling(
    resolution_px: float,
    d_over_r0: float,
    flux: float,
    search_px: float,
    frame_reach_px: float,
    band: Band,
) -> Sampling:
    """Grids that are just fine enough for photon-limited fits.

    `resolution_px` is lambda/D, `search_px` how far from the star companions are sought, and
    `frame_reach_px` the distance from the star to the frame's farthest side.
    """
    # Radii are in lambda/D.
    halo = flux * float(kolmogorov_spectrum(1.0, 1 / d_over_r0)) / FAINTEST_HALO_PHOTONS
    halo = min(halo ** (3 / 11), 4 * d_over_r0 + 8)
    wanted = max(halo, search_px / resolution_px + 0.75 * d_over_r0 + 2)
    window_px = 8 * int(np.ceil(min(wanted * resolution_px, frame_reach_px + 2) / 4))
    radius = window_px / 2 / resolution_px
    # The blue edge repeats sooner, but a band's halo is smooth, and bears more of that.
    diameter = 2 * max(ALIAS_ROOM * radius, radius + 5, 1.1 * halo) / band.shortest**0.4
    pupil_size = 8 * max(4, round((diameter * SCALE_ROOM + 3) / 8 + 0.25))
    return Sampling(
        window_px=window_px,
        pupil_size=pupil_size,
        period_px=(pupil_size - 3) / SCALE_ROOM * resolution_px,
        oversampling=int(np.ceil(MIN_SAMPLES_PER_RESOLUTION / (resolution_px * band.shortest))),
        wavelengths=count_wavelengths(band, min(radius, max(halo, 1.5 * d_over_r0 + 4))),
    )


def count_wavelengths(band: Band, radius: float) -> int:
    """The Gauss nodes that integrate the speckles' radial streaks out to `radius` lambda/D."""
    streak = radius * band.width
    return 1 if streak < 0.05 else int(np.ceil(1.2 + 1.2 * streak))


def dispersed(sampling: Sampling, band: Band, d_over_r0: float, dispersion: float) -> Sampling:
    """With enough wavelengths for a dispersion of so many lambda/D across the band.

    Dispersion draws out the core's speckles too, whose many photons ask for a finer rule.
    """
    streak = 0.6 * d_over_r0 * band.width + dispersion
    needed = int(np.ceil(1.7 + 1.5 * streak)) if dispersion > SLIGHT_DISPERSION else 1
    return replace(sampling, wavelengths=max(sampling.wavelengths, needed))


def inner_sampling(
    full: Sampling,
    resolution_px: float,
    d_over_r0: float,
    flux: float,
    search_px: float,
    pair_px: float,
) -> Sampling:
    """The middle of `full`'s window as far as the speckles are bright, and a pupil grid of the same
    width that is just fine enough for it. `search_px` is as in `choose_sampling`, and `pair_px`
    is how far a bright companion lies."""
    halo = flux * float(kolmogorov_spectrum(1.0, 1 / d_over_r0))
    bright, faint = ((halo / n) ** (3 / 11) for n in (INNER_HALO_PHOTONS, SEARCHED_HALO_PHOTONS))
    radius = max(bright, min(faint, search_px / resolution_px), 1.5 * d_over_r0 + 3)
    radius_px = radius * resolution_px + 0.7 * pair_px
    sample_px = full.period_px / full.pupil_size
    size = 8 * int(np.ceil(2 * INNER_ALIAS_ROOM * radius_px / sample_px / 8))
    if size >= full.pupil_size:
        return full
    window_px = min(8 * round(size * sample_px / INNER_ALIAS_ROOM / 8), full.window_px)
    return replace(full, window_px=window_px, pupil_size=size, period_px=size * sample_px)


def coarse_sampling(
    resolution_px: float, d_over_r0: float, band: Band, dispersion: float, pair_px: float
) -> Sampling:
    """Grids that hold the bright speckles alone, for the search for a wavefront without a sensor.

    The model repeats at the window's side. `dispersion` is in lambda/D, and `pair_px` is how far a
    bright companion lies from the star.
    """
    radius_px = (1.5 * d_over_r0 + 3) * resolution_px + 0.7 * pair_px
    window_px = 2 * fft.next_fast_len(int(np.ceil(radius_px / 4)), real=True) * 4
    streak = 0.6 * d_over_r0 * band.width + dispersion
    return Sampling(
        window_px=window_px,
        pupil_size=4 * int(np.ceil((window_px / resolution_px * SCALE_ROOM + 2) / 4)),
        period_px=float(window_px),
        oversampling=int(np.ceil(1.8 / resolution_px)),
        wavelengths=1 if streak < 0.75 else int(np.ceil(1 + streak)),
    )

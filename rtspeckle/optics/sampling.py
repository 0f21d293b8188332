"""The image model's grids, and their choice from the seeing, the flux and the frame."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from rtspeckle.optics.band import Band
from rtspeckle.optics.turbulence import kolmogorov_spectrum

SCALE_ROOM = 1.035
"""The pupil grid has room for a pixel scale that is stated this much too small."""
FAINTEST_HALO_PHOTONS = 70.0
"""In photons per (lambda/D)^2. A fainter halo no longer affects the speckles of the core."""
INNER_HALO_PHOTONS, SEARCHED_HALO_PHOTONS = 20.0, 2.0
"""The faintest halo, in the same unit, that the first steps of a movie's fit include. Twice the
first level costs 0.05 mag on a 2 m telescope. The second applies where companions are sought,
because unfitted speckles would raise false peaks there."""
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
    """The number of nodes with which the band is integrated."""


def choose_sampling(
    resolution_px: float,
    d_over_r0: float,
    flux: float,
    search_px: float,
    frame_reach_px: float,
    band: Band,
) -> Sampling:
    """Grids that are just fine enough for photon-limited fits.

    Args:
        resolution_px: lambda/D at the central wavelength.
        d_over_r0: The telescope's diameter over the Fried parameter.
        flux: The star's detected photons in a typical frame.
        search_px: How far from the star companions are sought.
        frame_reach_px: The distance from the star to the frame's farthest side.
        band: The spectrum.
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
    """The number of nodes that integrates the speckles' radial streaks out to `radius` lambda/D."""
    streak = radius * band.width
    return 1 if streak < 0.05 else int(np.ceil(1.2 + 1.2 * streak))


def dispersed(sampling: Sampling, band: Band, d_over_r0: float, dispersion: float) -> Sampling:
    """The sampling with enough wavelengths for a `dispersion`, in lambda/D across the band.

    Dispersion also elongates the core's speckles, which are bright enough to need more nodes.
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
    """A smaller sampling that holds only the bright speckles, for a movie's first steps.

    Its window is the middle of `full`'s. Its pupil grid has the same physical width with fewer
    samples. `pair_px` is the separation of the farthest bright companion, or 0. The other arguments
    are as in `choose_sampling`.
    """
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
    """Grids that hold only the bright speckles, for the search for a wavefront without a sensor.

    The model's period equals the window's side, so that a plain FFT links the two grids.
    `dispersion` is in lambda/D across the band, and `pair_px` is the separation of the farthest
    bright companion, or 0. The other arguments are as in `choose_sampling`.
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

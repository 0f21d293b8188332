"""A star that crosses the detector while the telescope stands still, as a calibrator.

It moves due west, at the Earth's rate times the cosine of its declination.
"""

import cmath
import math

import numpy as np
from scipy import ndimage

from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.observing.calibrators import SCALE_TOLERANCE, Sighting
from rtspeckle.sources.clocks import DATES_S
from rtspeckle.sources.recording import RecordingSource
from rtspeckle.sources.sky_angles import apparent_place

SIDEREAL_MAS_PER_S = 15_041.07
REFRACTION_ERROR = 1e-3
"""Refraction changes the rate and the direction by up to this share, above 30 degrees of height."""
LEAST_FRAMES = 16
STAR_SIGMA = 10.0
SMOOTHING_MAS = 400.0
"""The Gaussian sigma that blends the speckles into one halo."""
OUTLIER_SIGMA = 5.0


def sight_drift(config: Config, source: str, band: str) -> Sighting:
    """From the configured recording. InputError says why it cannot serve."""
    sky, stated_mas = config.sky, config.camera.pixel_scale_mas
    if sky.dec_deg is None:
        raise InputError("its place is not known; give ra and dec in the night's table")
    seen = []
    with RecordingSource(config) as recording:
        for frame in filter(None, recording.frames()):
            centre = _centre(frame.science, SMOOTHING_MAS / stated_mas)
            if frame.time_s is not None and centre is not None:
                seen.append((frame.time_s, centre, cmath.rect(1, math.radians(frame.angle_deg))))
    if len({time_s for time_s, _, _ in seen}) < LEAST_FRAMES:
        raise InputError(
            f"it needs {LEAST_FRAMES} frames that each have their own time and show the whole star"
        )
    times_s, centres, turns = map(np.array, zip(*seen, strict=True))
    velocity, error = fit_velocity(times_s, centres)
    dec, north = math.radians(sky.dec_deg), 0.0
    if sky.ra_deg is not None and DATES_S[0] < times_s[0] < DATES_S[1]:
        _, dec, north = apparent_place(sky, times_s[0] / 86_400)
    rate_mas_s = SIDEREAL_MAS_PER_S * math.cos(dec)
    if abs(abs(velocity) * stated_mas / rate_mas_s - 1) > SCALE_TOLERANCE:
        raise InputError(
            f"the star moves by {abs(velocity):.3g} pixels a second, where a drift would give "
            f"{rate_mas_s / stated_mas:.3g}"
        )
    return Sighting(
        source,
        band,
        rate_mas_s / abs(velocity),
        math.degrees(cmath.phase(velocity / turns.mean())),
        270 - math.degrees(north),  # West of the date, counted from ICRS north.
        error / abs(velocity),
        REFRACTION_ERROR,
        math.degrees(REFRACTION_ERROR),
    )


def fit_velocity(times_s: Array, places: Array) -> tuple[complex, float]:
    """The slope of a line through places x + iy, and its 1 sigma error along each axis.

    The air moves the star alike in neighbouring frames, so the error comes from the track's slow
    bends: the next Legendre terms are as uncertain as the slope, and should be 0.
    """
    kept = np.ones(len(times_s), bool)
    for _ in range(3):
        line = np.polyfit(times_s[kept] - times_s[0], places[kept], 1)
        misses = np.abs(places - np.polyval(line, times_s - times_s[0]))
        kept = misses <= OUTLIER_SIGMA * np.median(misses) + 1e-9
    times_s, places = times_s[kept] - times_s[kept].mean(), places[kept]
    reach_s = np.abs(times_s).max()
    basis, factors = np.linalg.qr(np.polynomial.legendre.legvander(times_s / reach_s, 5))
    terms, unit = basis.T @ places, factors[1, 1] * reach_s
    # Eight numbers give the variance, which Student's t then makes 8 / 6 times as large.
    error = math.sqrt(np.sum(np.abs(terms[2:]) ** 2) / 6) / abs(unit)
    return complex(terms[1] / unit), max(error, 1e-9)


def _centre(pixels: Array, sigma_px: float) -> complex | None:
    """The x + iy of the halo; None if there is none, or if the frame's edge cuts it."""
    step = max(int(sigma_px / 2), 1)
    light = np.nan_to_num(pixels.astype(np.float32) - np.nanmedian(pixels))
    light = ndimage.median_filter(light, 2)  # A hot pixel is no star.
    rows, columns = (side // step for side in light.shape)
    light = light[: rows * step, : columns * step].reshape(rows, step, columns, step).mean((1, 3))
    smooth = ndimage.gaussian_filter(light, sigma_px / step, mode="nearest")
    smooth -= np.median(smooth)
    if not smooth.max() > STAR_SIGMA * 1.48 * np.median(np.abs(smooth)):
        return None
    above = smooth - smooth.max() / 3
    regions = ndimage.label(above > 0)[0]
    halo = regions == regions.flat[np.argmax(smooth)]
    if halo.sum() > halo[1:-1, 1:-1].sum():
        return None
    y, x = ndimage.center_of_mass(above * halo)
    return complex(x, y) * step

"""How the speckles look: a steady core or seeing, sharp or soft, and so whether they can lock."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from rtspeckle.frame.cutout import Cutout
from rtspeckle.frame.planting import shifted_copies
from rtspeckle.frame.track import MAX_D_OVER_R0, MIN_FOLLOWED_PHOTONS, MIN_SPECKLE_PHOTONS
from rtspeckle.frames import Array
from rtspeckle.interferometry.elongation import Elongation, elongation_of
from rtspeckle.interferometry.spectrum import (
    RadialSpectrum,
    Resolution,
    SpeckleShape,
    SpectrumFit,
    annular_transfer,
)
from rtspeckle.interferometry.weighted import WeightedStatistic, smoothed
from rtspeckle.learning.first_look import Look, halo_profile
from rtspeckle.learning.sky_report import on_resolved_star
from rtspeckle.optics.scene import Companion

CORE_BAND = (0.25, 0.8)
"""The frequencies, as shares of the cut-off, at which a core is told from the seeing disc."""
LOCKABLE_POWER = 0.2
"""No search has locked on speckles with less than this share of the high-frequency power that a
frozen wavefront gives."""
FINE = 0.7
"""The share of the cut-off at which that power is taken."""
SCALE_TOLERANCE, MOST_SCALE_ERROR = 0.02, 0.15
"""A pixel scale that is wrong by less than the first needs no correction before a search. One that
is wrong by more than the second gives maps of the wrong size, and must be stated anew."""
USUAL_WIDTH, NOTABLE_WIDTH = 0.18, 0.27
"""Gaussian sigmas in lambda/D: the blur that a band and a short exposure add, and one that they do
not explain."""
MEASURABLE_POWER = 3.0
"""The speckles' shape is measured where their power is this many times the noise's."""
PLAIN_CUT_OFF = 50.0
"""From this ratio of speckle power to noise, the spectrum's cut-off is clear enough to tell a wrong
pixel scale from a resolved star."""
USUAL_LINE = 0.9
"""In lambda/D: how far wind draws a single star's speckles out."""
LINE_SIGMA, PAIR_SIGMA = 4.5, 6.0
"""The significance that a longer elongation needs, and by which a pair must fit better than any
elongation."""
DARK_CENTRE = 0.4
"""A halo with less than this share of its peak at its centre has a hole."""
MOST_UNLIKE = 0.06
"""A search settles on a wrong wavefront if more of the light is no copy of the star's."""
FEWEST_PHOTONS = 10.0
"""The least flux / (D/r0)^2 that is worth fitting. With less, a fit only follows the noise."""
UNKNOWN = (
    "The speckles are bright and sharp enough, and of the stated size, so the cause is not known. "
    "A pupil that is not as stated would do this."
)


@dataclass(frozen=True)
class Appearance:
    """The speckles' brightness and shape, as measured on a run's first frames."""

    d_over_r0: float
    speckle_photons: float
    """The flux / (D/r0)^2."""
    stated_px: float
    stated_mas: float
    """lambda/D in pixels and the pixel scale, as the configuration has them."""
    resolution: Resolution
    shape: SpeckleShape
    """The speckles' shape if lambda/D is as stated."""
    best_shape: SpeckleShape
    """Their shape with the lambda/D that fits their spectrum best."""
    core_share: float
    """The share of the fine structure's power that lies in the brightest diffraction peak. It is
    over 0.75 behind adaptive optics, and about 2 r0 / D in seeing. Noise does not change it."""
    strehl: float
    """That peak's share of the light."""
    elongation: Elongation
    has_hole: bool
    unlike_share: float
    """The share of the light that is a bright companion's, and no copy of the star's speckles."""

    @property
    def measured_px(self) -> float | None:
        """lambda/D, where sharp speckles show that it is not as stated."""
        found, room = self.resolution, 1 + SCALE_TOLERANCE
        differs = not found.lowest_px / room <= self.stated_px <= found.highest_px * room
        width = math.sqrt(max(self.best_shape.blur_variance_px2, 0)) / found.best_px
        is_sharp = self.best_shape.signal_to_noise > MEASURABLE_POWER and width < NOTABLE_WIDTH
        return found.best_px if differs and is_sharp else None

    @property
    def measured_mas(self) -> float | None:
        """The pixel scale that goes with `measured_px`."""
        return self.measured_px and self.stated_mas * self.stated_px / self.measured_px

    @property
    def is_misstated(self) -> bool:
        """Whether the pixel scale is too wrong to be corrected."""
        measured_px = self.measured_px or self.stated_px
        return abs(math.log(measured_px / self.stated_px)) > MOST_SCALE_ERROR

    @property
    def fine_power(self) -> float:
        """The speckles' high-frequency power over that of frozen ones; 1 if noise hides it."""
        resolution_px, shape = self.stated_px, self.shape
        if self.measured_px:
            resolution_px, shape = self.measured_px, self.best_shape
        is_faint = self.speckle_photons < MIN_SPECKLE_PHOTONS
        if is_faint and shape.point_signal_to_noise < MEASURABLE_POWER:
            return 1.0
        return shape.contrast * math.exp(
            -shape.blur_variance_px2 * (2 * np.pi * FINE / resolution_px) ** 2
        )

    @property
    def width(self) -> float:
        """The Gaussian sigma in lambda/D of the blur that the speckles show, if any."""
        if self.shape.point_signal_to_noise < MEASURABLE_POWER:
            return 0.0
        return math.sqrt(max(self.shape.blur_variance_px2, 0)) / self.stated_px

    @property
    def is_worth_fitting(self) -> bool:
        """Whether a fit without a confirmed lock can add anything."""
        is_bright = self.speckle_photons >= FEWEST_PHOTONS
        return is_bright and self.d_over_r0 <= MAX_D_OVER_R0 and not self.has_hole

    def obstacles(self) -> Iterator[str]:
        """A sentence for each measurement that rules a lock out."""
        if self.has_hole:
            yield "The halo is dark at its centre, as behind a coronagraph or far out of focus."
        if self.d_over_r0 > MAX_D_OVER_R0:
            yield f"D/r0 is about {self.d_over_r0:.0f}, and none locks beyond {MAX_D_OVER_R0:.0f}."
        if self.speckle_photons < MIN_FOLLOWED_PHOTONS:
            yield self.on_light()
        if self.fine_power < LOCKABLE_POWER and not self.has_hole:
            yield (
                f"The speckles have a low contrast, with {1 / max(self.fine_power, 1e-3):.0f} "
                "times less fine power than frozen ones of a point. A shorter exposure or a "
                "narrower band raises it, unless the star is resolved."
            )
        if self.unlike_share > MOST_UNLIKE:
            yield "The bright companion sees other air than its star, so no wavefront fits both."
        if self.is_misstated:
            yield self.on_size()

    def on_light(self) -> str:
        """A sentence on frames that are too faint to lock one by one."""
        return (
            f"The frames have about {float(f'{self.speckle_photons:.2g}'):g} photons a speckle. A "
            f"lock takes {MIN_SPECKLE_PHOTONS:.0f}, or from {MIN_FOLLOWED_PHOTONS:.0f} if the air "
            "changes little from frame to frame."
        )

    def on_size(self) -> str:
        """A sentence on a `measured_px`."""
        found_px = self.resolution.best_px
        return (
            f"The speckles' size gives a λ/D of {found_px:.2f} pixels, not {self.stated_px:.2f}: "
            f"camera.pixel_scale_mas is about {self.measured_mas:.3g}, "
            "if camera.wavelength_nm and telescope.diameter_m are right"
            f"{' and the star is not resolved' * (found_px > self.stated_px)}."
        )

    def on_width(self) -> list[str]:
        """A sentence on speckles that are not the size of a point's."""
        if self.is_misstated and self.best_shape.signal_to_noise > PLAIN_CUT_OFF:
            return ["Separations in mas rest on a stated pixel scale that the speckles contradict."]
        if self.width < NOTABLE_WIDTH or self.has_hole:
            return []
        diameter_px = 4 * math.sqrt(self.width**2 - USUAL_WIDTH**2) * self.stated_px
        rival = "Motion within the exposure and a blur widen"
        return [on_resolved_star(diameter_px * self.stated_mas, rival)]

    def on_elongation(self, air_mas: float) -> list[str]:
        """A sentence on speckles that look doubled, or longer than the air makes them."""
        found = self.elongation
        usual_px = max(air_mas / self.stated_mas, USUAL_LINE * self.stated_px)
        is_long = found.sigma > LINE_SIGMA and found.line_px > usual_px
        # With many speckles, some pair fits a little better than any line.
        is_doubled = found.pair_sigma > max(PAIR_SIGMA, found.sigma)
        if self.has_hole or not (is_long or is_doubled):
            return []
        return [
            "The star is elongated and may be double: its speckles look like those of a pair about "
            f"{abs(found.pair_px) * self.stated_mas:.0f} mas apart, too close to be listed. "
            "Wind and a shaking telescope draw speckles out too: compare with a single star."
        ]


def appearance_of(look: Look) -> Appearance:
    instrument, speckles, cutouts = look.instrument, look.speckles, look.cutouts()
    images = np.array([each.light * each.cover for each in cutouts])
    obscuration, stated_px = instrument.config.telescope.obscuration, instrument.resolution_px
    fit = SpectrumFit(RadialSpectrum.of(images), obscuration, speckles.d_over_r0, instrument.band)
    resolution = fit.resolution(stated_px)
    return Appearance(
        speckles.d_over_r0,
        speckles.flux_e / speckles.d_over_r0**2,
        stated_px,
        instrument.config.camera.pixel_scale_mas,
        resolution,
        fit.shape(stated_px),
        fit.shape(resolution.best_px),
        *_core(look, images),
        elongation=elongation_of(images, stated_px),
        has_hole=_has_hole(cutouts, stated_px),
        unlike_share=_unlike_share(look),
    )


def _has_hole(cutouts: list[Cutout], resolution_px: float) -> bool:
    """A mask stays on the detector, while the brightest light wanders around it."""
    places = np.rint([each.halo.centre_px[::-1] for each in cutouts]).astype(int)

    def moved(shifts: Array) -> list[Cutout]:
        return [
            replace(
                each, light=np.roll(each.light, by, (0, 1)), cover=np.roll(each.cover, by, (0, 1))
            )
            for each, by in zip(cutouts, shifts.tolist(), strict=True)
        ]

    shifts = places - np.rint(places.mean(axis=0)).astype(int)
    mean = smoothed(np.mean([each.light * each.cover for each in moved(shifts)], 0), resolution_px)
    centre = ndimage.center_of_mass(np.sqrt((mean - 0.2 * mean.max()).clip(0)) + 1e-30)
    profile = halo_profile(moved(shifts - np.rint(centre).astype(int) + len(mean) // 2))
    return bool(profile[: max(round(resolution_px), 1)].mean() < DARK_CENTRE * profile.max())


def _unlike_share(look: Look) -> float:
    """A copy with q of the star's light correlates with the speckles by q / (1 + q^2)."""
    if (pair := look.pair) is None:
        return 0.0
    speckles = look.speckles
    statistic, sums = WeightedStatistic(speckles.filter, speckles.window_px), np.zeros(2)
    plain = replace(look, speckles=replace(speckles, companions=()))
    for frame, each in zip(plain.frames, plain.cutouts(), strict=False):
        fine, light = statistic.filtered(each.light * each.cover)
        copy = shifted_copies(fine, [Companion(pair.dx_px, pair.dy_px, 1).turned(frame.angle_deg)])
        sums += (
            np.vdot(fine, copy),
            np.sum(fine**2 - statistic.noise(light.clip(0)) * each.cover**2),
        )
    ratio = pair.flux_ratio / (1 - pair.flux_ratio)
    copied = sums[0] / max(sums[1], 1e-30) * (1 + ratio**2) / ratio
    return pair.flux_ratio * (1 - copied)


def _core(look: Look, images: Array) -> tuple[float, float]:
    """`Appearance.core_share` and `strehl`, by the filter that matches a diffraction peak."""
    instrument, law, size = look.instrument, look.speckles.filter, images.shape[-1]
    frequency = np.hypot(fft.fftfreq(size)[:, None], fft.fftfreq(size)) * instrument.resolution_px
    band = (frequency > CORE_BAND[0]) & (frequency < CORE_BAND[1])
    transfer = annular_transfer(frequency, instrument.config.telescope.obscuration) * band
    transfer, spectra = transfer.astype(np.float32), fft.fft2(images)
    fluxes, norm = spectra[:, 0, 0].real, float(np.sum(transfer**2))
    peaks = fft.ifft2(spectra * transfer, norm="forward").real.max(axis=(1, 2)).astype(float)
    covered = np.mean(np.count_nonzero(images, axis=(1, 2)))
    noise = (law.noise_floor * covered + law.noise_slope * fluxes.mean()) * band.sum()
    power = np.mean(np.sum(np.abs(spectra[:, band]) ** 2, axis=1, dtype=float))
    # Where noise rules, the brightest peak is noise too, and shows no core.
    share = np.mean(peaks**2) / norm / max(power - noise, 0.3 * noise, 1e-30)
    return float(share), float(peaks.mean() / norm / max(fluxes.mean(), 1e-30))

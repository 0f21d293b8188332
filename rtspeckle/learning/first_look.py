"""What a run's first frames show without a fit: their halo, noise, speckles and bright stars."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, optimize

from rtspeckle.detection.bootstrap import BiasSums
from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.result import Candidate
from rtspeckle.detection.significance import Significance
from rtspeckle.detection.sums import Sums
from rtspeckle.detection.throughput import ThroughputSums
from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.cutout import Cutout, cut_out, find_halo, near_star, pixels_of
from rtspeckle.frame.speckles import SpeckleScorer, correlations_of, is_searched
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.learned import Speckles
from rtspeckle.instrument.stated import Instrument
from rtspeckle.interferometry.answer import LEAST_FRAMES, interferometry_result
from rtspeckle.interferometry.brightness import PAIR_RATIO
from rtspeckle.interferometry.correlations import Pixels
from rtspeckle.interferometry.sums import SpeckleSums
from rtspeckle.interferometry.weighted import design_filter, smoothed
from rtspeckle.learning.bright import MAX_COMPANIONS
from rtspeckle.optics.scene import Companion

COARSEST_PX = 0.7
"""With fewer pixels per lambda/D, the pixels average the speckles away."""
LEAST_WIDTH = 12
"""The least width of a frame in lambda/D. A narrower one holds too few speckles."""
TRIED_HALOS = (1.5, 3.0, 6.0, 12.0, 24.0)
"""Half-light radii in lambda/D, with which the star is sought."""
FLUX_RANGE = 2.5
"""A frame whose flux differs from the majority's by this factor is left out, as a flash or
cloud."""
WINDOW_HALOS = 1.5
"""The window reaches so many half-light radii beyond the maps."""
BEYOND_CUT_OFF, NOISE_BAND = 1.12, 0.6
"""The lowest frequency and the width of the band in which noise is measured, in units of the
telescope's cut-off frequency at the shortest wavelength."""
HIGHEST_NOISE_FREQUENCY = 0.6
"""In cycles a pixel. Coarser pixels leave too little beyond the cut-off."""
MODELLED_SNR = 6.0
"""From this S/N in the first frames a companion is subtracted, or it would lower its own
weights."""
SETTLED_SHARE, MOST_ROUNDS = 0.1, 4
"""Companions are subtracted and measured again until their fluxes change by less than this share,
in at most this many rounds."""


@dataclass(frozen=True)
class Look:
    """A run's first frames, and what they show."""

    instrument: Instrument
    frames: list[Frame]
    pixels: list[Pixels]
    """The corrected frames. Large ones are all cropped to the same square about the star."""
    speckles: Speckles
    pair: Candidate | None = None
    """The brightest companion by the power spectrum, if it is a bright one."""

    def cutouts(self, window_px: int | None = None) -> list[Cutout]:
        """A cutout of each frame that shows the star, with the known companions subtracted."""
        speckles = replace(self.speckles, window_px=window_px or self.speckles.window_px)
        scorer, cutouts = SpeckleScorer(self.instrument, speckles), []
        for frame, pixels in zip(self.frames, self.pixels, strict=True):
            with contextlib.suppress(UnusableFrameError):
                cutouts.append(scorer.cutout(pixels, frame.angle_deg))
        return cutouts

    def with_companions(self, companions: Sequence[Companion]) -> "Look":
        """The look with these companions, and with the halo and the speckles measured again."""
        if tuple(companions) == self.speckles.companions:
            return self
        look = replace(self, speckles=replace(self.speckles, companions=tuple(companions)))
        return _described(look) or self


def first_look(
    instrument: Instrument, frames: Sequence[Frame], gain_e_per_adu: float | None
) -> Look | None:
    """Measure the halo, the flux, the noise and the speckles' spectrum. No companion is sought.

    Args:
        instrument: The instrument as the configuration states it.
        frames: The first raw frames, of one shape.
        gain_e_per_adu: A measured gain, or None for the stated one.

    Returns:
        None if the frames show no star, or are too small or too coarse to show its speckles.
    """
    instrument, shape = instrument.with_gain(gain_e_per_adu), frames[0].science.shape
    resolution_px = instrument.resolution_px
    if not COARSEST_PX <= resolution_px <= min(shape) / LEAST_WIDTH:
        return None
    scale_px = max(resolution_px, 1.5)
    tried = [each * scale_px for each in TRIED_HALOS if each * scale_px < min(shape) / 3] or [4.0]
    heights = [[_sigma(p, each) for each in tried] for _, p in _usable(instrument, frames[::4])]
    halo_px = tried[np.argmax(np.sum(heights or [[0]], axis=0))]
    seen, centre_px = [], None
    for frame, whole in _usable(instrument, frames):
        with contextlib.suppress(UnusableFrameError):
            centre_px = find_halo(whole, halo_px).centre_px if centre_px is None else centre_px
            near, _ = near_star(whole, centre_px, halo_px, instrument.grid(shape).radius_px)
            seen += [(frame, near)] * bool(_sigma(near, halo_px))
    if not seen:
        return None
    window_px = _window_px(instrument, shape, halo_px)
    cutouts = [
        cut_out(pixels, find_halo(pixels, halo_px), window_px, resolution_px, halo_px)
        for _, pixels in seen
    ]
    usual = most_alike([max(each.flux, 1.0) for each in cutouts])
    frames, pixels, cutouts = (
        [each[i] for i in usual] for each in (*zip(*seen, strict=True), cutouts)
    )
    speckles = _speckles(instrument, shape, cutouts, pixels, ())
    look = Look(instrument, frames, pixels, replace(speckles, gain_e_per_adu=gain_e_per_adu))
    return _described(look)


def most_alike(fluxes: Sequence[float]) -> list[int]:
    """The indices of the largest group of frames with similar fluxes. Brighter frames count
    more."""
    logs = np.log(fluxes)
    alike = np.abs(logs - logs[:, None]) < np.log(FLUX_RANGE)
    return np.flatnonzero(alike[np.argmax(alike @ logs)]).tolist()


def with_bright_companions(look: Look) -> Look:
    """The look with the companions that these few frames show beyond doubt.

    The power spectrum finds bright ones. The weighted statistic finds the others, and measures what
    is left of each once it is taken out.
    """
    if len(look.frames) < LEAST_FRAMES:
        return look
    outer, grid = look.speckles.companions, look.instrument.grid(look.speckles.frame_shape)
    if found := [each for each in _by_power_spectrum(look) if each.flux_ratio > PAIR_RATIO]:
        pairs = [Companion(each.dx_px, each.dy_px, min(each.flux_ratio, 0.5)) for each in found]
        look = replace(look, pair=found[0]).with_companions([*pairs, *outer][:MAX_COMPANIONS])
    for _ in range(MOST_ROUNDS):
        if look.speckles.has_bright_pair or (significance := _by_weights(look)) is None:
            break
        before, companions = look.speckles.companions, significance.companions(MODELLED_SNR)
        kept = with_unsearched(grid, companions, before)
        look = look.with_companions(kept)
        if len(kept) == len(before) and all(
            abs(now.flux_ratio / then.flux_ratio - 1) < SETTLED_SHARE
            for now, then in zip(kept, before, strict=True)
        ):
            break
    return look


def with_one_sided(look: Look) -> Look:
    """The look at a steady core, with the companions that the power spectrum shows on one side of
    the star. The speckles that a steady phase leaves come in opposite pairs."""
    found = [each for each in _by_power_spectrum(look) if not each.ambiguous]
    companions = [Companion(each.dx_px, each.dy_px, min(each.flux_ratio, 0.5)) for each in found]
    speckles = replace(look.speckles, companions=tuple(companions[:MAX_COMPANIONS]), is_steady=True)
    return replace(look, speckles=speckles)


def with_unsearched(
    grid: OffsetGrid, found: Sequence[Companion], known: Sequence[Companion]
) -> tuple[Companion, ...]:
    """Merge the companions that the weighted statistic `found` with the `known` ones that it cannot
    measure. The result has at most `MAX_COMPANIONS`."""
    unsearched = [each for each in known if not is_searched(grid, each)]
    return (*unsearched, *(each for each in found if is_searched(grid, each)))[:MAX_COMPANIONS]


def _by_power_spectrum(look: Look) -> tuple[Candidate, ...]:
    instrument, sums = look.instrument, SpeckleSums()
    for frame, pixels in zip(look.frames, look.pixels, strict=True):
        with contextlib.suppress(UnusableFrameError):
            centre_px = find_halo(pixels, look.speckles.halo_px).centre_px
            sums.add(correlations_of(instrument, pixels, centre_px, look.speckles.halo_px, frame))
    result = interferometry_result(sums, instrument.config, instrument.resolution_px)
    return result.candidates if result else ()


def _by_weights(look: Look) -> Significance | None:
    scorer = SpeckleScorer(look.instrument, look.speckles)
    grid = look.instrument.grid(look.speckles.frame_shape)
    sums, recoveries = Sums(), ThroughputSums()
    for frame, pixels in zip(look.frames, look.pixels, strict=True):
        with contextlib.suppress(UnusableFrameError):
            score = scorer.weighted(scorer.cutout(pixels, frame.angle_deg), frame, 1)
            sums.add(score.maps)
            if score.recovery is not None:
                recoveries.add(grid, score.recovery)
    throughput = recoveries.result(grid, sums.frames, sensed=True) if sums.frames else None
    return Significance(grid, sums, BiasSums(), throughput, None, 5.0) if throughput else None


def _usable(instrument: Instrument, frames: Sequence[Frame]) -> Iterator[tuple[Frame, Pixels]]:
    for frame in frames:
        with contextlib.suppress(UnusableFrameError):
            yield frame, pixels_of(instrument, frame)


def _sigma(pixels: Pixels, halo_px: float) -> float:
    try:
        return find_halo(pixels, halo_px).sigma
    except UnusableFrameError:
        return 0.0


def _described(look: Look) -> Look | None:
    """Measure the speckles again, in the window that the last estimate of the halo gives.

    Returns None if no frame shows a star, either before or after that.
    """
    if not (cutouts := look.cutouts()):
        return None
    before = look.speckles
    speckles = _speckles(
        look.instrument, before.frame_shape, cutouts, look.pixels, before.companions
    )
    look = replace(look, speckles=replace(speckles, gain_e_per_adu=before.gain_e_per_adu))
    return look if look.cutouts() else None


def _speckles(
    instrument: Instrument,
    shape: tuple[int, ...],
    cutouts: list[Cutout],
    pixels: list[Pixels],
    companions: tuple[Companion, ...],
) -> Speckles:
    halo_px, flux_e = _half_light(halo_profile(cutouts))
    images = np.array([each.light * each.cover for each in cutouts])
    known = float(np.mean([each.known.mean() for each in pixels]))
    noise = _noise_law(instrument, cutouts, known)
    return Speckles(
        shape,
        _window_px(instrument, shape, halo_px, companions),
        halo_px,
        flux_e,
        design_filter(images, instrument.resolution_px, *noise),
        companions=companions,
    )


def _window_px(
    instrument: Instrument,
    shape: tuple[int, ...],
    halo_px: float,
    companions: Sequence[Companion] = (),
) -> int:
    offsets_px = [max(abs(each.dx_px), abs(each.dy_px)) for each in companions]
    reach_px = max([instrument.grid(shape).reach_px, *offsets_px]) + WINDOW_HALOS * halo_px
    return 2 * fft.next_fast_len(math.ceil(min(max(reach_px, 3 * halo_px), max(shape))), real=True)


def halo_profile(cutouts: Sequence[Cutout]) -> Array:
    """The mean light at each whole distance from the star. It is a median around the ring, so that
    another star does not count."""
    cover = np.sum([each.cover for each in cutouts], axis=0)
    mean = np.sum([each.light * each.cover for each in cutouts], axis=0) / np.maximum(cover, 1e-6)
    mean, size = smoothed(mean, 1.0), len(mean)
    ring = np.rint(np.hypot(*(np.indices(mean.shape) - size // 2)))
    rings = (mean[(ring == radius) & (cover > cover.max() / 2)] for radius in range(size // 2))
    return np.array([np.median(each) if each.size else 0.0 for each in rings])


def _half_light(profile: Array) -> tuple[float, float]:
    """The radius that holds half of the light within four such radii, and that light."""
    radii = np.arange(len(profile)) + 0.5
    within = np.maximum.accumulate(np.cumsum(profile * np.diff(np.pi * radii**2, prepend=0)))
    radius_px = 1.0 + int(
        np.argmax(profile < profile.max() / 2 * (radii > radii[np.argmax(profile)]))
    )
    for _ in range(6):
        flux = float(np.interp(4 * radius_px, radii, within))
        radius_px = float(np.interp(flux / 2, within, radii))
    return max(radius_px, 1.0), max(flux, 1.0)


def _noise_law(instrument: Instrument, cutouts: list[Cutout], known: float) -> tuple[float, float]:
    """The floor and the slope of a pixel's variance against its light.

    They are measured beyond the telescope's cut-off, so a gain that is only a guess does no harm.
    Where the pixels are too coarse for that, or many are filled in, they are as stated.
    """
    camera, size = instrument.config.camera, len(cutouts[0].light)
    cut_off = 1 / (instrument.resolution_px * instrument.band.shortest)
    if BEYOND_CUT_OFF * cut_off > HIGHEST_NOISE_FREQUENCY or known < 0.9:
        sky = max(float(np.median([each.halo.background for each in cutouts])), 0.0)
        read = (
            camera.read_noise_e**2 + camera.gain_e_per_adu**2 / 12
        ) / camera.excess_noise_factor**4
        return (sky + read) / known, 1 / known
    frequency = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size)) / cut_off
    band = np.sin(np.pi * ((frequency - BEYOND_CUT_OFF) / NOISE_BAND).clip(0, 1))
    band[0] = band[:, 0] = 0  # The axes hold the offsets of the rows and the columns.
    kernel = fft.irfft2(band, (size, size))
    band, spread = band / np.linalg.norm(kernel), fft.rfft2(kernel**2 / np.sum(kernel**2))
    normal, vector = np.zeros((2, 2)), np.zeros(2)
    total = np.sum([each.light * each.cover for each in cutouts], axis=0)
    for each in cutouts:
        spectrum, whole = fft.rfft2(each.light * each.cover), each.cover > 0.99
        noise, light = (fft.irfft2(spectrum * gain, (size, size))[whole] for gain in (band, spread))
        # The weights follow the other frames' halo. This frame's shares the noise of its light,
        # which would flatten the slope.
        others = (total - each.light * each.cover * (len(cutouts) > 1)) / len(cutouts)
        halo = np.maximum(smoothed(others, 1.5 * instrument.resolution_px)[whole], 0)
        knee = max(np.mean(halo) / 3, np.median(noise**2))
        weights = np.array([halo**0, halo]) / (halo + knee + 1e-9) ** 2
        normal += weights @ np.array([light**0, light]).T
        vector += weights @ noise**2
    scales = np.linalg.norm(normal, axis=1) + 1e-300
    floor, slope = optimize.nnls(normal / scales[:, None], vector / scales)[0]
    return float(floor), float(slope)

"""Changing one stated value at a time, to see whether the frames then agree with the model."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.records import Solution
from rtspeckle.frame.survey import survey
from rtspeckle.frame.window import cut_window
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.learned import Alignment
from rtspeckle.instrument.readout import filled
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.sampling import count_wavelengths
from rtspeckle.optics.scene import Wavefront
from rtspeckle.optics.warp import warp
from rtspeckle.retrieval.goodness import goodness_of_fit
from rtspeckle.retrieval.registration import correlate_speckles
from rtspeckle.sensor.wavefront import Measurement

TRIED_FRAMES = 4
LAGS = np.arange(-8, 9)
ABERRATIONS_RAD = np.arange(-12, 12.1, 0.75)
"""The trial aberrations in radians rms. An error of half a step hardly changes the speckles."""
LOG_SCALES = np.arange(-0.76, 0.77, 0.04)
"""A little beyond a factor of 2 either way, which is what binning does."""
SLIGHT_TURN_DEG = 2.0
MATCHED_WIDTH = 32
"""In lambda/D: the square in which speckles are compared."""
BAND_WIDTHS = (0.0, 0.05, 0.1, 0.16, 0.24, 0.34, 0.46)
"""The trial bandwidths, as shares of the central wavelength."""
BAND_FRAMES, BAND_EVALUATIONS = 2, 12


@dataclass(frozen=True)
class Scan:
    """The best value of one change, with the speckles' match there and over the whole range."""

    change: str
    value: float
    match: float
    usual_match: float


class SpeckleTrials:
    """The frames' speckles against those that the sensor predicts, wherever the star is."""

    def __init__(self, bench: Bench, frames: Sequence[Frame]) -> None:
        instrument, learned = bench.instrument, bench.learned
        self._bench, self._work = bench, Workspace(learned.sampling, instrument.band)
        window = learned.sampling.window_px
        self._size = min(window, 8 * round(MATCHED_WIDTH * instrument.resolution_px / 8))
        self._measured: dict[int, Array] = {}
        self._sensed: dict[int, Measurement | None] = {}
        for frame in frames:
            with contextlib.suppress(UnusableFrameError):
                self._sensed[frame.id] = instrument.sense(frame)
                origin_px = np.rint(survey(instrument, frame.science).centre_px - window / 2)
                exposure = cut_window(bench, frame.science, origin_px.astype(int), ())
                self._measured[frame.id] = self._cut(filled(exposure.electrons, exposure.valid))
        self._stated = bench.changed(optics=instrument.stated_optics)

    def learned_match(self) -> float:
        """With all that has been learned."""
        bench, learned = self._bench, self._bench.learned
        return self._match(self._images(bench, learned.alignment, learned.static_phase_rad))

    def scans(self) -> Iterator[Scan]:
        """The values are a lag in frames, aberrations in rad rms, and factors on stated values.

        Learning may have bent to the fault, so at most the sensor's orientation is taken from it.
        """
        for alignment in self._orientations():
            yield from self._scans(alignment)

    def pixel_scale(self) -> Scan:
        """The best of the `scans` of that key alone."""
        images = (self._images(self._stated, each) for each in self._orientations())
        return max(map(self._scale_scan, images), key=lambda scan: scan.match)

    def _orientations(self) -> Iterator[Alignment]:
        learned = self._bench.learned.alignment
        yield Alignment()
        if learned.mirrored or abs(learned.turn_deg) > SLIGHT_TURN_DEG:
            yield Alignment(turn_deg=learned.turn_deg, mirrored=learned.mirrored)

    def _scale_scan(self, images: dict[int, Array]) -> Scan:
        return _factor_scan("camera.pixel_scale_mas", lambda factor: self._match(images, factor))

    def _scans(self, plain: Alignment) -> Iterator[Scan]:
        bench = self._stated
        size = bench.learned.sampling.pupil_size
        radius = bench.instrument.config.telescope.diameter_m / 2 / bench.spacing_m
        y, x = (np.indices((size, size), np.float32) - (size - 1) / 2) / np.float32(radius)
        aberrations = {
            "focus": 3**0.5 * (2 * (x * x + y * y) - 1),
            "astigmatism": 6**0.5 * (x * x - y * y),
            "oblique astigmatism": 24**0.5 * x * y,
        }

        def lagged(lag: float) -> float:
            return self._match(self._images(bench, plain, lag=round(lag)))

        def aligned(**values: float) -> float:
            return self._match(self._images(bench, replace(plain, **values)))  # type: ignore[arg-type]

        yield _scan("pairing", LAGS, lagged, whole=True)
        for name, shape in aberrations.items():
            phases = {size: np.float32(size) * shape for size in ABERRATIONS_RAD}
            yield _scan(
                name,
                ABERRATIONS_RAD,
                lambda size: self._match(self._images(bench, plain, phases[size])),  # noqa: B023
            )
        yield self._scale_scan(self._images(bench, plain))
        yield _factor_scan("wfs.pixel_scale_mas", lambda factor: aligned(gain=factor))
        yield _factor_scan(
            "wfs.pupil_diameter_px", lambda factor: aligned(magnification=factor, gain=1 / factor)
        )

    def _images(
        self, bench: Bench, alignment: Alignment, static: Array | float = 0.0, lag: int = 0
    ) -> dict[int, Array]:
        """The predictions for a few frames, each from the sensor frame that is `lag` later."""
        ids = [each for each in self._measured if each + lag in self._sensed]
        images = {}
        for each in ids[:: max(len(ids) // TRIED_FRAMES, 1)][:TRIED_FRAMES]:
            phase = bench.split_tilt(bench.align(self._sensed[each + lag], alignment) + static)[1]
            images[each] = self._work.optics.image(Wavefront(phase), bench.star)
        return images

    def _match(self, images: dict[int, Array], scale: float = 1.0) -> float:
        resolution_px = self._bench.instrument.resolution_px / scale
        matches = [
            correlate_speckles(self._measured[each], self._cut(image, scale), resolution_px).max()
            for each, image in images.items()
        ]
        return float(np.mean(matches)) if len(matches) > 1 else 0.0

    def _cut(self, image: Array, scale: float = 1.0) -> Array:
        if scale != 1:
            return warp(image, scale * np.eye(2), np.zeros(2), self._size)
        first = (len(image) - self._size) // 2
        return image[first : first + self._size, first : first + self._size]


def _scan(change: str, values: Array, match: Callable[[float], float], whole: bool = False) -> Scan:
    matches = np.array([match(value) for value in values])
    best = int(np.argmax(matches))
    value = float(values[best]) if whole else _vertex(values, -matches, best)
    return Scan(change, value, float(matches[best]), float(np.median(matches[matches >= 0])))


def _factor_scan(change: str, match: Callable[[float], float]) -> Scan:
    scan = _scan(change, LOG_SCALES, lambda log: match(math.exp(log)))
    return replace(scan, value=math.exp(scan.value))


def _vertex(values: Array, costs: Array, best: int) -> float:
    """Where the parabola through the best value and its two neighbours is lowest."""
    if not 0 < best < len(values) - 1:
        return float(values[best])
    curvature, slope, _ = np.polyfit(values[best - 1 : best + 2], costs[best - 1 : best + 2], 2)
    return float(-slope / (2 * curvature)) if curvature > 0 else float(values[best])


def best_band(bench: Bench, solutions: Sequence[Solution]) -> tuple[float, float]:
    """The flat band's width in nm with which the frames fit best, and their chi-square then."""
    typical = sorted(solutions, key=lambda each: each.goodness)[len(solutions) // 3 :][:BAND_FRAMES]
    widths, tried = np.array(BAND_WIDTHS), {}

    def goodness(index: int) -> float:
        if index not in tried:
            tried[index] = _goodness_in_band(bench, typical, BAND_WIDTHS[index])
        return tried[index]

    best = int(np.argmin(np.abs(widths - bench.instrument.band.width)))
    for step in (1, -1):
        while 0 <= best + step < len(widths) and goodness(best + step) < goodness(best):
            best += step
    costs = np.array([tried.get(index, np.inf) for index in range(len(widths))])
    wavelength_nm = bench.instrument.config.camera.wavelength_nm
    return _vertex(widths, costs, best) * wavelength_nm, tried[best]


def _goodness_in_band(bench: Bench, solutions: Sequence[Solution], width: float) -> float:
    config, learned = bench.instrument.config, bench.learned
    camera = config.camera.model_copy(update={"bandwidth_nm": width * config.camera.wavelength_nm})
    instrument = Instrument(
        config.model_copy(update={"camera": camera}),
        replace(bench.instrument.images, spectrum=None),
    )
    radius = (bench.core[0].stop - bench.core[0].start) / 2 / bench.resolution_px
    count = max(count_wavelengths(instrument.band, 1.4 * radius), learned.sampling.wavelengths)
    sampling = replace(learned.sampling, wavelengths=count if width else 1)
    work = Workspace(sampling, instrument.band)
    # The learned blur has taken up what it could of a missing band.
    blurs = (instrument.stated_optics.blur_variance_px2, learned.optics.blur_variance_px2)
    means = []
    for blur in blurs:
        optics = replace(learned.optics, blur_variance_px2=blur)
        star = Bench(instrument, replace(learned, sampling=sampling, optics=optics)).star
        values = []
        for solution in solutions:
            observation = solution.observation
            scene = star.with_companions(observation.scene.companions)
            fit = work.fitter.fit(
                observation.exposure, scene, observation.prior, solution.fit, limit=BAND_EVALUATIONS
            )
            values.append(goodness_of_fit(observation.exposure, fit.expected, bench.core))
        means.append(float(np.mean(values)))
        if abs(blurs[1] - blurs[0]) < 1e-3 * bench.resolution_px**2:
            break
    return min(means)

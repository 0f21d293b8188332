"""One frame's wavefront without a sensor: a search on a coarse model, and a short fit."""

from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.frame.records import Tracked
from rtspeckle.frame.survey import survey
from rtspeckle.frame.window import cut_window
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.bench import Bench
from rtspeckle.optics.sampling import coarse_sampling
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.optics.warp import warp
from rtspeckle.retrieval.fit import Fit
from rtspeckle.retrieval.likelihood import Exposure
from rtspeckle.retrieval.prior import Scintillation
from rtspeckle.retrieval.reflections import Reflections
from rtspeckle.retrieval.registration import correlate_speckles, find_peak

FOLLOW_ITERATIONS, FOLLOW_RELAXATION = 20, 0.9
"""The settings of `Reflections.iterate` when it starts from a neighbouring frame's phase."""
SEARCH_ITERATIONS, SEARCH_RELAXATION = 2.2, 0.98
"""The settings from a random phase. One stretch of a search has this many iterations times
(D/r0)^2, and about three stretches lock most frames."""
FIT_PHOTONS, FIT_EVALUATIONS = 500.0, 18
"""The short fit takes a speckle to hold no more photons than this, since its model is coarse."""
IMITATING_ITERATIONS, IMITATING_EVALUATIONS = 60, 24
"""The iterations of `approximate_phase`, and the evaluations of `expected`. More gain nothing."""
USUAL_SCINTILLATION = 0.25
USUAL_FRESNEL_M = 0.075
KNOWN_R0 = 2.0
"""The full fit treats a locked phase like a sensor's, as known at scales above this many r0. Finer
scales are filtered out of the phase, and fitted anew."""
FOLLOWED_R0 = 0.9
"""The same scale for a movie, whose prior can separate finer turbulence from noise."""


@dataclass(frozen=True)
class Target:
    """A frame's window on the coarse model's sampling, with its scene."""

    exposure: Exposure
    scene: Scene
    centre_px: Array
    """The (x, y) of the window's centre in the frame."""


@dataclass(frozen=True)
class Lock:
    """A phase on the coarse grid, which may or may not be the frame's."""

    phase: Array
    """(n, n), in radians."""
    misfit: float
    """The rms error of its speckles over their brightness, beyond the noise. The frame's own phase
    leaves 0.04 to 0.1, and others leave 0.15 to 0.4."""
    chance: float = 0.0
    """The misfit that noise alone reaches in one frame of a hundred."""

    def is_within_noise_of(self, good_misfit: float) -> bool:
        """Whether the misfit exceeds `good_misfit` by no more than noise can explain."""
        return self.misfit**2 < good_misfit**2 + self.chance**2


class Locker:
    """The coarse model of a bench, with its work arrays. It belongs to one caller."""

    def __init__(self, bench: Bench) -> None:
        learned, instrument = bench.learned, bench.instrument
        self._fine, self._r0_m = bench, learned.conditions.r0_m
        self._d_over_r0 = instrument.config.telescope.diameter_m / self._r0_m
        dispersion = abs(learned.sky.blue_to_red_px) / instrument.resolution_px
        sampling = coarse_sampling(
            instrument.resolution_px, self._d_over_r0, instrument.band, dispersion, bench.pair_px
        )
        static = np.zeros((sampling.pupil_size,) * 2, np.float32)
        self.bench = bench.changed(sampling=sampling, static_phase_rad=static)
        self.work = Workspace(sampling, instrument.band)
        self._reflections = Reflections(self.bench.star.aperture, sampling.window_px)
        prior = self.bench.prior(static, self._r0_m, 2 * instrument.config.telescope.diameter_m)
        usual = Scintillation(USUAL_SCINTILLATION, USUAL_FRESNEL_M / self.bench.spacing_m)
        dispersed = prior.dispersion if sampling.wavelengths > 1 else None
        self.prior = replace(prior, scintillation=usual, dispersion=dispersed)

    def target(self, frame: Frame, near_px: Array | None = None) -> Target:
        """The window about the star, or about the (x, y) at which it is known to be.

        Raises UnusableFrameError for a frame with no star.
        """
        bench, window = self.bench, self.bench.learned.sampling.window_px
        scene = bench.scene(frame.angle_deg)
        if near_px is None:
            near_px = survey(bench.instrument, frame.science, scene.companions).centre_px
        origin_px = np.rint(near_px - (window - 1) / 2).astype(int)
        exposure = cut_window(bench, frame.science, origin_px, ())
        return Target(exposure, scene, origin_px + (window - 1) / 2)

    def follow(self, target: Target, phase: Array) -> Lock:
        """Find the frame's phase from a similar (n, n) `phase`, whose tilt is ignored."""
        bench, flat = self.bench, self.bench.split_tilt(phase)[1]
        predicted = self.work.optics.image(Wavefront(flat), target.scene)
        matches = correlate_speckles(target.exposure.electrons, predicted, bench.resolution_px)
        field = self._reflections.field_of(flat + bench.tilt(find_peak(matches)[0]))
        modulus = self._reflections.modulus(target.exposure, target.scene)
        self._reflections.iterate(field, modulus, FOLLOW_ITERATIONS, FOLLOW_RELAXATION)
        return self._fit(target, self._reflections.phase_of(field, modulus))

    def search(
        self, target: Target, rng: np.random.Generator, good_misfit: float, stretches: int
    ) -> Lock:
        """Search for the frame's phase from a random start, and return the best one found.

        The search runs in at most `stretches` parts, each followed by a short fit. It ends early
        once the misfit is below `good_misfit`.
        """
        start = self._random_phase(rng)
        field = self._reflections.field_of(start)
        iterations = round(SEARCH_ITERATIONS * max(self._d_over_r0, 5) ** 2)
        best, modulus = (
            Lock(start, np.inf),
            self._reflections.modulus(target.exposure, target.scene),
        )
        for _ in range(stretches):
            self._reflections.iterate(field, modulus, iterations, SEARCH_RELAXATION)
            lock = self._fit(target, self._reflections.phase_of(field, modulus))
            if (best := min(best, lock, key=lambda each: each.misfit)).misfit < good_misfit:
                break
        return best

    def approximate_phase(self, exposure: Exposure, rng: np.random.Generator) -> Array:
        """An (n, n) phase that roughly reproduces the window's speckles as those of a single star.

        The search is short, so this is seldom the true phase.
        """
        scene = self.bench.star
        target = Target(exposure, scene, np.zeros(2))
        modulus = self._reflections.modulus(exposure, scene)
        field = self._reflections.field_of(self._random_phase(rng))
        self._reflections.iterate(field, modulus, IMITATING_ITERATIONS, SEARCH_RELAXATION)
        return self._fit(target, self._reflections.phase_of(field, modulus)).phase

    def expected(self, exposure: Exposure, start: Array) -> Array:
        """A single star's (window, window) model in electrons, after a fixed number of evaluations
        from the (n, n) phase `start`."""
        wavefront, fitter = replace(self.prior.wavefront, phase=start), self.work.fitter
        scene, limit = self.bench.star, IMITATING_EVALUATIONS
        return fitter.fit(exposure, scene, self.prior, wavefront, limit=limit).expected

    def _random_phase(self, rng: np.random.Generator) -> Array:
        modes, r0 = self.work.modes, self.prior.r0
        noise = rng.standard_normal(modes.frequency.shape, np.float32)
        phase = modes.to_grid(noise * np.sqrt(modes.kolmogorov * np.float32(r0 ** (-5 / 3))))
        return self.bench.split_tilt(phase)[1]

    def twin(self, target: Target, lock: Lock) -> Lock:
        """Refit from -phase(-x), which gives the same image if the pupil is symmetric."""
        return self._fit(target, -lock.phase[::-1, ::-1])

    def refitted(self, target: Target, lock: Lock) -> Lock:
        return self._fit(target, lock.phase)

    def coherence(self, first: Array, second: Array) -> float:
        """|mean of exp(i difference)| without the tilt: near 1 for one wavefront, else near 0."""
        difference = self.bench.split_tilt(first - second)[1]
        return float(abs(np.sum(self.bench.weights * np.exp(1j * difference))))

    def coarse(self, phase: Array) -> Array:
        """A phase of the full model, on the coarse grid."""
        scale, size = self.bench.spacing_m / self._fine.spacing_m, len(self.prior.centre)
        return warp(phase, scale * np.eye(2), np.zeros(2), size)

    def tracked(self, target: Target, lock: Lock) -> Tracked:
        """Convert a lock to the full model's grid, where it takes the place of a sensor's phase."""
        bench, modes = self.bench, self.work.modes
        shift_px, flat = bench.split_tilt(lock.phase)
        known_r0 = KNOWN_R0 if bench.learned.sky.flow is None else FOLLOWED_R0
        kept = 1 / (1 + (modes.frequency * np.float32(known_r0 * self.prior.r0 / 1.3)) ** 6)
        smooth = modes.to_grid(modes.to_modes(flat) * kept)
        scale, size = self._fine.spacing_m / bench.spacing_m, self._fine.learned.sampling.pupil_size
        # The grid ends at the pupil's rim, and the fit's goes further.
        phase = warp(
            np.pad(smooth, 4, "reflect", reflect_type="odd"), scale * np.eye(2), np.zeros(2), size
        )
        r0_m = self._r0_m if bench.learned.is_faint_lock else self._r0_of(flat)
        return Tracked(phase, target.centre_px + shift_px, r0_m)

    @property
    def fitted_flux(self) -> float:
        """The flux of a typical frame in electrons, after `dimmed` has scaled it."""
        return min(FIT_PHOTONS * self._d_over_r0**2, self.bench.learned.conditions.flux_e)

    def dimmed(self, exposure: Exposure) -> Exposure:
        """The frame scaled to at most `FIT_PHOTONS` a speckle, so that the coarse model's errors
        stay below the assumed noise."""
        light = max(float(exposure.electrons.sum()), 1.0)
        weight = np.float32(min(FIT_PHOTONS * self._d_over_r0**2 / light, 1))
        variance = exposure.variance * weight + np.float32(0.1)
        return Exposure(exposure.electrons * weight, variance, exposure.valid)

    def _fit(self, target: Target, phase: Array) -> Lock:
        dimmed = self.dimmed(target.exposure)
        start = replace(self.prior.wavefront, phase=np.ascontiguousarray(phase))
        fit = self.work.fitter.fit(
            dimmed, target.scene, self.prior, start, limit=FIT_EVALUATIONS, soft=True
        )
        return self.lock_of(target, dimmed, fit)

    def lock_of(self, target: Target, dimmed: Exposure, fit: Fit) -> Lock:
        """The phase of a `fit` to the `dimmed` frame, with its misfit against the original
        frame."""
        exposure, core = target.exposure, self.bench.core
        gain = max(float(exposure.electrons.sum()), 1.0) / max(float(dimmed.electrons.sum()), 1.0)
        measured, valid = exposure.electrons[core], exposure.valid[core]
        model = fit.expected[core] * np.float32(gain)
        noise = np.maximum(measured + model, 0) / 2 + exposure.variance[core]
        excess = np.sum(valid * ((measured - model) ** 2 / noise - 1))
        squares = np.array([max(excess, 0), 2.3 * np.sqrt(2 * valid.sum())])
        return Lock(fit.phase, *np.sqrt(squares / max(measured.sum(), 1)).tolist())

    def _r0_of(self, phase: Array) -> float:
        """Estimate r0 in metres from the phase's second differences at a lag of about r0.

        Neither the tilt nor the outer scale affects those.
        """
        lag, lit = (
            max(round(self.prior.r0), 1),
            self.bench.weights > 0.5 * self.bench.weights.max(),
        )
        squares = [
            (p[2 * lag :] + p[: -2 * lag] - 2 * p[lag:-lag])[
                w[2 * lag :] & w[: -2 * lag] & w[lag:-lag]
            ]
            ** 2
            for p, w in ((phase, lit), (phase.T, lit.T))
        ]
        if not (pooled := np.concatenate(squares)).any():
            return self._r0_m
        structure = float(pooled.mean()) / (6.88 * (4 - 2 ** (5 / 3)))
        return lag * self.bench.spacing_m * structure**-0.6

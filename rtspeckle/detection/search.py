"""The search of the filtered sums for companions, strongest first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.detection.lobes import REACH, SideLobes
from rtspeckle.detection.noise import Noise, NoiseModel
from rtspeckle.detection.peak_fit import PeakFit, Source, mirrored
from rtspeckle.detection.response import Response
from rtspeckle.detection.streaks import (
    ARTEFACT_SNR,
    AXIS_NAMES,
    LINED_UP,
    Artefact,
    DetectorAxes,
    covering_variance,
    streak_through,
)
from rtspeckle.frames import Array

INNER_LIMIT = 1.0
"""The least separation at which companions are sought, in lambda/D."""
OWN_TEMPLATE_LIMIT = 1.8
"""The least separation if the frame is its own template, and so matches itself at small offsets."""
MIRROR_ERROR = 0.15
"""The relative error in the height of a companion's second peak, on the star's opposite side."""
SIDE_ODDS = 6.0
"""The logarithm of the odds from which a companion's side is settled."""
BRIGHTEST_SPIKE = 0.015
"""The flux ratio of the beads in the spikes of vanes that are a twentieth of the diameter wide."""
FOOTPRINT = 2.0
"""The radius, in lambda/D, of the sky that a companion takes up."""
SHARP_SHARE = 0.7
"""The share of the threshold that a peak's sharp part must reach alone."""
KEPT_SNR = 2.1
"""A source stays in the image model down to this S/N, without Student's penalty."""
HIDDEN_LOBES = 0.1
"""The calibration can absorb some of a companion's flux. This is the rms of the side lobes which
that leaves, as a share of the absorbed flux."""
MARGINAL_SHARE, MARGINAL_SHARP_SHARE = 0.71, 0.62
"""A peak is marginal if its S/N, and that of its sharp part, reach these shares of the
threshold."""
MAX_PEAKS = 12
MAX_MARGINAL_PEAKS = 5
MAX_FAILURES = 3


@dataclass(frozen=True)
class Findings:
    """The peaks of a map, and its noise without them."""

    sources: list[Source]
    marginal: list[Source]
    """Peaks just under the threshold. If they are companions, their wide pedestals shift other
    peaks, so the pedestals are subtracted. But most are noise, so a source must pass the threshold
    in that case too. Their sharp parts count as noise."""
    artefacts: list[Artefact]
    noise: Noise


class Search(PeakFit):
    """Fits and subtracts one peak after another.

    A peak is judged against noise from which it alone is left out. A pattern of several equal
    peaks therefore raises its own noise, and is not listed peak by peak.
    """

    def __init__(
        self,
        response: Response,
        noise_model: NoiseModel,
        axes: DetectorAxes,
        sums: Array,
        lobes: SideLobes,
        threshold_snr: float,
        floor: Array | float = 0.0,
    ) -> None:
        """`sums` is (part, y, x), with the light of the image model's companions put back. `floor`
        is a variance that is known to belong to the sharp part's noise."""
        super().__init__(response)
        self._noise_model, self._axes = noise_model, axes
        self._sums, self._floor = sums, floor
        self.lobes, self.threshold_snr = lobes, threshold_snr
        measured = response.throughput
        self._sharp_share = np.interp(self._grid.separation, measured.separation_px, measured.sharp)
        inner = OWN_TEMPLATE_LIMIT if measured.has_own_template else INNER_LIMIT
        self.inner_px = inner * self._grid.resolution_px

    def run(self, known: list[Source]) -> Findings:
        """Starts from the companions of the image model.

        One of those stays while it is not far below the threshold, so not all sources pass it.
        """
        found = self._settle(Findings(known, [], [], self._noise(known, [], [])))
        for source in sorted(found.sources, key=lambda each: -each.sharp_height):
            if streak := self._streak(source, found):
                found = replace(found, artefacts=[*found.artefacts, streak])
        found = self._without_weak(self._settle(found) if found.artefacts else found)
        found = self._add_peaks(found)
        if lined_up := self._lined_up(found):
            found = self._settle(replace(found, artefacts=found.artefacts + lined_up))
        # What was found later may explain an earlier peak.
        kept = [s for s in found.sources if s.modelled_ratio or self.passes(s, found.noise)]
        if len(kept) < len(found.sources):
            demoted = [s for s in found.sources if not any(s is each for each in kept)]
            found = self._settle(replace(found, sources=kept, marginal=found.marginal + demoted))
        return found

    def pin(self, found: Findings, places: Sequence[complex]) -> Findings:
        """With a source at each of these places x + iy, however weak it is here."""
        for place in places:
            marginal = [each for each in found.marginal if not self.is_at(each, place)]
            dx, dy, image = place.real, place.imag, np.zeros_like(self._sums)
            sources = [*found.sources, Source(dx, dy, 0.0, image, pinned=True)]
            trial = self._settle(replace(found, sources=sources, marginal=marginal))
            peak = trial.sources[-1]
            if self._is_at_least_marginal(peak, trial.noise) and (
                streak := self._streak(peak, trial)
            ):
                trial = self._settle(replace(trial, artefacts=[*trial.artefacts, streak]))
            found = trial
        return found

    def is_at(self, source: Source, place: complex) -> bool:
        """Whether the source lies within lambda/D of x + iy."""
        return abs(complex(source.dx_px, source.dy_px) - place) <= max(self._grid.resolution_px, 1)

    def is_ambiguous(self, source: Source, found: Findings) -> bool:
        """Whether the source's second peak, on the star's opposite side, may be its first."""
        if not self._response.throughput.has_own_template:
            return False
        light = self.residual(found.sources) + source.flux_ratio * source.image
        share = self._height_opposite(source, light) / max(source.sharp_height, 1e-300)
        return (1 - min(max(share, 0), 1) ** 2) * self.significance(
            source, found.noise
        ) ** 2 < 2 * SIDE_ODDS

    def _without_weak(self, found: Findings) -> Findings:
        while failed := [s for s in found.sources if not self._worth_modelling(s, found.noise)]:
            weakest = min(failed, key=lambda source: self.significance(source, found.noise))
            others = [source for source in found.sources if source is not weakest]
            found = self._settle(replace(found, sources=others))
        return found

    def _add_peaks(self, found: Findings) -> Findings:
        grid, failures = self._grid, 0
        searched = grid.separation >= max(self.inner_px, 1.5)
        while failures < MAX_FAILURES and len(found.sources) + len(found.artefacts) < MAX_PEAKS:
            noise, residual = found.noise, self.residual(found.sources)
            # The sharp part ranks the peaks: a pedestal would pull the choice aside. A peak raises
            # its own static noise until it is left out, so only the random noise can dismiss it.
            heights = residual[0] / self.root_variance
            random = noise.sharp_random + self._covering(found.artefacts)
            needed = MARGINAL_SHARP_SHARE * self.threshold_snr * np.sqrt(random)
            allowed = searched & self.empty(found.sources + found.marginal, 0.75 * FOOTPRINT)
            allowed &= heights > 0.85 * needed
            if not allowed.any():
                break
            rank = np.where(allowed, heights / np.sqrt(noise.sharp), 0)
            y, x = np.unravel_index(np.argmax(rank), rank.shape)
            dx, dy = float(grid.x[y, x]), float(grid.y[y, x])
            peak = Source(dx, dy, 0.0, np.zeros_like(residual))
            peak = self._fit(peak, residual, np.eye(len(residual))[0])
            searched &= np.hypot(grid.x - dx, grid.y - dy) > grid.resolution_px
            if peak.sharp_height < 0.95 * needed[y, x]:
                failures += 1
                continue
            trial = self._settle(replace(found, sources=[*found.sources, peak]))
            peak = trial.sources[-1]
            if not self._is_at_least_marginal(peak, trial.noise):
                failures += 1
            elif self.passes(peak, trial.noise):
                streak = self._streak(peak, trial)
                artefacts = [*found.artefacts, streak] if streak else None
                found = self._settle(replace(found, artefacts=artefacts)) if artefacts else trial
            elif self._response.uses_pedestal and len(found.marginal) < MAX_MARGINAL_PEAKS:
                found = self._settle(replace(found, marginal=[*found.marginal, peak]))
            else:
                failures += 1
        return self._promoted(found)

    def _promoted(self, found: Findings) -> Findings:
        """Judge each marginal peak again, now that the pedestals of the others are known."""
        for index in reversed(range(len(found.marginal) if len(found.marginal) > 1 else 0)):
            others = found.marginal[:index] + found.marginal[index + 1 :]
            sources = [*found.sources, found.marginal[index]]
            trial = self._settle(replace(found, sources=sources, marginal=others))
            peak = trial.sources[-1]
            if self.passes(peak, trial.noise) and not self._streak(peak, trial):
                found = trial
        return found

    def _streak(self, source: Source, found: Findings) -> Artefact | None:
        """The streak to which one of the sources belongs, if it is no point."""
        dx, dy, grid = source.dx_px, source.dy_px, self._grid
        rest = self.residual(found.sources)[0] / self.root_variance
        if source.sharp_height <= 0:
            return None
        # A streak raises the static noise about it, and must not hide in that.
        spread = (found.noise.sharp * found.noise.sharp_random) ** 0.25
        region = streak_through(grid, rest, spread, dx, dy, source.sharp_height)
        if region is None and self._is_spike(source, found):
            region = ~self.empty([source, mirrored(source)], 1.0)
        if region is None:
            return None
        heights = rest + source.flux_ratio * source.image[0] / self.root_variance
        return Artefact(
            dx, dy, self._axes.axis_of(dx, dy), covering_variance(grid, heights, region)
        )

    def _is_spike(self, source: Source, found: Findings) -> bool:
        """Whether a faint peak has as much light on the star's opposite side, as the beads of a
        vane's spike have. Only a good fit removes those."""
        measured = self._response.throughput
        has_spikes = measured.has_own_template or measured.is_poor_fit
        if not has_spikes or source.flux_ratio > BRIGHTEST_SPIKE:
            return False
        mirror = self._response.mirror(source.dx_px, source.dy_px)
        rest = self._height_opposite(source, self.residual(found.sources))
        noise = np.sqrt(self.nearest(source, found.noise.sharp_random) * (1 - mirror**2))
        return bool(rest > max(0.5 * (1 - mirror) * source.sharp_height, 3 * noise))

    def _lined_up(self, found: Findings) -> list[Artefact]:
        """Peaks in a row along an axis of the detector. One far above the rest can still pass."""
        artefacts = []
        for axis in AXIS_NAMES:
            peaks = [s for s in found.sources if self._axes.axis_of(s.dx_px, s.dy_px) == axis]
            if sum(self.passes(peak, found.noise) for peak in peaks) >= LINED_UP:
                second = sorted(peaks, key=lambda peak: peak.sharp_height)[-2]
                variance = self._axes.strip(axis) * (second.sharp_height / ARTEFACT_SNR) ** 2
                artefacts.append(Artefact(second.dx_px, second.dy_px, axis, variance))
        return artefacts

    def _covering(self, artefacts: list[Artefact]) -> Array:
        variances = [np.zeros(self.root_variance.shape) + self._floor]
        return np.max([*variances, *(each.variance for each in artefacts)], axis=0)

    def residual(self, sources: Sequence[Source], marginal: Sequence[Source] = ()) -> Array:
        """The sums without the sources, and without the pedestals of the marginal peaks."""
        residual = self._sums - sum(source.flux_ratio * source.image for source in sources)
        residual[1:] -= sum(peak.flux_ratio * peak.image[1:] for peak in marginal)
        return residual

    def empty(self, sources: list[Source], footprint: float = FOOTPRINT) -> Array:
        """The pixels beyond `footprint` lambda/D from every source."""
        grid = self._grid
        empty = np.ones(grid.separation.shape, bool)
        for source in sources:
            distance = np.hypot(grid.x - source.dx_px, grid.y - source.dy_px)
            empty &= distance > max(footprint * grid.resolution_px, footprint)
        return empty

    def _noise(
        self, sources: list[Source], marginal: list[Source], artefacts: list[Artefact]
    ) -> Noise:
        grid, known = self._grid, self._covering(artefacts)
        noise = self._noise_model.estimate(
            self.residual(sources, marginal),
            self.empty(sources) & (known == 0),
            self._response.uses_pedestal,
        )
        for source in sources:
            distance = np.hypot(grid.x - source.dx_px, grid.y - source.dy_px) / grid.resolution_px
            unmodelled = source.flux_ratio - source.modelled_ratio
            height = self.lobes.total * unmodelled * self.sample(source, source.image)[0]
            if hidden := float(self._response.hidden(np.hypot(source.dx_px, source.dy_px))):
                ratio = HIDDEN_LOBES * hidden * source.flux_ratio
                height = np.hypot(height, ratio * self._sharp_share * self.root_variance)
            noise = noise.scaled(1 - self._own_share(source, noise) * (distance <= 1.2))
            known += height**2 * np.exp(-((distance / REACH) ** 2)) * (distance > 1.2)
            if mirror := self._response.mirror(source.dx_px, source.dy_px):
                error = mirror * height * max(MIRROR_ERROR / self.lobes.total, 1)
                away = distance[::-1, ::-1]
                known += error**2 * np.exp(-((away / FOOTPRINT) ** 2)) * (distance > 1.2)
        names = ("static", "sharp", "explained")
        return replace(noise, **{name: getattr(noise, name) + known for name in names})

    def _own_share(self, source: Source, noise: Noise) -> float:
        """The share of the scatter about a source that its own speckles make. It would be gone
        without the source, so it is no part of the noise against which that is judged."""
        if self._response.throughput.has_own_template:
            return 0.0  # A source that is bright enough for that is taken out of the frames.
        local = self._noise_model.scatter.local
        height = source.flux_ratio * self.sample(source, source.image)[0]
        expected = (self.lobes.random * height) ** 2 / self.nearest(source, noise.sharp_random)
        opposite = min(self.nearest(source, local[::-1, ::-1]), 1)
        return float(np.clip(1 - opposite / self.nearest(source, local), 0, expected))

    def passes(self, source: Source, noise: Noise) -> bool:
        unlifted = replace(source, flux_ratio=source.flux_ratio * (1 - source.lifted_share))
        return self._reaches(unlifted, noise, 1.0, SHARP_SHARE)

    def _is_at_least_marginal(self, source: Source, noise: Noise) -> bool:
        return self._reaches(source, noise, MARGINAL_SHARE, MARGINAL_SHARP_SHARE)

    def _reaches(self, source: Source, noise: Noise, share: float, sharp_share: float) -> bool:
        return bool(
            np.hypot(source.dx_px, source.dy_px) >= self.inner_px
            and self.sharp_significance(source, noise) >= sharp_share * self.threshold_snr
            and self.significance(source, noise) >= share * self.threshold_snr
        )

    def _worth_modelling(self, source: Source, noise: Noise) -> bool:
        snr = self.significance(source, noise) * self.nearest(source, noise.penalty)
        return snr >= KEPT_SNR

    def _settle(self, found: Findings) -> Findings:
        """Fit each source beside the others, and measure the noise without them all."""
        sources, marginal = list(found.sources), list(found.marginal)
        for _ in range(2 if sources or marginal else 1):
            noise = self._noise(sources, marginal, found.artefacts)
            for group in (sources, marginal):
                for index, source in enumerate(group):
                    residual = self.residual(sources + marginal)
                    group[index] = self._fit(source, residual, noise.weights)
        pedestals = self._sums - self.residual([], marginal)
        for index, source in enumerate(sources):
            # A part of weight w carries w of a companion to other places, but w^2 of its noise.
            lift = -noise.combine((1 - noise.weights) * self.sample(source, pedestals))
            height = source.flux_ratio * noise.combine(self.sample(source, source.image))
            share = float(np.clip(lift / height, 0, 1)) if height > 0 else 0.0
            sources[index] = replace(source, lifted_share=share)
        return Findings(sources, marginal, found.artefacts, noise)

"""From a run's correlations to maps, candidates and limits."""

import math
from collections.abc import Iterator

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.config.sky import Sky
from rtspeckle.detection.grid import value_at
from rtspeckle.detection.result import INTERFEROMETRY, Candidate, Contrast, Depth, Result
from rtspeckle.frames import Array
from rtspeckle.interferometry.brightness import Companion, companion_of
from rtspeckle.interferometry.fringes import Fringe, MeanSpectrum
from rtspeckle.interferometry.lags import LagGrid, lag_grid
from rtspeckle.interferometry.peaks import INNER, Peaks, find_peaks, is_close
from rtspeckle.interferometry.scatter import spike_sigma
from rtspeckle.interferometry.sums import SpeckleSums

LEAST_FRAMES = 4
"""With fewer, their scatter does not measure the noise."""
LEAST_OVERLAP = 0.1
POSITION_ERROR = 0.03
"""In lambda/D: the floor of a position's error, for a peak that is not quite its model."""
SATURATED_SHARE = 0.02
"""From this share of the light in saturated pixels, they are worth a warning."""
NOISY_SHARE = 0.2
"""From this share of noise in the power, an injection is too strong by a quarter."""
DEPTH_SEPARATION = 5.0
COARSE_PX = 1.5
"""With fewer pixels per lambda/D, the finest fringes fold back onto the others."""


def interferometry_result(sums: SpeckleSums, config: Config, resolution_px: float) -> Result | None:
    """The answer so far; None while there are fewer than `LEAST_FRAMES`."""
    if sums.frames < LEAST_FRAMES:
        return None
    grid = lag_grid(len(sums.blocks[0].overlap) // 2, resolution_px)
    return _Answer(grid, sums, config).result(config.sky)


class _Answer:
    """The peaks of one run, as companions."""

    def __init__(self, grid: LagGrid, sums: SpeckleSums, config: Config) -> None:
        self._grid, self._total = grid, sums.total()
        self._scale_mas, threshold_snr = (
            config.camera.pixel_scale_mas,
            config.detection.threshold_snr,
        )
        self._frames = np.cumsum([block.frames for block in sums.blocks])
        spectrum = MeanSpectrum(grid, np.array([block.power for block in sums.blocks]))
        self._peaks: Peaks = find_peaks(
            grid, spectrum, threshold_snr, spike_sigma(config.telescope)
        )
        self._width_px = spectrum.width_px(self._peaks.fit)
        centre = self._total.overlap[grid.radius_px, grid.radius_px]
        self._overlap = (self._total.overlap / max(centre, 1e-300)).clip(0.01, 1)
        self._saturated = min(self._total.saturated_flux / max(self._total.flux, 1e-300), 1.0)
        fringes = self._peaks.fit.fringes
        self._close = [each for each in fringes if is_close(grid, each) and each.amplitude > 0]
        self._found = self._companions(np.array([block.skew for block in sums.blocks]))
        self._snrs = {fringe: self._peaks.snr_of(fringe) for fringe in self._found}
        self._listed = [
            fringe
            for fringe, companion in self._found.items()
            if self._snrs[fringe] >= threshold_snr and not companion.is_spike
        ]
        self._copies_noise = bool(config.detection.inject) and (
            spectrum.noise_share(self._peaks.fit) > NOISY_SHARE
        )
        self._light = 1 + sum(each.ratio for each in self._found.values())

    def result(self, sky: Sky) -> Result:
        """The maps are symmetric about the star, but for the peaks whose side is known."""
        grid, peaks = self._grid, self._peaks
        sigma, seen = peaks.sigma(), peaks.searched & (self._overlap > LEAST_OVERLAP)
        empty = seen & (grid.separation >= 2 * grid.resolution_px)
        for fringe in peaks.fit.fringes:
            distance = grid.distance(fringe.dx_px, fringe.dy_px) / grid.resolution_px
            empty &= distance > 2
            seen &= (distance > 0.5) | (fringe in self._found)
        # A further companion's fringes are diluted by the light of those that were found.
        power = 1 + sum(each.ratio**2 for each in self._found.values())
        # A companion of a pair that is too close to be listed shares its fringes between two peaks.
        needed = 5 * sigma / self._overlap * (2 if self._close else 1)
        limit = np.where(seen, self._share(needed, power), np.inf)
        snr = np.where(seen, peaks.amplitude / sigma, 0)
        flux_ratio = np.where(seen, peaks.amplitude / self._overlap * power / self._light, 0)
        for fringe, companion in self._found.items():
            for side in (1, -1)[: 1 + companion.ambiguous]:
                away = np.hypot(grid.x - side * companion.dx_px, grid.y - side * companion.dy_px)
                beam = np.exp(-0.5 * (away / self._width_px) ** 2)
                snr += self._snrs[fringe] * beam
                flux_ratio += companion.ratio / self._light * beam
        listed = sorted(self._listed, key=self._snrs.__getitem__, reverse=True)
        return Result(
            frames_used=self._total.frames,
            photons=self._total.flux,
            pixel_scale_mas=self._scale_mas,
            resolution_px=grid.resolution_px,
            snr=snr,
            flux_ratio=flux_ratio,
            limit=limit,
            statistic=np.where(peaks.searched, peaks.amplitude, 0),
            bias=np.zeros_like(snr),
            variance=np.where(peaks.searched, peaks.noise.random**2, 0),
            empty_sky=empty,
            contrast=self._contrast(limit),
            depth=self._depth(limit),
            candidates=tuple(self._candidate(fringe, sky) for fringe in listed),
            warnings=tuple(self._warnings(limit)),
            method=INTERFEROMETRY,
            notices=tuple(self._notices()),
        )

    def _companions(self, skews: Array) -> dict[Fringe, Companion]:
        peaks = self._peaks
        fringes = [each for each in peaks.fit.fringes if each.amplitude > 0]
        fringes = [
            each for each in fringes if not (peaks.is_echo(each) or is_close(self._grid, each))
        ]
        found: dict[Fringe, Companion] = {}
        for fringe in fringes * 3:  # Each one's brightness enters the others'.
            others = sum(each.ratio**2 for key, each in found.items() if key is not fringe)
            sigma = fringe.amplitude * math.hypot(1 / peaks.snr_of(fringe), 0.5 * bool(self._close))
            found[fringe] = companion_of(
                self._grid,
                fringe,
                sigma,
                skews,
                self._overlap,
                others,
                self._saturated,
                self._total.halo,
            )
        return found

    def _share(self, amplitude: Array, power: float) -> Array:
        """Of all the light, for a further companion with fringes of this amplitude."""
        room = 1 - 4 * amplitude**2 * power
        ratio = 2 * amplitude * power / (1 + np.sqrt(room.clip(0)))
        return np.where((room > 0) & (ratio < 1), ratio / (self._light + ratio), np.inf)

    def _candidate(self, fringe: Fringe, sky: Sky) -> Candidate:
        grid, companion, snr = self._grid, self._found[fringe], self._snrs[fringe]
        separation_px = math.hypot(companion.dx_px, companion.dy_px)
        kept = float(value_at(self._peaks.leftovers.kept, fringe.dx_px, fringe.dy_px))
        error_px = math.hypot(
            1.2 * self._width_px / snr,
            POSITION_ERROR * grid.resolution_px / max(kept, 0.1),
            # Speckles that are cut off by the frame's edge are pulled inwards.
            0.4
            * self._width_px
            * -math.log(value_at(self._overlap, companion.dx_px, companion.dy_px)),
        )
        angle = math.degrees(math.atan2(companion.dy_px, companion.dx_px)) - sky.north_angle_deg
        # The expected number of such peaks in a smooth Gaussian field, of which half is new.
        cells = self._peaks.searched.sum() / 2 / (2 * np.pi * self._width_px**2)
        expected = cells * snr * math.exp(-(snr**2) / 2) / math.sqrt(2 * np.pi)

        heights = self._peaks.block_amplitudes(fringe) * snr / fringe.amplitude
        shares = self._peaks.leftovers.shares.clip(1e-9)
        early = np.arange(len(shares)) < len(shares) / 2
        halves = np.array(
            [[each[half].sum() for half in (early, ~early)] for each in (heights, shares)]
        )
        # A bright pair's contrast changes with the seeing, by more than its noise.
        gap_sigma = math.sqrt(np.sum(1 / halves[1]) + (0.1 * snr) ** 2)
        return Candidate(
            dx_px=companion.dx_px,
            dy_px=companion.dy_px,
            position_error_px=error_px,
            separation_mas=separation_px * self._scale_mas,
            separation_error_mas=error_px * self._scale_mas,
            position_angle_deg=(-angle if sky.mirror else angle) % 360,
            position_angle_error_deg=math.degrees(error_px / separation_px),
            snr=snr,
            flux_ratio=companion.ratio / self._light,
            flux_ratio_error=companion.ratio_error
            * (self._light - companion.ratio)
            / self._light**2,
            false_alarm_probability=-math.expm1(-expected),
            growth_frames=tuple(self._frames.tolist()),
            growth_snr=tuple((np.cumsum(heights) / np.sqrt(np.cumsum(shares))).tolist()),
            halves_snr=tuple((halves[0] / np.sqrt(halves[1])).tolist()),
            halves_difference_sigma=float(np.ptp(halves[0] / halves[1]) / gap_sigma),
            turns_with_sky=None,
            method=INTERFEROMETRY,
            ambiguous=companion.ambiguous,
        )

    def _ring_median(self, values: Array, separation_px: float) -> float:
        return float(np.median(values[np.abs(self._grid.separation - separation_px) <= 0.5]))

    def _contrast(self, limit: Array) -> Contrast:
        grid = self._grid
        first = min(math.ceil(INNER * grid.resolution_px), grid.radius_px)
        separation = np.arange(first, grid.radius_px + 1.0)
        limits, throughputs = (
            np.array([self._ring_median(values, each) for each in separation])
            for values in (limit, self._peaks.leftovers.kept * self._overlap)
        )
        unknown = np.full(separation.shape, np.nan)
        return Contrast(separation, separation * self._scale_mas, limits, unknown, throughputs)

    def _depth(self, limit: Array) -> Depth:
        """As the part of the noise that the blocks' scatter shows has fallen."""
        grid, noise = self._grid, self._peaks.noise
        separation = min(DEPTH_SEPARATION * grid.resolution_px, 0.8 * grid.radius_px)
        random = self._ring_median((noise.random / noise.measured) ** 2, separation)
        share = np.cumsum(self._peaks.leftovers.shares.clip(1e-9))
        limits = self._ring_median(limit, separation) * np.sqrt(random / share + 1 - random)
        return Depth(separation * self._scale_mas, self._frames, limits)

    def _notices(self) -> Iterator[str]:
        """A pair half as wide as a smear has the same first dark fringe, so only a long smear is
        surely none."""
        smear, resolution_px = self._peaks.fit.smear, self._grid.resolution_px
        if (line := smear or next(iter(self._close), None)) is None:
            return
        length_px = math.hypot(line.dx_px, line.dy_px)
        where = f"({line.dx_px:.1f}, {line.dy_px:.1f}) px, or {length_px * self._scale_mas:.0f} mas"
        if smear and length_px > 2 * INNER * resolution_px:
            yield (
                f"The speckles are drawn out into lines along {where}, as dispersion or a shaking "
                "telescope draws them. No point source does that."
            )
        else:
            yield (
                f"The star is elongated and may be double: its speckles are "
                f"{'drawn out' if smear else 'doubled'} along {where}, which is too close to be "
                "listed. Compare with a single star at the same height."
            )

    def _warnings(self, limit: Array) -> Iterator[str]:
        for companion in (self._found[fringe] for fringe in self._listed):
            if companion.ambiguous:
                why = "the stars are nearly equal" if companion.ratio > 0.8 else "take more frames"
                yield (
                    f"The candidate at ({companion.dx_px:.1f}, {companion.dy_px:.1f}) px may as "
                    f"well lie on the opposite side of the star: {why}."
                )
        for spike in (each for each in self._found.values() if each.is_spike):
            yield (
                f"The faint peak at ({spike.dx_px:.1f}, {spike.dy_px:.1f}) px is no candidate: it "
                "lies on both sides of the star at once, as a vane's spike does."
            )
        if self._copies_noise:
            yield (
                "An injection copies these noisy frames with their noise, so it comes back "
                "stronger than a real companion would, and does not check the limit."
            )
        if not np.isfinite(limit).any():
            yield (
                f"These {self._total.frames} frames show too little of the speckles for any limit: "
                "even an equal companion would stay below S/N 5."
            )
        if self._saturated > SATURATED_SHARE:
            yield (
                f"{self._saturated:.0%} of the light lies in saturated pixels, which makes "
                "companions seem brighter than they are. Shorten the exposure."
            )
        if self._grid.resolution_px < COARSE_PX:
            yield (
                f"With {self._grid.resolution_px:.1f} pixels per lambda/D, a companion between "
                "pixels seems fainter than it is, so the limit is optimistic. Magnify more."
            )

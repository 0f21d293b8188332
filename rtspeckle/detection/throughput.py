"""How much of a companion's statistic survives the fit, from ones planted in real frames."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize

from rtspeckle.detection.grid import OffsetGrid
from rtspeckle.detection.halo import SHAPES, Pedestal
from rtspeckle.detection.trends import Planted, kept_share
from rtspeckle.frames import Array

PLANTED = 5
PLANTED_SIGMA = 2.0
"""The S/N of a planted companion in one frame. It is far above the fit's own jitter, and nearly in
the linear regime."""
MAX_PLANTED_RATIO = 0.02
UNSENSED_ERROR = 0.15
"""In a steady image the share that a fit absorbs depends on the companion's place and flux."""
LOOSE_ERROR = 0.12
"""The throughput's relative error if fits depend on their start, as with motion in isolated frames
or a faint lock. The start has absorbed part of a real companion, but none of a planted one."""
MOST_DETAIL, OWN_SCATTER = 0.2, 1.6
"""The noise may change the measured throughput by this share, as errors of the model are noise too.
No place counts for more than this multiple of its ring's, as a bright companion's would."""
BINS = 32


def choose_sites(
    grid: OffsetGrid,
    variance: Array,
    rng: np.random.Generator,
    signed: bool,
    mirrored: bool = False,
    count: int = PLANTED,
) -> list[tuple[int, int, float]]:
    """(dx, dy, flux ratio) of companions to plant together, spread evenly in log separation.

    Each lies 135 degrees on from the last where there is room, so that any four neighbours average
    the response over the directions, and tell the effect of a direction from that of a sign.

    If `signed`, their signs alternate, so that what each one's pedestal adds at the others' places
    averages away. Behind adaptive optics that would mislead: a phase adds light to a dark place
    far more easily than it takes light from it. If they are `mirrored` in the statistic, none lies
    opposite another.
    """
    nearest, farthest = (
        max((1.6 if mirrored else 0.8) * grid.resolution_px, 1),
        1.3 * grid.radius_px,
    )
    levels = (np.arange(count) + rng.random(count)) / count
    sites: list[tuple[int, int, float]] = []
    first_turn, first_sign = rng.random(), rng.choice([-1, 1])
    for radius in nearest * (farthest / nearest) ** levels:
        turn, sign = first_turn + 3 / 8 * len(sites), first_sign * (-1) ** len(sites)
        for angle in 2 * np.pi * np.array([turn, turn + 0.5, *rng.random(10)]):
            dx, dy = round(radius * np.cos(angle)), round(radius * np.sin(angle))
            taken = [side * complex(x, y) for x, y, _ in sites for side in (1, -1)[: 1 + mirrored]]
            apart = all(abs(complex(dx, dy) - place) > 3 * grid.resolution_px for place in taken)
            if apart and max(abs(dx), abs(dy)) <= grid.radius_px - _flank_px(grid):
                sigma = 1 / np.sqrt(variance[dy + grid.radius_px, dx + grid.radius_px] + 1e-30)
                ratio = float(min(PLANTED_SIGMA * sigma, MAX_PLANTED_RATIO))
                sites.append((dx, dy, float(sign * ratio) if signed else ratio))
                break
    return sites


@dataclass(frozen=True)
class Recovery:
    """What came back from one frame's planted companions."""

    peaks: Array
    """Rows of separation, variance, and the sharp response at the site and on its flanks."""
    pedestal: Array
    """The normal equations for the heights of `Pedestal.of`'s shapes: matrix, then vector."""
    weight: float
    """How many frames of the run this one stands for."""
    own_template: Array | None = None
    """For a statistic whose template is the frame itself, two more responses for each site. They
    are to a copy of the frame with its noise: on the star's opposite side, and on its own."""
    planted_sigma: Array | None = None
    """Each site's flux ratio over its error in one frame, with its sign."""
    angle_rad: Array | None = None
    """With `planted_sigma`, each site's direction on the sky, from +x towards +y."""


def measure_recovery(
    grid: OffsetGrid,
    sites: list[tuple[int, int, float]],
    change: Array,
    variance: Array,
    pedestal: Pedestal | None,
    weight: float,
) -> Recovery:
    """From the wide `change` that planting made in the statistic, and the cropped variance."""
    smooth = grid.smooth(change)
    sharp, step = grid.crop(change) - smooth, _flank_px(grid)
    peaks = []
    for dx, dy, ratio in sites:
        x, y = dx + grid.radius_px, dy + grid.radius_px
        flanks = np.mean(sharp[[y, y, y - step, y + step], [x - step, x + step, x, x]])
        peaks.append((np.hypot(dx, dy), variance[y, x], sharp[y, x] / ratio, flanks / ratio))
    equations = np.zeros((SHAPES + 1, SHAPES))
    if pedestal is not None:
        maps = np.concatenate([pedestal.of(sites, variance), [smooth]])
        # What matters most is the height at a companion's own place, near the star as well as far.
        nearness = sum(
            np.exp(-((grid.x - dx) ** 2 + (grid.y - dy) ** 2) / (2 * grid.smoothing_px**2))
            for dx, dy, _ in sites
        )
        weights = np.sqrt((nearness + 0.03) / (variance + 0.05 * variance.mean()))
        rows = ((maps - grid.radial(maps)) * weights).reshape(len(maps), -1)
        equations = rows @ rows[:-1].T
    return Recovery(np.reshape(peaks, (-1, 4)), equations, weight)


@dataclass(frozen=True)
class Throughput:
    """The statistic's response to a companion."""

    separation_px: Array
    sharp: Array
    """Its sharp peak, as a share of flux ratio x variance."""
    sharp_error: Array
    beam_px: float
    """The Gaussian sigma of the peak before filtering."""
    pedestal: Array
    """The heights of `Pedestal.of`'s shapes."""
    sensed: bool = True
    """Without a sensor, the phase takes up part of a close companion even if it is modelled."""
    mirror: Array | None = None
    """Where the template is the frame itself, a companion is in the template too, and so has a
    second peak on the star's opposite side. This is that peak's height over the first's."""
    copied_noise: Array | None = None
    """Such a template also holds the frame's noise. A shifted copy of the frame, whether added or
    taken out, therefore responds more than a companion does, by this share."""
    saturation: Array | None = None
    """How quickly the response falls behind a companion's brightness: k in `kept_share`."""
    saturation_error: Array | None = None
    smoothing: tuple[Array, Array] | None = None
    """For a movie: the separations of the planted companions, and the matrix that made `sharp` of
    their responses."""
    direction: Array | None = None
    """Complex h, by which the peak is 1 + Re(h exp(-2 i angle)) times `sharp`. A movie absorbs
    more along the wind than across it."""
    is_poor_fit: bool = False
    """Whether the fit misses the true wavefront, and so leaves the vanes' spikes."""

    def sharp_at(self, dx_px: Array | float, dy_px: Array | float) -> Array:
        """The sharp peak at these places."""
        place = dx_px + 1j * np.asarray(dy_px)
        turned = self.at(self.direction, np.abs(place)) * np.exp(-2j * np.angle(place))
        return np.asarray(self.at(self.sharp, np.abs(place)) * (1 + turned.real))

    def detailed(self, grid: OffsetGrid, power: Array) -> "Throughput":
        """With the detail that a map of the statistic's random variance, over V, shows.

        A fit takes the same share of the noise as of a signal. A movie's takes more in the rings
        where the speckles are bright, which a few planted companions do not resolve.
        """
        if self.smoothing is None or not (counted := power > 1e-3).any():
            return self
        planted_px, matrix = self.smoothing

        def rings(values: Array, at_px: Array) -> Array:
            width_px = 0.3 * grid.resolution_px + 0.1 * grid.rings_px
            return np.interp(at_px, grid.rings_px, grid.ring_mean(values, counted, width_px)[0])

        for _ in range(3):
            power = np.minimum(power, OWN_SCATTER * rings(power, grid.separation) + 1e-30)
        missed = rings(power, self.separation_px) / (matrix @ rings(power, planted_px)).clip(1e-30)
        missed = missed.clip(1 - MOST_DETAIL, 1 + MOST_DETAIL)
        return replace(self, sharp=self.sharp * missed, sharp_error=self.sharp_error * missed)

    def unsaturated(
        self,
        linear: Array | float,
        separation_px: Array | float,
        frame_variance: Array | float,
        share: Array | float = 1.0,
    ) -> Array:
        """The flux ratio that reads as `linear`, if this `share` of the frames were fitted without
        it in the model. `frame_variance` is one frame's V."""
        ratio = np.asarray(linear, float)
        rate = self.at(self.saturation, separation_px) * np.sqrt(frame_variance)
        for _ in range(16 * (self.saturation is not None)):
            ratio = linear / (1 - share + share * kept_share(rate * ratio.clip(0, 1)))
        return ratio

    def more_saturated(self) -> "Throughput":
        """With a saturation that is higher by its error."""
        if self.saturation is None:
            return self
        return replace(self, saturation=self.saturation + self.saturation_error)

    @property
    def has_own_template(self) -> bool:
        return self.mirror is not None

    @property
    def relative_error(self) -> float:
        """Of `sharp`, at the median separation."""
        return float(np.median(self.sharp_error / self.sharp))

    def at(self, values: Array | None, separation_px: Array | float) -> Array:
        """One of these curves at any separations. One that was not measured is 0."""
        known = np.zeros_like(self.sharp) if values is None else values
        return np.asarray(np.interp(separation_px, self.separation_px, known))


@dataclass
class ThroughputSums:
    """Recoveries, in bins of log separation."""

    bins: Array = field(default_factory=lambda: np.zeros((7, BINS)))
    """Weighted sums of variance, response, flanks and variance x log separation; then the plain
    count, sum and sum of squares of response / variance."""
    pedestal: Array = field(default_factory=lambda: np.zeros((SHAPES + 1, SHAPES)))
    own_template: Array = field(default_factory=lambda: np.zeros((2, BINS)))
    """Weighted sums of `Recovery.own_template`."""
    signed: Array = field(default_factory=lambda: np.zeros((3, BINS)))
    """Plain sums of `Recovery.planted_sigma`, of its square, and of it x response / variance."""
    angular: Array = field(default_factory=lambda: np.zeros((2, 3, BINS)))
    """Weighted sums of the cosine and the sine of twice `Recovery.angle_rad`, each times the
    variance, the response, and the variance x `Recovery.planted_sigma`."""

    def add(self, grid: OffsetGrid, recovery: Recovery) -> None:
        separation, variance, response, flanks = recovery.peaks.T
        level, ratio = np.log(separation), response / np.maximum(variance, 1e-30)
        index = (level / np.log(1.5 * grid.radius_px) * BINS).astype(int).clip(0, BINS - 1)
        weighted = recovery.weight * np.array([variance, response, flanks, variance * level])
        np.add.at(self.bins.T, index, np.vstack([weighted, ratio**0, ratio, ratio**2]).T)
        self.pedestal += recovery.weight * recovery.pedestal
        if recovery.own_template is not None:
            np.add.at(self.own_template.T, index, recovery.weight * recovery.own_template)
        if (sigma := recovery.planted_sigma) is not None:
            np.add.at(self.signed.T, index, np.transpose([sigma, sigma**2, sigma * ratio]))
        if sigma is not None and (angle := recovery.angle_rad) is not None:
            terms = recovery.weight * np.array([variance, response, variance * sigma])
            waves = np.array([np.cos(2 * angle), np.sin(2 * angle)])
            np.add.at(self.angular.T, index, (waves[:, None] * terms).T)

    def merge(self, other: "ThroughputSums") -> None:
        self.bins += other.bins
        self.pedestal += other.pedestal
        self.own_template += other.own_template
        self.signed += other.signed
        self.angular += other.angular

    def turn(self, turn: complex, is_mirrored: bool) -> None:
        """As if the sites had been mirrored in y, and then multiplied by `turn` as x + iy."""
        waves = (self.angular[0] + (-1j if is_mirrored else 1j) * self.angular[1]) * turn**2
        self.angular = np.array([waves.real, waves.imag])

    def result(
        self, grid: OffsetGrid, frames: int, sensed: bool, is_loose: bool = False
    ) -> Throughput | None:
        """Local straight lines in log separation through the recoveries; None if there are none."""
        filled = self.bins[:, self.bins[0] > 0]
        variance, response, flanks, level, count, total, squares = filled
        if not len(count):
            return None
        level, ratio = level / variance, response / variance
        wanted = np.linspace(level.min(), level.max(), 24)
        width = max(0.9 / count.sum() ** 0.2, 0.2)
        distance = level - wanted[:, None]
        sigma, sigma_squares, products = self.signed[:, self.bins[0] > 0]
        cosines, sines = self.angular[..., self.bins[0] > 0] * count / variance
        planted = Planted(level, width, count, total, squares, sigma, sigma_squares, products)
        saturation, saturation_error = planted.saturation()
        # From here on, as if each had been faint.
        slope, mean_sigma = -saturation / 2 * ratio, sigma / count
        spread = squares - total**2 / count - 2 * slope * (products - mean_sigma * total)
        spread += slope**2 * (sigma_squares - mean_sigma * sigma)
        rms_sigma = np.sqrt(sigma_squares / count) + 1e-9
        bend = 0.5 * np.arcsinh(saturation * rms_sigma)
        ratio = ratio / (np.cosh(bend) - np.sinh(bend) * mean_sigma / rms_sigma)
        scatter = np.sum(spread.clip(0)) + (0.3 * ratio.mean()) ** 2
        scatter = np.sqrt(scatter / (np.sum(count - 1) + 1))
        weights = count * np.exp(-0.5 * (distance / width) ** 2) + 1e-12
        weights /= weights.sum(axis=1, keepdims=True)
        mirror = copied_noise = None
        if self.own_template.any():
            sums = np.vstack([response, self.own_template[:, self.bins[0] > 0]]) / variance
            real, opposite, copied = np.maximum(sums @ weights.T, 1e-12)
            mirror, copied_noise = (opposite / copied).clip(0, 1), (copied / real - 1).clip(0, 20)
        centre = np.sum(weights * distance, axis=1, keepdims=True)
        spread = np.sum(weights * (distance - centre) ** 2, axis=1, keepdims=True)
        weights *= 1 - centre * (distance - centre) / (spread + 0.05 * width**2)
        # A real companion's response varies from frame to frame as the planted ones' does.
        sharp, error = weights @ ratio, scatter * np.sqrt(weights**2 @ (1 / count) + 1 / frames)
        error = np.hypot(error, LOOSE_ERROR * is_loose * sharp)
        if not sensed:
            error = np.hypot(error, UNSENSED_ERROR * sharp)
        far = count * (level >= min(np.log(2 * grid.resolution_px), level.max())) / variance
        beam_px = _beam_width(grid, float(far @ flanks / max(far @ response, 1e-30)))
        pedestal = np.linalg.lstsq(self.pedestal[:-1], self.pedestal[-1], rcond=1e-4)[0]
        curves = np.exp(wanted), sharp.clip(1e-3), error
        measured = Throughput(*curves, beam_px, pedestal, sensed, mirror, copied_noise)
        if not sigma_squares.any():
            return measured
        direction, direction_error = planted.direction(cosines + 1j * sines, wanted)
        return replace(
            measured,
            sharp_error=np.hypot(error, direction_error * sharp),
            saturation=np.interp(wanted, level, saturation),
            saturation_error=np.interp(wanted, level, saturation_error),
            smoothing=(np.exp(level), weights),
            direction=direction,
        )


def sharp_beam(distance_px: Array | float, beam_px: float, smoothing_px: float) -> Array:
    """A Gaussian peak of unit height, less its smooth part."""
    square, wider = np.square(distance_px), beam_px**2 + smoothing_px**2
    return np.exp(-square / (2 * beam_px**2)) - beam_px**2 / wider * np.exp(-square / (2 * wider))


def _flank_px(grid: OffsetGrid) -> int:
    return max(1, round(grid.resolution_px / 3))


def _beam_width(grid: OffsetGrid, flank_ratio: float) -> float:
    def mismatch(beam_px: float) -> float:
        flank, peak = sharp_beam(np.array([_flank_px(grid), 0]), beam_px, grid.smoothing_px)
        return float(flank / peak - flank_ratio) ** 2

    bounds = 0.3 * grid.resolution_px, 0.8 * grid.resolution_px + 0.7
    return float(optimize.minimize_scalar(mismatch, bounds=bounds, method="bounded").x)

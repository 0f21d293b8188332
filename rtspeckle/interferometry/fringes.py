"""The mean power spectrum as noise, a smooth transfer function, and companions' fringes.

    power(u) = floor(u) + speckles(u) (1 + sum of 2 amplitude cos(2 pi u . offset))

No reference star is needed: `speckles` is any smooth function that may be drawn out one way, as
wind draws it out, times the transform of a line where dispersion is strong. The floor, which is the
noise's bias, is measured beyond the telescope's cut-off.
"""

from dataclasses import astuple, dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import BSpline

from rtspeckle.frames import Array
from rtspeckle.interferometry.lags import LagGrid, centred

BAND = (0.1, 0.92)
"""The frequencies that are fitted, as shares of the cut-off. Below lies the seeing disc, and above
the transfer function falls too steeply to be smooth."""
FADE = 0.2
"""The weights fade over this share of the band at each end. A sharp end would spread the strong
noise near the star over the whole map."""
INTERVALS = {0: 14, 2: 4, 4: 2}
"""The intervals of the transfer function's radial spline, for each order of its azimuthal terms."""
BEYOND_CUT_OFF = 1.08
"""Pure noise lies from this share of the cut-off on, whatever the band and the scale's error."""
CORNERS_FROM = 0.62
"""In cycles a pixel: where the floor is taken if pixels are too coarse to reach the cut-off."""
DARK_FRINGE = 0.2
"""A dark fringe is weighted as if it held this share of the light: the air fills real ones."""
WORTH_A_FIT = 0.1
"""The share of a residual that a start must explain. By chance, one explains a few hundredths."""
_SCANNED_FREQUENCIES = 600
_LEAST_WEIGHT = 0.02
_MOST_STEPS = 25


@dataclass(frozen=True)
class Fringe:
    """A pair of peaks of the autocorrelation, at an offset and at its opposite."""

    dx_px: float
    dy_px: float
    amplitude: float
    """q / (1 + q^2) for one companion with q of its star's light."""


@dataclass(frozen=True)
class Smear:
    """A line along which each speckle is drawn out."""

    dx_px: float
    dy_px: float
    log_fill: float = -3.0
    """The logarithm of the power that stays where the line's transform is 0."""


@dataclass(frozen=True)
class FringeFit:
    """Arrays run over the fitted frequencies."""

    fringes: tuple[Fringe, ...]
    smear: Smear | None
    model: Array
    speckles: Array
    weight: Array
    """The square root of each frequency's weight, over the scale of its noise."""
    smooth_changes: Array
    """The model's derivatives by all but the fringes: [frequency, unknown]."""


@dataclass(frozen=True)
class Residuals:
    """What a fit leaves, as the amplitude of one more fringe at each offset."""

    blocks: Array
    """Maps [block, y, x], which add up to the amplitude times sqrt(`information`)."""
    shares: Array
    """Of each block in the signal."""
    information: Array
    kept: Array
    """The share of a fringe that the smooth function cannot imitate."""
    roughness: float
    """The residual's mean square over the model's: 0.1 for a few patterns of a few speckles."""

    @property
    def amplitude(self) -> Array:
        return self.blocks.sum(axis=0) / np.sqrt(self.information)


class MeanSpectrum:
    """The fits of one run's spectrum."""

    def __init__(self, grid: LagGrid, blocks: Array) -> None:
        """`blocks` is the power of each block of frames."""
        self._grid = grid
        highest = min(BAND[1] / grid.resolution_px, 0.5)
        lowest = BAND[0] / max(grid.resolution_px, 1.5)
        self._fitted = (grid.frequency > lowest) & (grid.frequency < highest)
        self._fitted &= (grid.fx > 0) | (grid.fy > 0)
        self._fx, self._fy = grid.fx[self._fitted], grid.fy[self._fitted]
        place = (grid.frequency[self._fitted] - lowest) / (highest - lowest)
        self._fade = np.sin(0.5 * np.pi * (np.minimum(place, 1 - place) / FADE).clip(0, 1))
        total = blocks.sum(axis=0, dtype=float)
        scale = grid.passed[self._fitted] * np.abs(total).mean()
        self._blocks = blocks[:, self._fitted] / scale
        self._power = self._blocks.sum(axis=0)
        self._floor = noise_floor(grid, total / np.abs(total).mean())[self._fitted]
        self._basis = _smooth_basis(place, np.arctan2(self._fy, self._fx))

    def fit(self, fringes: tuple[Fringe, ...] = (), smear: Smear | None = None) -> FringeFit:
        """The fit nearest to this start, by Gauss-Newton steps on a power's gamma likelihood."""
        # Cutting off the lags can make a weak power negative, which no model could follow.
        power = np.maximum(self._power, 0.1 * self._floor)
        rows = [*([astuple(smear)] if smear else []), *map(astuple, fringes)]
        values, count = np.array(rows).reshape(-1, 3), self._basis.shape[1]
        pattern = (1 + self._contrast(values[bool(smear) :])[0]).clip(DARK_FRINGE)
        pattern *= self._line(values[0])[0] if smear else 1
        start = np.minimum(power, self._floor) + (power - self._floor).clip(0) / pattern
        coefficients = _least_squares(self._basis, np.log(start))
        for _ in range(_MOST_STEPS):
            fit, changes = self._evaluate(coefficients, values, bool(smear))
            step = _least_squares(changes * fit.weight[:, None], (power - fit.model) * fit.weight)
            moves = step[count:].reshape(-1, 3)
            moves[:, 2] = moves[:, 2].clip(-1, 1)
            # No step goes so far that a logarithm or a fringe is no longer linear in it.
            largest = max(
                np.abs(self._basis @ step[:count] * self._fade).max(),
                np.abs(moves[:, :2]).max(initial=0) / (0.25 * self._grid.resolution_px),
            )
            coefficients = coefficients + step[:count] / max(largest, 1)
            values = values + moves / max(largest, 1)
            if largest < 2e-3:
                break
        return self._evaluate(coefficients, values, bool(smear))[0]

    def best_place(self, fit: FringeFit, places: Array, smeared: bool) -> complex | None:
        """The x + iy of `places` at which a deep fringe, or else a line, best explains what a fit
        leaves. None if none explains `WORTH_A_FIT` of it.

        The matched filter cannot find those, as the smooth function has taken up half of them.
        """
        every = slice(None, None, 1 + len(self._fx) // _SCANNED_FREQUENCIES)
        turns = np.outer(places.real, self._fx[every]) + np.outer(places.imag, self._fy[every])
        turns = turns.astype(np.float32)  # Its sines are many times faster.
        patterns = np.sinc(turns) ** 2 + 0.02 if smeared else 1 + 0.9 * np.cos(2 * np.pi * turns)
        floor, fade = self._floor[every], self._fade[every]
        templates = np.log(floor + fit.speckles[every] * patterns) * fade
        residual = np.log(np.maximum(self._power[every], 0.1 * floor) / np.abs(fit.model[every]))
        smooth = np.linalg.qr(self._basis[every] * fade[:, None])[0]
        templates, residual = (
            each - each @ smooth @ smooth.T for each in (templates, residual * fade)
        )
        norms = np.linalg.norm(templates, axis=1) * np.linalg.norm(residual)
        likeness = templates @ residual / (norms + 1e-300)
        return complex(places[likeness.argmax()]) if likeness.max() > WORTH_A_FIT**0.5 else None

    def leftovers(self, fit: FringeFit) -> Residuals:
        """Each block's residual, without its own smooth part, through a fringe's matched filter."""
        smooth = np.linalg.qr(fit.smooth_changes * fit.weight[:, None])[0].T
        template = 2 * fit.speckles * fit.weight
        shares = (self._blocks * fit.weight) @ template
        shares /= shares.sum()
        residuals = (self._blocks - shares[:, None] * fit.model) * fit.weight
        residuals -= (residuals @ smooth.T) @ smooth
        # The sum of (template cos)^2 has a term at twice the offset, which matters near the star.
        squares = self._transform(template**2)
        lags = np.arange(-self._grid.radius_px, self._grid.radius_px + 1) * 2 % self._grid.size
        near = self._grid.separation < self._grid.reach_px / 2
        whole = (squares[0, 0] + near * squares[lags[:, None], lags]) / 2
        information = whole - sum(self._maps(template * each) ** 2 for each in smooth)
        information = np.maximum(information, 1e-6 * whole) + 1e-300
        blocks = self._maps(template * residuals) / np.sqrt(information)
        roughness = np.sum(residuals.sum(axis=0) ** 2) / np.sum((fit.model * fit.weight) ** 2)
        kept = information / (whole + 1e-300)
        return Residuals(blocks, shares, information, kept, float(roughness))

    def gain(self, fit: FringeFit, other: FringeFit) -> float:
        """By how much a fit's squared residual is lower than another's.

        The weights favour neither. A faint fringe gains its amplitude^2 x `information`.
        """
        weight = np.minimum(fit.weight, other.weight)
        mine, theirs = (np.sum(((self._power - each.model) * weight) ** 2) for each in (fit, other))
        return float(theirs - mine)

    def noise_share(self, fit: FringeFit) -> float:
        """Of the power at the frequencies that show a fringe."""
        shares = self._floor / (self._floor + fit.speckles)
        return float(np.average(shares, weights=(fit.speckles * fit.weight) ** 2 + 1e-300))

    def width_px(self, fit: FringeFit) -> float:
        """The Gaussian sigma that has the curvature of a peak. It is the wider axis's."""
        weights = (fit.speckles * fit.weight) ** 2 + 1e-300
        frequencies = np.array([self._fx, self._fy])
        moments = (frequencies * weights) @ frequencies.T / weights.sum()
        return float(1 / (2 * np.pi * np.sqrt(np.linalg.eigvalsh(moments)[0])))

    def _evaluate(
        self, coefficients: Array, values: Array, smeared: bool
    ) -> tuple[FringeFit, Array]:
        """The fit, and its model's derivatives. `values` has the smear's row first, if any."""
        smooth = np.maximum(np.exp((self._basis @ coefficients).clip(-50, 50)), 0.1 * self._floor)
        floor, sharp = np.minimum(smooth, self._floor), (smooth - self._floor).clip(0)
        line, line_changes = self._line(values[0]) if smeared else (np.ones_like(smooth), [])
        contrast, fringe_changes = self._contrast(values[smeared:])
        speckles = sharp * line
        noise = floor + speckles * (1 + (1 - DARK_FRINGE) * contrast.clip(-1))
        # Favouring frequencies well above the floor costs little, and lets its error matter less.
        weight = self._fade * np.sqrt(speckles / (floor + speckles) + _LEAST_WEIGHT) / noise
        by_smooth = smooth * np.where(sharp > 0, line * (1 + contrast), 1)
        smooth_changes = np.column_stack(
            [self._basis * by_smooth[:, None], *(sharp * (1 + contrast) * c for c in line_changes)]
        )
        fit = FringeFit(
            tuple(Fringe(*row) for row in values[smeared:].tolist()),
            Smear(*values[0].tolist()) if smeared else None,
            floor + speckles * (1 + contrast),
            speckles,
            weight,
            smooth_changes,
        )
        return fit, np.column_stack([smooth_changes, *(speckles * c for c in fringe_changes)])

    def _contrast(self, fringes: Array) -> tuple[Array, list[Array]]:
        """The sum of the fringes with these rows of values, and its derivatives by them."""
        contrast, changes = np.zeros_like(self._fx), []
        for dx, dy, amplitude in fringes:
            phase = 2 * np.pi * (self._fx * dx + self._fy * dy)
            contrast += 2 * amplitude * np.cos(phase)
            slope = -4 * np.pi * amplitude * np.sin(phase)
            changes += [slope * self._fx, slope * self._fy, 2 * np.cos(phase)]
        return contrast, changes

    def _line(self, smear: Array) -> tuple[Array, list[Array]]:
        """The power that a smear with these values leaves, and its derivatives by them."""
        turns, fill = self._fx * smear[0] + self._fy * smear[1], np.exp(smear[2].clip(-7, 3))
        sinc = np.sinc(turns)
        slope = 2 * sinc * (np.cos(np.pi * turns) - sinc) / np.where(turns == 0, 1, turns)
        return sinc**2 + fill, [slope * self._fx, slope * self._fy, np.full_like(turns, fill)]

    def _transform(self, values: Array) -> Array:
        """The sum of values x cos(2 pi u . lag), for every lag."""
        size = self._grid.size
        spectrum = np.zeros((*values.shape[:-1], *self._fitted.shape))
        spectrum[..., self._fitted] = values
        spectrum[..., 0] *= 2  # The transform counts every other column twice.
        return fft.irfft2(spectrum, (size, size), norm="forward") / 2

    def _maps(self, values: Array) -> Array:
        return centred(self._transform(values), self._grid.radius_px)


def noise_floor(grid: LagGrid, power: Array) -> Array:
    """The noise's power at all frequencies, from those that no light reaches.

    Demosaicing and the camera's amplifier make neighbouring pixels share their noise, which raises
    the floor towards low frequencies. That shows only if the pure noise reaches the axes.
    """
    start = min(BEYOND_CUT_OFF / grid.resolution_px, CORNERS_FROM)
    # The axes hold what is left of the rows' and the columns' offsets.
    pure = (grid.fx != 0) & (grid.fy != 0) & (grid.frequency > start)
    power = power.clip(1e-12)
    shape = np.ones_like(power)
    if start < 0.5:
        terms = np.array([shape, np.cos(2 * np.pi * grid.fx), np.cos(2 * np.pi * grid.fy)])
        slopes = _least_squares(terms[:, pure].T, np.log(power[pure]))[1:]
        shape = np.exp(np.tensordot(slopes.clip(0), terms[1:], 1))
    ratios = power[pure] / shape[pure]
    # Pick-up in the camera makes spikes, which are no part of the floor.
    return shape * np.minimum(ratios, 3 * np.median(ratios)).mean()


def _smooth_basis(place: Array, azimuth: Array) -> Array:
    """Cubic splines in the place in the band times even waves in azimuth: [frequency, term]."""
    terms = []
    for order, intervals in INTERVALS.items():
        knots = np.arange(-3, intervals + 4) / intervals
        radial = BSpline.design_matrix(place, knots, 3).toarray()
        waves = [np.cos(order * azimuth), np.sin(order * azimuth)][: 2 if order else 1]
        terms += [radial * wave[:, None] for wave in waves]
    return np.hstack(terms)


def _least_squares(design: Array, values: Array) -> Array:
    """From the normal equations, which is quick, and leaves what the data do not fix at 0."""
    normal = design.T @ design
    scale = np.sqrt(np.diag(normal)) + 1e-150
    scaled = normal / np.outer(scale, scale) + 1e-9 * np.eye(len(scale))
    return np.linalg.solve(scaled, values @ design / scale) / scale

"""The calibration terms that stay out of the model until the frames show them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.instrument.departures import PUPIL_SAMPLES, Departures
from rtspeckle.instrument.learned import Learned
from rtspeckle.instrument.restoring import offset_of
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.pupil import sample_aperture


@dataclass(frozen=True)
class Value:
    """A field of `Departures`, with its range, and the spread of a step in it."""

    name: str
    spread: float
    low: float
    high: float


@dataclass(frozen=True)
class Term:
    """One physical effect."""

    values: tuple[Value, ...]
    """Empty for the pupil, which is a map."""
    size: Callable[[Instrument, Departures], float]
    """Over the least that is believed. A fit's prior smooths its wavefront, and that alone pulls
    each term a little way from its truth: the least is a few times that pull."""
    sentence: Callable[[Instrument, Departures], str]
    starts: tuple[dict[str, float], ...] = ({},)
    """Values to try, where the image is far from linear in one."""

    @property
    def names(self) -> list[str]:
        """Its fields of `Departures`."""
        return [each.name for each in self.values] or ["pupil"]

    def is_in(self, departures: Departures) -> bool:
        return any(getattr(departures, name) for name in self.names)


def _bend(instrument: Instrument, found: Departures) -> float:
    """The light for each ADU in the brightest speckles, over that at a tenth of their level."""
    levels = np.array([0.1, 1.0]) * found.top_adu
    faint, bright = found.straightened(levels, offset_of(instrument)) / levels
    return float(bright / faint)


def _on_curve(instrument: Instrument, found: Departures) -> str:
    bend = _bend(instrument, found)
    return (
        f"The camera is not linear: at {found.top_adu:.0f} ADU above the offset, an ADU stands for "
        f"{abs(bend - 1):.0%} {'more' if bend > 1 else 'less'} light than at a tenth of that. "
        "Switch off any gamma, or stay further below the full well."
    )


def _on_stretch(_: Instrument, found: Departures) -> str:
    longer, shorter = ("x", "y") if found.stretch > 0 else ("y", "x")
    return (
        f"A pixel spans {math.expm1(abs(found.stretch)):.1%} more sky along {longer} than along "
        f"{shorter}, or else the pupil is that much wider along {longer}."
    )


def _on_width(instrument: Instrument, found: Departures) -> str:
    camera, stated = instrument.config.camera, instrument.stated_band.width
    width_nm = math.sqrt(stated**2 + found.widening) * camera.wavelength_nm
    cure = "check camera.spectrum" if camera.spectrum else "set camera.bandwidth_nm to that"
    return (
        f"The speckles' streaks show a band about {width_nm:.0f} nm wide, not "
        f"{stated * camera.wavelength_nm:.0f}: {cure}."
    )


def _on_leak(instrument: Instrument, found: Departures) -> str:
    leak_nm = 50 * round(found.leak_wavelength * instrument.config.camera.wavelength_nm / 50)
    return (
        f"About {found.leak:.0%} of the light comes from outside the stated band, near "
        f"{leak_nm} nm: the filter may leak there."
    )


def _on_lag(_: Instrument, found: Departures) -> str:
    return f"The camera has image lag: {found.lag:.1%} of each frame stays behind in the next."


def _delay_across_speckle(instrument: Instrument, found: Departures) -> float:
    """In exposures, over lambda/D."""
    return math.hypot(found.row_delay, found.column_delay) * instrument.resolution_px


def _on_shutter(_: Instrument, found: Departures) -> str:
    line, delay = max(
        ("row", abs(found.row_delay)), ("column", abs(found.column_delay)), key=lambda pair: pair[1]
    )
    return (
        f"The camera has a rolling shutter: each {line} starts about {delay:.1%} of an exposure "
        "apart from the next."
    )


def _shaded_share(instrument: Instrument, found: Departures) -> float:
    """The squared change of the pupil's amplitude: for an opaque place, its share of the area."""
    pupil = replace(instrument.pupil(instrument.stated_optics), stretch=0.0, shade=None)
    light = sample_aperture(pupil, PUPIL_SAMPLES, PUPIL_SAMPLES) ** 2
    return float(np.sum(light * (1 - found.pupil_map()) ** 2) / light.sum())


def _on_pupil(instrument: Instrument, found: Departures) -> str:
    return (
        "The pupil is not the stated one. It has dark places that never move, as behind clips or "
        f"dust, which amount to {_shaded_share(instrument, found):.1%} of its area."
    )


PUPIL = Term((), lambda instrument, found: _shaded_share(instrument, found) / 0.001, _on_pupil)
CURVE = Term(
    (Value("gamma", 0.3, -0.6, 1.5), Value("roll_off", 0.2, -0.3, 1.0)),
    lambda instrument, found: abs(math.log(_bend(instrument, found))) / 0.1,
    _on_curve,
)
TERMS = (
    PUPIL,
    CURVE,
    Term(
        (Value("stretch", 0.03, -0.1, 0.1),),
        lambda _, found: abs(found.stretch) / 0.004,
        _on_stretch,
    ),
    Term(
        (Value("widening", 0.02, 0.0, 0.3),),
        lambda instrument, found: (
            found.widening / (0.02**2 + 0.4 * instrument.stated_band.width**2)
        ),
        _on_width,
    ),
    Term(
        (Value("leak", 0.05, 0.0, 0.4),),
        lambda _, found: found.leak / 0.01,
        _on_leak,
        tuple({"leak_wavelength": each} for each in (1.2, 1.35, 1.5, 1.7)),
    ),
    Term((Value("lag", 0.03, 0.0, 0.3),), lambda _, found: found.lag / 0.002, _on_lag),
    *(
        Term(
            (Value(name, 0.015, -0.1, 0.1),),
            lambda instrument, found: _delay_across_speckle(instrument, found) / 0.015,
            _on_shutter,
        )
        for name in ("row_delay", "column_delay")
    ),
)


def remark_on_departures(instrument: Instrument, learned: Learned) -> Iterator[str]:
    """Sentences on each term that is in the model, and on what it was worth."""
    for term in TERMS:
        if term.is_in(learned.departures):
            worth, misfits = "", learned.misfits.get(term.names[0])
            # Chi-square can rise, where the term takes the place of a false scintillation.
            if misfits and round(misfits[1], 2) < round(misfits[0], 2):
                worth = ", which brings chi-square from {:.2f} to {:.2f}".format(*misfits)
            yield f"{term.sentence(instrument, learned.departures)} This run allows for it{worth}."
    if (flat := learned.flat) is not None:
        yield (
            f"The pixels' response varies by {flat.rms:.1%} rms, which adds "
            f"{flat.variance_share:.0%} to the bright speckles' variance. This run has learned it "
            "from the frames; a good camera.flat would serve from the first one."
        )

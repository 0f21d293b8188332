"""result.fits."""

import io
import math
import unicodedata
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from astropy.io import fits

from rtspeckle.config.schema import Config
from rtspeckle.config.sky import Sky
from rtspeckle.detection.result import INTERFEROMETRY, Result
from rtspeckle.results.files import FORMAT_VERSION, replacing
from rtspeckle.results.provenance import SIMULATED_KEY, is_simulated
from rtspeckle.results.summary import own_version

_MAS_PER_DEG = 3.6e6
_UNIX_MJD = 40_587
_MAPS = {
    "snr": "S/N, standard normal on empty sky",
    "flux_ratio": "Flux ratio of a companion at this place",
    "limit": "Flux ratio that gives S/N 5",
    "statistic": "The statistic, summed over the frames",
    "bias": "The statistic's bias, from the bootstrap",
    "variance": "The statistic's variance for a known wavefront",
    "picture": "The object, for looking; SNR decides",
}

_INTERFEROMETRY_MAPS = {
    "statistic": "Speckle interferometry's statistic",
    "bias": "Zero: that statistic has no bootstrap",
    "variance": "The statistic's variance",
}


def write_maps(path: Path, result: Result, config: Config) -> None:
    """Write the maps as FITS image extensions, each with a WCS."""
    shared = [
        *_target_cards(config.sky.target),
        *_date_cards(result.observed_s),
        *_origin_cards(result, config),
    ]
    primary = fits.PrimaryHDU()
    primary.header.extend(
        [
            ("CREATOR", f"rtspeckle {own_version()}"),
            ("RTSFORMT", FORMAT_VERSION, "Version of this file's layout"),
            ("DATE", f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}", "UTC"),
            *shared,
            ("NFRAMES", result.frames_used, "Frames used"),
            ("PHOTONS", result.photons, "The star's photons in those frames"),
            ("WAVELEN", config.camera.wavelength_nm, "[nm] Centre of the band"),
            ("BANDWID", config.camera.bandwidth_nm, "[nm] Full width of the band"),
            ("PIXSCALE", result.pixel_scale_mas, "[mas] Pixel scale, as used"),
            ("RESOLUT", result.resolution_px, "[pixel] lambda/D"),
        ]
    )
    hdus = fits.HDUList([primary])
    for name, meaning in _MAPS.items():
        if (values := getattr(result, name)) is None:
            continue
        hdu = fits.ImageHDU(np.array(values), name=name.upper())
        if result.method == INTERFEROMETRY:
            meaning = _INTERFEROMETRY_MAPS.get(name, meaning)
        hdu.header.comments["EXTNAME"] = meaning
        hdu.header.extend(shared)
        hdu.header.extend(_wcs_cards(result, config.sky))
        hdus.append(hdu)
    for each in hdus:
        if any(len(card.image) > card.length for card in each.header.cards):
            each.header["LONGSTRN"] = ("OGIP 1.0", "Long strings go on in CONTINUE cards")
    content = io.BytesIO()  # astropy hides the cause when a write to a file fails.
    hdus.writeto(content)
    with replacing(path) as file:
        file.write(content.getbuffer())


def header_text(text: str) -> str:
    """The nearest printable ASCII, which is all that a FITS header can hold."""
    letters = []
    for letter in unicodedata.normalize("NFKD", text):
        name = unicodedata.name(letter, "")
        if name.startswith(("GREEK SMALL LETTER ", "GREEK CAPITAL LETTER ")):
            letters.append(name.split()[-1].lower().replace("lamda", "lambda"))
        elif not unicodedata.combining(letter):
            letters.append(letter if " " <= letter <= "~" else ascii(letter)[1:-1])
    return "".join(letters)


def _target_cards(target: str) -> list[tuple[str, str]]:
    cards = [("OBJECT", header_text(target))] if target else []
    if header_text(target) != target:
        cards.append(("OBJEXACT", target.encode("unicode_escape").decode()))
    return cards


def _date_cards(observed_s: tuple[float, ...]) -> list[tuple]:
    if not observed_s:
        return []
    first_s, last_s = observed_s[0], observed_s[-1]
    moments = {"OBS": (first_s, "The first frame")}
    cards: list[tuple] = [("TIMESYS", "UTC")]
    if len(observed_s) > 1:
        moments["BEG"], moments["END"] = moments["OBS"], (last_s, "The last frame")
        moments["AVG"] = (first_s + last_s) / 2, "Halfway between them"
        cards.append(("TELAPSE", last_s - first_s, "[s] From the first frame to the last"))
    for name, (time_s, meaning) in moments.items():
        date = datetime.fromtimestamp(time_s, UTC).replace(tzinfo=None)
        cards.append((f"DATE-{name}", date.isoformat(timespec="microseconds"), meaning))
        cards.append((f"MJD-{name}", _UNIX_MJD + time_s / 86_400, "[d]"))
    return cards


def _origin_cards(result: Result, config: Config) -> list[tuple]:
    """How the maps were made, and what in them is not the sky's."""
    injected = config.detection.inject
    return [
        ("METHOD", result.method),
        (SIMULATED_KEY, is_simulated(config, result), "Whether the frames were simulated"),
        ("NINJECT", len(injected), "Companions planted in the frames"),
        *(
            (f"INJ{number}", f"{dx:g} {dy:g} {ratio:g}", "dx and dy in pixels, flux ratio")
            for number, (dx, dy, ratio) in enumerate(injected, 1)
        ),
        ("NORTHSET", config.sky.north_stated, "If false, +y is taken for north"),
        *([("DOUBT", header_text(result.doubt))] if result.doubt else []),
    ]


def _wcs_cards(result: Result, sky: Sky) -> list[tuple]:
    """A tangent projection about the star, and as alternative A the offsets from it in mas."""
    shape, pixel_scale_mas = result.snr.shape, result.pixel_scale_mas
    north, wider = math.radians(sky.north_angle_deg), math.sqrt(result.pixel_aspect)
    east = north + (-math.pi / 2 if sky.mirror else math.pi / 2)
    known = sky.ra_deg is not None and sky.dec_deg is not None
    place = (sky.ra_deg, sky.dec_deg) if known else (0.0, 0.0)
    cards: list[tuple] = []
    for suffix, name, types, values, unit, scale in (
        ("", "SKY", ("RA---TAN", "DEC--TAN"), place, "deg", pixel_scale_mas / _MAS_PER_DEG),
        ("A", "OFFSET", ("EAST", "NORTH"), (0.0, 0.0), "mas", pixel_scale_mas),
    ):
        cards.append((f"WCSNAME{suffix}", name))
        for axis, direction in ((1, east), (2, north)):
            cards += [
                (f"CTYPE{axis}{suffix}", types[axis - 1]),
                (f"CUNIT{axis}{suffix}", unit),
                (f"CRPIX{axis}{suffix}", (shape[-axis] + 1) / 2, "The star"),
                (f"CRVAL{axis}{suffix}", values[axis - 1]),
                (f"CD{axis}_1{suffix}", scale * wider * round(math.cos(direction), 15)),
                (f"CD{axis}_2{suffix}", scale / wider * round(math.sin(direction), 15)),
            ]
    cards += [("RADESYS", "ICRS"), ("LONPOLE", 180.0)]
    if not known:
        cards.append(
            ("COMMENT", "The star's place was not given: coordinates are offsets from it.")
        )
    return cards

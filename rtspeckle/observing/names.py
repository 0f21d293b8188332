"""What a file's name says of its kind, its star and its filter, and a filter's name of its band.

Two stars must never be taken for one, so a number that may belong to a star's name stays in it.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import PurePath

from rtspeckle.sources.files import spool_number

STAR, DARK, FLAT, DRIFT, SENSOR, SKIP = KINDS = ("star", "dark", "flat", "drift", "wfs", "skip")
NOMINAL_BANDS_NM = {
    **{"U": (365, 66), "B": (445, 94), "V": (551, 88), "R": (658, 138), "I": (806, 149)},
    **{"Rc": (640, 158), "Ic": (798, 154), "Ha": (656.3, 10), "Halpha": (656.3, 10)},
    **{"g": (477, 138), "r": (623, 138), "i": (763, 153), "z": (905, 137)},
    **{"J": (1235, 162), "H": (1662, 251), "K": (2190, 390), "Ks": (2159, 262)},
}
"""The centre and the full width of the usual filters. A real one differs by a few per cent."""
_NOT_IN_NAMES = ("B", "U", "H", "J", "K")
"""At the end of a file's name, these are as likely a star's component."""
_KIND_WORDS = {
    DARK: r"(flat)?(dark|bias|zero)(flat)?",
    FLAT: r"(sky|dome|twilight)?flat(field)?",
    DRIFT: r"drift(scan)?",
    SENSOR: r"wfs|sensor",
    SKIP: r"reference|calibration|badpixels?|mask",
}
_GENERIC = re.compile(
    r"(science|sci|frames?|image|img|cube|capture|light|lights|data|raw|object|unknown|none|"
    r"fits|ser|part|seq)\d*|\d+(ms|s)",
    re.IGNORECASE,
)
_DATE = r"(19|20)\d\d[-_]?[01]\d[-_]?[0-3]\d([-_T ]\d\d[-_:h]?\d\d([-_:m]?\d\d|_\d(?!\d))?Z?)?"
_STAMP = re.compile(rf"(?<![\dA-Za-z+])({_DATE}|[0-2]\d_[0-5]\d_[0-5]\dZ?)(?![\dA-Za-z])")
_CATALOGUE = re.compile(
    r"hd|hip|hr|sao|ads|wds|st[fta]|bu|a|hu|ho|cou|gj|gl|toi|tic|koi|kic|epic|tyc|bd|cd|cpd|gaia|"
    r"star|target|obj|pair",
    re.IGNORECASE,
)
_ZONED = re.compile(r"tyc|bd|cd|cpd|gaia|wds|2mass", re.IGNORECASE)
_ENDING = re.compile(r"\.[A-Za-z]\w{0,4}(\.(gz|bz2|fz))?$", re.IGNORECASE)
_BAND = re.compile(r"(?:[A-Za-z]{1,2} ?)?(\d{3,4}(?:\.\d+)?) ?(?:nm)?(?:[/_ -](\d{1,3}) ?(?:nm)?)?")
_WAVELENGTHS_NM = (300, 2500)


@dataclass(frozen=True)
class Named:
    """Each is empty where the name does not say."""

    kind: str = ""
    target: str = ""
    filter: str = ""
    folder_target: str = ""
    """The star that the nearest folder names."""


def kind_in(text: str) -> str:
    """The kind that the words of a name or of a header's value give; empty for none."""
    found = {kind for word in _words(text) if (kind := _kind_of(word))}
    if SKIP in found or (SENSOR in found and len(found) > 1):
        return SKIP
    return next((kind for kind in _KIND_WORDS if kind in found), "")


def is_generic(name: str) -> bool:
    """Whether a header's OBJECT names no star."""
    return all(_GENERIC.fullmatch(word) for word in _words(name))


def read_name(path: PurePath, filters: Collection[str] = (), is_one_frame: bool = False) -> Named:
    """From a path within the night's folder. `filters` are further names of filters."""
    stem = "" if spool_number(path.name) is not None else _ENDING.sub("", path.name)
    texts = [stem, *reversed(path.parts[:-1])]
    own, *folders = [
        _split(text, filters, is_one_frame and not place) for place, text in enumerate(texts)
    ]
    folder_target = next((target for target, _ in folders if target), "")
    return Named(
        next(filter(None, map(kind_in, texts)), ""),
        own[0] or folder_target,
        next((name for _, name in (own, *folders) if name), ""),
        folder_target,
    )


def without_camera(path: PurePath) -> tuple[str, ...]:
    """What the names of a science file and of its sensor's file have in common."""
    words = _words(" ".join((*path.parts[:-1], _ENDING.sub("", path.name))).casefold())
    return tuple(each for each in words if each not in ("science", "sci", "wfs", "sensor"))


def band_in(name: str) -> tuple[float, float | None] | None:
    """The centre and the width in nm of a filter such as `562/44`, `832nm` or `F716`."""
    found = _BAND.fullmatch(name.strip())
    if not found or not _WAVELENGTHS_NM[0] <= float(found[1]) <= _WAVELENGTHS_NM[1]:
        return None
    width_nm = float(found[2]) if found[2] else None
    return None if name[:2].upper() == "ND" else (float(found[1]), width_nm)


def nominal_band(name: str) -> tuple[float, float] | None:
    """That of a standard filter, such as `V`, `Bessell R` or `i'`."""
    words = _words(name.replace("H-alpha", "Halpha").replace("'", ""))
    known = [NOMINAL_BANDS_NM[word] for word in words if word in NOMINAL_BANDS_NM]
    return known[0] if len(known) == 1 and not re.search(r"\d", name) else None


def filter_key(name: str) -> str:
    """What all spellings of a filter have in common. `r` and `R` are two."""
    name = re.sub(r"[\s_]|nm", "", name)
    return name if len(name) == 1 else name.casefold()


def _words(text: str) -> list[str]:
    # A hyphen beside a sign or between digits belongs to a name, as in BD-20 or TYC 12-345-1.
    return re.findall(r"[^\s_]+", re.sub(r"(?<!\d)-(?!\d)|(?<=\d)-(?=[A-Za-z]|0\d\d)", " ", text))


def _kind_of(word: str) -> str:
    patterns = (
        (kind, rf"(master)?({each})(e?s)?(-?\d+(ms|s)?)?") for kind, each in _KIND_WORDS.items()
    )
    return next((kind for kind, each in patterns if re.fullmatch(each, word, re.IGNORECASE)), "")


def _split(text: str, filters: Collection[str], is_one_frame: bool) -> tuple[str, str]:
    """The star and the filter in one name."""
    if is_one_frame:
        text = re.sub(r"[-_ .]*\d+$", "", text)
    is_designation = _ZONED.match(text) or re.search(r"(?i)\b(tic|kic|epic)", text)
    words = _words(text if is_designation else _STAMP.sub(" ", text))
    words = [
        w for w in words if not (_GENERIC.fullmatch(w) or _kind_of(w) or w.lower() == "master")
    ]
    known = {filter_key(name) for name in filters}
    for place, word in reversed(list(enumerate(words))):
        is_usual = word in NOMINAL_BANDS_NM and word not in _NOT_IN_NAMES
        is_filter = is_usual or filter_key(word) in known or (word.endswith("nm") and band_in(word))
        before, after = words[:place], words[place + 1 :]
        is_of_name = len(before) == 1 and bool(_CATALOGUE.fullmatch(before[0]))
        # `V 1234` is a star, but `V` or `V_001` in a star's folder is its filter.
        is_of_name = is_of_name or not (before or all(each.startswith("0") for each in after))
        if is_filter and not is_of_name and all(map(str.isdigit, after)):
            return " ".join(before), word
    if words and not is_one_frame and _is_counter(words[-1], words[:-1]):
        words.pop()
    return " ".join(words), ""


def _is_counter(word: str, before: list[str]) -> bool:
    if not word.isdigit() or (len(before) == 1 and _CATALOGUE.fullmatch(before[0])):
        return False
    if not before:
        return word.startswith("0") or len(word) < 3
    has_number = any(re.search(r"\d", each) for each in before)
    return word.startswith("0") or (has_number and len(word) < 3 and not _ZONED.match(before[0]))

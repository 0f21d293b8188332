"""Users' text, made safe to show."""

import re
import unicodedata

_UNPRINTABLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})


def printable(text: object) -> str:
    r"""`text` on one line, with control characters spelled out (an escape becomes `\x1b`).

    Accents and other scripts stay. So does markup: escape that for its medium.
    """
    return "".join(
        ascii(character)[1:-1] if unicodedata.category(character) in _UNPRINTABLE else character
        for character in str(text)
    )


def encodable(text: str) -> str:
    """`text` without the surrogates by which Python holds a name's undecodable bytes.

    Those bytes are read as UTF-8, as they would be in another locale, or else as Latin-1.
    """

    def decoded(match: re.Match[str]) -> str:
        raw = match[0].encode(errors="surrogateescape")
        try:
            return raw.decode()
        except UnicodeDecodeError:
            return raw.decode("latin-1")

    return re.sub("[\udc80-\udcff]+", decoded, text).encode(errors="replace").decode()

"""Users' text, made safe to show."""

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

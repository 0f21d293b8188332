"""How much a user's file may hold. The manual refers to this file for most of these.

Each is far beyond what an observation needs, and keeps a wrong file from costing more than seconds.
"""

from dataclasses import dataclass

MAX_CONFIG_BYTES = 2**23
"""A run's own config.toml names each file of its recording."""
MAX_CONFIG_ITEMS = 200_000
"""Lines, items of lists and parts of keys."""
MAX_CONFIG_DEPTH = 16
MAX_LIST_ITEMS = 1000
"""Of any setting but a list of files."""
WHOLE_NUMBERS = range(-(2**63), 2**64)
"""What a message between the processes can carry."""
MAX_TITLE_LINES = 30
MAX_KEY_FILE_BYTES = 2**16

MAX_FRAME_PIXELS = 2**27
MAX_FILE_FRAMES = 10**8
MAX_EMPTY_CHUNKS = 100_000
"""In a row, in an AVI file. Each stands for a dropped frame."""
MAX_AVERAGED_PIXELS = 2**33
"""Of all the frames of one dark, flat, mask, reference or pupil."""
LEAST_FRAME_COST = 2**14
"""A smaller frame takes as long to fetch as one of so many pixels, and counts as that."""
MAX_WHOLE_FILE_BYTES = 2**30
"""Of the data in a FITS file that is held in memory as a whole."""
MAX_UNPACKING_RATIO = 500
"""Frames with noise pack by a factor of 2 to 10, and sparse photon counts by about 100."""
FREE_UNPACKED_BYTES = 2**27
"""So much may unpack at any ratio, as a mask does."""


@dataclass(frozen=True)
class TextLimits:
    """The most that a text file of one kind may have."""

    kind: str
    """What the file was given as, for a message."""
    lines: int
    size_bytes: int
    line_characters: int = 10_000


CONFIG_TEXT = TextLimits("a configuration", MAX_CONFIG_ITEMS, MAX_CONFIG_BYTES, 1_000_000)
TABLE_TEXT = TextLimits("a table", 2_000_000, 2**27)


def limits_for_frames(frames: int | None) -> TextLimits:
    """Those of a table with a row a frame. Some programs put an empty line after each row."""
    if frames is None:
        return TABLE_TEXT
    kind = f"a table for {frames:,} frames"
    return TextLimits(kind, 2 * frames + 100_000, 2**22 + 1000 * frames)


def may_unpack(packed_bytes: int, unpacked_bytes: int) -> bool:
    """Whether a packed file, or its beginning, may hold so much."""
    return unpacked_bytes <= FREE_UNPACKED_BYTES + MAX_UNPACKING_RATIO * packed_bytes

"""What users ask of a run beside its result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Wants:
    """Optional outputs. They do not change what a frame adds to the sums."""

    wavefronts: bool = False
    view: bool = False
    """Whether someone is aligning the bench."""


NOTHING = Wants()

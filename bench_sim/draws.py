"""Random numbers that depend on what they are for, and not on what was drawn before."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """One independent stream for each effect, so that turning one on changes no other."""

    PHASE = 0
    SCINTILLATION = 1
    STATIC_PHASE = 2
    WEATHER = 3
    FLAT = 4
    HOT_PIXELS = 5
    UNKNOWN_HOT_PIXELS = 6
    DEAD_PIXELS = 7
    COSMIC_RAYS = 8
    NAN_PIXELS = 9
    SCIENCE_NOISE = 10
    SENSOR_NOISE = 11
    MISSING_LENSLETS = 12
    LAYERS = 13


def generator(seed: int, stream: Stream, *counters: int) -> np.random.Generator:
    """The generator for one use of a stream, such as one frame. Counters may be negative."""
    key = (int(stream), *(counter % 2**64 for counter in counters))
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))

"""Vectors of float32 for the innermost loops: the processor's own, or else plain ones.

The processor's rest on parts of numba that may change with any release.
"""

import importlib
import logging
import math
import os
from types import ModuleType

import numba
import numpy as np

from rtspeckle.compiled import make_sure_of
from rtspeckle.frames import Array

_CACHE_LINE = 64

log = logging.getLogger(__name__)


def _working_lanes() -> ModuleType:
    if os.environ.get("RTSPECKLE_LANES") != "plain":
        try:
            vectors = importlib.import_module("rtspeckle.optics.vector_lanes")
            make_sure_of(vectors.try_out, (numba.float32[::1],))
        except Exception as error:  # A compiler's failure can be of any type.
            log.warning(
                "The vector kernels cannot be compiled with numba %s (%s), so plain ones are used, "
                "and fits are several times slower.",
                numba.__version__,
                type(error).__name__,
            )
        else:
            return vectors
    return importlib.import_module("rtspeckle.optics.plain_lanes")


_lanes = _working_lanes()
LANES: int = _lanes.LANES
load, store, element, filled = _lanes.load, _lanes.store, _lanes.element, _lanes.filled
mirrored, swapped, rounded, total = _lanes.mirrored, _lanes.swapped, _lanes.rounded, _lanes.total
real_parts, imaginary_parts = _lanes.real_parts, _lanes.imaginary_parts


def padded(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(*shape: int) -> Array:
    """A float32 array that starts a cache line."""
    size = math.prod(shape)
    room = np.zeros(size + _CACHE_LINE // 4, np.float32)
    start = -room.ctypes.data % _CACHE_LINE // 4
    return room[start : start + size].reshape(shape)

"""How the numerics' loops are compiled."""

from typing import Any

import numba

from rtspeckle.compiled import compiled

float32: Any = numba.float32
uint64: Any = numba.uint64
"""Casts. An unsigned index spares the test for a negative one, which would stop vectorising."""
kernel = compiled(fastmath=True, error_model="numpy")
"""For loops whose input is known to be finite."""


@kernel
def start_numba() -> None:
    """The first call of any kernel takes half a second. Before a fork, it serves every child."""

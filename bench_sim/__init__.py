"""A simulated bench with its own float64 optics."""

import rtspeckle  # noqa: F401 (it finds a place for compiled kernels)
from bench_sim.simulator import Bench

__all__ = ["Bench"]

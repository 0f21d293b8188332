"""A simulated bench with its own float64 optics."""

import rtspeckle.config.caches  # noqa: F401 (its package finds a place for compiled kernels)
from bench_sim.simulator import Bench

__all__ = ["Bench"]

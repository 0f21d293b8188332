"""A simulated bench with its own float64 optics."""

from bench_sim.simulator import Bench

__all__ = ["Bench"]

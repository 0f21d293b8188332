"""A simulated bench with its own float64 optics."""

from bench_sim.bench import Bench

__all__ = ["Bench"]

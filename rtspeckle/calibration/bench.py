"""What is known about the bench at one stage of a run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BenchModel:
    """Everything learned that a worker needs to process a frame."""

    problem: str = ""
    """Why frames cannot be fitted, as a short phrase; empty when they can."""

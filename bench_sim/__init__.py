"""A simulated bench with its own float64 optics."""

"""The [simulation] section."""

from rtspeckle.config.section import Section


class Simulation(Section):
    """The simulated bench."""

"""The [source] section."""

from rtspeckle.config.section import Section


class Source(Section):
    """Where a live run's frames come from."""

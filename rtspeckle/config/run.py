"""The [run] section."""

from rtspeckle.config.section import Section


class Run(Section):
    """The processes of a run."""

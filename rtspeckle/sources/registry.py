"""Sources are found by name in the entry point group `rtspeckle.sources`."""

import difflib
from importlib.metadata import entry_points

from rtspeckle.config.schema import Config
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.sources.base import FrameSource


def open_source(config: Config) -> FrameSource:
    """The source that `source.kind` names. Enter it before asking for frames."""
    plugins = entry_points(group="rtspeckle.sources")
    kind = config.source.kind
    if kind not in plugins.names:
        known = sorted(plugins.names)
        close = difflib.get_close_matches(kind.lower(), known, 1)
        advice = f"did you mean {close[0]}?" if close else f"known: {', '.join(known)}"
        raise InputError(f"source.kind = {shown(kind)} is no installed source; {advice}")
    try:
        opener = plugins[kind].load()
    except ImportError as error:
        raise InputError(f"the source {shown(kind)} cannot be loaded: {error}") from None
    return opener(config)

"""The configuration of the target that `control next` announces."""

from rtspeckle.config.load import config_from_dict
from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.results.checkpoint import config_tree
from rtspeckle.results.targets import Target
from rtspeckle.stream.source.cuts import watches_folder
from rtspeckle.stream.wire.messages import Control


def config_for(order: Control, config: Config, later: list[Target]) -> Config:
    """From the present one, or from that of the last of the `later` targets."""
    if config.source.kind == "recording":
        raise InputError("a replay has one target; replay the next recording on its own")
    keys = [text.strip() for text in order.overrides]
    if other := [key for key in keys if not key.startswith(("sky.", "source."))]:
        raise InputError(f"only [sky] and [source] can change between targets, not {other[0]}")
    if watches_folder(config) and not any(key.startswith("source.science") for key in keys):
        raise InputError(
            "the watched folder holds this target's frames; name the next one's with "
            "--set source.science=PATTERN, and source.wfs likewise"
        )
    if later and watches_folder(config):
        raise InputError("the last target's files are still being read; try again in a moment")
    tables = config_tree(Config.model_validate(later[-1].config) if later else config)
    tables["sky"]["target"] = order.target or ""
    for key in ("ra_deg", "dec_deg"):  # They were the last star's.
        tables["sky"].pop(key, None)
    return config_from_dict(tables, overrides=order.overrides)

"""The checkpoint: all that is needed to continue a run, or to merge it with others."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtspeckle.config.schema import Config, stated_tables
from rtspeckle.errors import InputError
from rtspeckle.plain import from_plain
from rtspeckle.results import layout
from rtspeckle.results.files import read_tree, write_tree
from rtspeckle.sources.subjects import SUBJECT_KEYS

# Keys that cannot change what a frame contributes.
_FREE_KEYS = ("run.", "source.pace", "sky.north_assumed")


@dataclass(frozen=True)
class Checkpoint:
    """The fields typed `Any` are the plain trees of the objects that they are named after."""

    run_id: str
    """Tells this accumulation's messages from those of any other."""
    started_s: float
    elapsed_s: float
    config: Any
    setup: Any
    accumulation: Any
    ledger: Any
    trends: Any = None
    fingerprint: dict[str, str] = field(default_factory=dict)
    """Digests of the recording and the calibration files, by name; and its `SUBJECT_KEYS`."""


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Replace the folder's checkpoint. If that fails, the last one stays whole."""
    write_tree(folder / layout.CHECKPOINT, vars(checkpoint))


def read_checkpoint(folder: Path) -> Checkpoint:
    """The folder's checkpoint."""
    path = folder / layout.CHECKPOINT
    try:
        return from_plain(Checkpoint, read_tree(path))
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} is not a checkpoint: {error}") from error


def config_tree(config: Config) -> dict[str, Any]:
    """A configuration as checkpoints and messages carry it."""
    return stated_tables(config)


def check_same_config(checkpoint: Checkpoint, config: Config) -> None:
    """Refuse to resume under other settings. A file that has only moved is no change."""
    if changes := config_changes(checkpoint.config, config):
        raise InputError(f"cannot resume, as the configuration changed: {'; '.join(changes)}")


def config_changes(tree: Any, config: Config) -> list[str]:
    """A phrase on each setting that differs from those of a `config_tree`, and matters."""
    before, now = _settings(Config.model_validate(tree)), _settings(config)
    return [
        f"{key} was {before.get(key, 'unset')} and is now {now.get(key, 'unset')}"
        for key in sorted(before.keys() | now.keys())
        if before.get(key) != now.get(key) and not key.startswith(_FREE_KEYS)
    ]


def check_same_files(checkpoint: Checkpoint, fingerprint: dict[str, str]) -> None:
    """Refuse to resume on another recording, or with other calibration files."""
    before = checkpoint.fingerprint
    # Older checkpoints lack the subject, which the recording's digest covers.
    names = sorted((before.keys() | fingerprint.keys()) - set(SUBJECT_KEYS))
    changed = [name for name in names if before.get(name) != fingerprint.get(name)]
    if changed:
        raise InputError(f"cannot resume, as the input changed: {', '.join(changed)}")


def _settings(config: Config) -> dict[str, str]:
    def flat(prefix: str, value: Any) -> dict[str, str]:
        if isinstance(value, dict):
            parts = (flat(f"{prefix}.{key}".lstrip("."), item) for key, item in value.items())
            return {key: text for part in parts for key, text in part.items()}
        items = value if isinstance(value, tuple) else (value,)
        if items and all(isinstance(item, Path) for item in items):
            return {prefix: ", ".join(item.name for item in items)}
        return {prefix: repr(value)}

    return flat("", config.model_dump(exclude_none=True))

"""A live run's way from target to target, kept so that a restart finds its place in the stream."""

import json
import re
import shutil
import time
import uuid
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rtspeckle.config.load import config_to_toml
from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import config_changes, config_tree
from rtspeckle.results.files import FORMAT_VERSION, check_version, write_json, write_text, writing


@dataclass(frozen=True)
class Position:
    """How a publisher's count of its frames relates to the present target's."""

    publisher: str = ""
    offset: int = 0
    """The publisher's number for a frame, less the frame's id."""
    missing: int = 0
    """Its frames that never came."""
    ended: bool = False
    """Whether the stream has been finished."""

    def shifted(self, frames: int) -> "Position":
        """The same, for ids that start this many frames later."""
        return replace(self, offset=self.offset + frames)


@dataclass(frozen=True)
class Target:
    """One that `control next` has announced."""

    config: Any
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    ordered_s: float = field(default_factory=time.time)
    first: int | None = None
    """Frames before it, from the present target's first on; None until the stream is cut."""


@dataclass
class Night:
    """The content of targets.json. A run of one target from no publisher has no such file."""

    first_config: Any = None
    """That of the command, once `present` is another target."""
    present: Target | None = None
    later: list[Target] = field(default_factory=list)
    position: Position | None = None
    unarchived: str = ""
    """The folder under targets/ to which the last target's files are yet to be moved."""

    def save(self, folder: Path, durable: bool = True) -> None:
        tree = {"format_version": FORMAT_VERSION, **to_plain(self)}
        write_json(folder / layout.NIGHT, tree, durable)

    def config_of(self, command: Config) -> Config:
        """The present target's configuration, with the command's [run]."""
        if self.present is None:
            return command
        return Config.model_validate(self.present.config).model_copy(update={"run": command.run})

    def resumed_config(self, command: Config) -> Config:
        """As `config_of`, if the command's is the first target's or the present one's."""
        if self.present is not None:
            changes = config_changes(self.present.config, command)
            if changes and (changes := config_changes(self.first_config, command)):
                raise InputError(f"cannot resume, as the configuration changed: {changes[0]}")
        return self.config_of(command)

    def advance(self, folder: Path, finished: Config) -> Path:
        """Move a finished target's files to a folder of their own, which is returned."""
        following, *others = self.later
        frames = following.first or 0
        self.first_config = self.first_config or config_tree(finished)
        self.present = following
        self.later = [
            each if each.first is None else replace(each, first=each.first - frames)
            for each in others
        ]
        self.position = self.position and self.position.shifted(frames)
        self.unarchived = archive_name(folder, finished.sky.target)
        self.save(folder)
        return self._archive(folder)

    def _archive(self, folder: Path) -> Path:
        assert self.present is not None
        with writing(folder / layout.TARGETS):
            place = archive(folder, self.unarchived)
        config = Config.model_validate(self.present.config)
        write_text(folder / layout.CONFIG, config_to_toml(config), durable=False)
        self.unarchived = ""
        self.save(folder)
        return place


def open_night(folder: Path) -> Night:
    """The night of a claimed folder. A move that a kill broke off is completed."""
    path = folder / layout.NIGHT
    if not path.exists():
        return Night()
    try:
        check_version(tree := json.loads(path.read_bytes()), path)
        night = from_plain(Night, tree)
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    if night.unarchived:
        night._archive(folder)
    return night


def archive_name(folder: Path, target: str) -> str:
    """That of the next folder under targets/."""
    number = len(list((folder / layout.TARGETS).glob("*"))) + 1
    return re.sub(r"[^A-Za-z0-9+]+", "-", f"{number:03d} {target}")[:60].strip("-")


def archive(folder: Path, name: str) -> Path:
    """Move a finished accumulation into a run folder of its own. It may be done again."""
    place = folder / layout.TARGETS / Path(name).name
    place.mkdir(parents=True, exist_ok=True)
    for file in (layout.CONFIG, layout.LOG):
        if (folder / file).exists() and not (place / file).exists():
            shutil.copyfile(folder / file, place / file)
    for file in reversed(layout.ACCUMULATION_FILES):
        if (folder / file).exists():
            (folder / file).rename(place / file)
    return place

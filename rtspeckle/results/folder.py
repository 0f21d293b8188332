"""Reading a run folder, and writing the files of a finished one."""

import functools
import itertools
import json
import re
import time
import tomllib
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtspeckle.config.load import config_to_toml
from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Result
from rtspeckle.errors import InputError
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results import layout, tables
from rtspeckle.results.checkpoint import Checkpoint, config_tree, read_checkpoint, write_checkpoint
from rtspeckle.results.contrast_csv import write_contrast_csv
from rtspeckle.results.files import check_version, read_tree, write_json, write_text, write_tree
from rtspeckle.results.ledger import COLUMNS, HEADER, Ledger
from rtspeckle.results.provenance import is_simulated
from rtspeckle.results.rows import rows_path
from rtspeckle.results.summary import make_summary

if TYPE_CHECKING:  # A report needs none of the numerics, which are slow to import.
    from astropy.table import Table

    from rtspeckle.pipeline.accumulation import Accumulation
    from rtspeckle.pipeline.setup import Setup


@dataclass(frozen=True)
class RunFolder:
    """A run's files, each read when it is first asked for."""

    path: Path
    summary: dict[str, Any]

    @functools.cached_property
    def config(self) -> Config:
        """The resolved configuration. The files that it names need not exist."""
        path = self.path / layout.CONFIG
        try:
            # Older runs wrote a name's undecodable bytes as escapes that TOML forbids.
            text = re.sub(r"\\udc([89a-f]\w)", r"\\u00\1", path.read_text(encoding="utf-8"))
            sections = tomllib.loads(text)
            sky = sections.get("sky", {})
            # Older runs wrote the default north as if it had been stated.
            if "north_stated" not in self.summary and sky.get("north_angle_deg") == 90:
                del sky["north_angle_deg"]
            return Config.model_validate(sections)
        except ValueError as error:
            raise InputError(f"{path} is not the configuration that the run wrote") from error

    @property
    def simulated(self) -> bool:
        """Whether the frames came from the simulated bench."""
        known = self.summary.get("simulated")
        return is_simulated(self.config) if known is None else bool(known)

    @functools.cached_property
    def result(self) -> Result | None:
        """The last result that was written; None if no frame was used."""
        path = self.path / layout.RESULT
        try:
            return from_plain(Result, read_tree(path)["result"]) if path.exists() else None
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(f"{path} holds no result: {error}") from error

    @functools.cached_property
    def frames(self) -> "Table":
        """A row for every frame that is settled."""
        return self._rows(1)

    def sample_frames(self, most: int = 20_000) -> "Table":
        """Evenly spaced rows of `frames`, in memory that does not grow with the run."""
        return self._rows(max(1, -(-self.summary["frames"]["received"] // most)))

    def _rows(self, step: int) -> "Table":
        from astropy.table import Table

        path = rows_path(self.path)
        lines = HEADER.splitlines()
        if path is not None and path.stat().st_size:
            with path.open(encoding="utf-8", errors="replace") as file:
                lines = []
                for line in file:
                    lines.append(line.rstrip("\n"))
                    if not line.startswith("#"):
                        break
                rows = itertools.islice(file, 0, None, step)
                lines += [row[:-1] for row in rows if row.endswith("\n")]
        try:
            table = Table.read(lines, format="ascii.ecsv")
            if table.has_masked_columns:  # An empty reason is read as a missing one.
                table["reason"] = table["reason"].astype("U").filled("")
        except (ValueError, KeyError) as error:
            raise InputError(f"{path} is damaged: {error}") from error
        return table


def read_run(folder: Path) -> RunFolder:
    """Open a run folder, finished or not."""
    path = Path(folder) / layout.SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} is not a run folder: it has no {layout.SUMMARY}") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    check_version(summary, path)
    return RunFolder(Path(folder), summary)


def load_accumulation(folder: Path) -> tuple["Setup", "Accumulation", "Table"]:
    """The sums in a folder's checkpoint, with the rows of the frames that they cover."""
    from rtspeckle.pipeline.accumulation import Accumulation
    from rtspeckle.pipeline.setup import Setup

    run, checkpoint = read_run(folder), read_checkpoint(folder)
    setup = Setup.from_plain(checkpoint.setup)
    accumulation = Accumulation.from_plain(setup, checkpoint.accumulation)
    return setup, accumulation, run.frames[: checkpoint.ledger["watermark"]]


def write_run(
    folder: Path,
    setup: "Setup",
    accumulation: "Accumulation",
    frames: Iterable[Mapping[str, Any]],
    overwrite: bool = False,
) -> Result | None:
    """Write a finished run folder, but for its report.

    `frames` are rows by the names of their columns, as of a table. They are numbered afresh.
    """
    config, result, now = setup.config, accumulation.result(), time.time()
    with layout.claim(folder, overwrite=overwrite):
        ledger = Ledger(folder)
        for number, row in enumerate(map(dict, frames)):
            row["id"] = number
            ledger.settle(**{name: row[name] for name in COLUMNS if name in row})
        trees = setup.to_plain(), accumulation.to_plain(), ledger.to_plain()
        write_checkpoint(
            folder, Checkpoint(uuid.uuid4().hex, now, 0.0, config_tree(config), *trees)
        )
        ledger.publish()
        write_config(folder, config)
        write_result(folder, result, config)
        warnings = list(result.warnings if result else accumulation.warnings())
        summary = make_summary(config, ledger, result, warnings, "finished", now, 0.0)
        write_json(folder / layout.SUMMARY, summary, durable=True)
    return result


def write_config(folder: Path, config: Config) -> None:
    """Keep the resolved configuration."""
    write_text(folder / layout.CONFIG, config_to_toml(config), durable=False)


def write_result(folder: Path, result: Result | None, config: Config) -> None:
    """Write the maps, the tables, and the whole result for the report."""
    from rtspeckle.results.maps import write_maps
    from rtspeckle.sources.survey import stated_times_s

    if result is not None:
        result = replace(result, observed_s=result.observed_s or stated_times_s(config))
        write_maps(folder / layout.MAPS, result, config)
        tables.write_contrast(folder / layout.CONTRAST, result)
        write_contrast_csv(folder / layout.CONTRAST_CSV, result)
        simulated = is_simulated(config, result)
        tables.write_candidates(folder / layout.CANDIDATES, result, config, simulated)
        write_tree(folder / layout.RESULT, {"result": to_plain(result)})

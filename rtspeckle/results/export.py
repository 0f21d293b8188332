"""A `Result` to a figure or a folder, and a run folder back to a `Result`."""

import os
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Event, Result
from rtspeckle.errors import InputError
from rtspeckle.plain import from_plain, to_plain
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import config_tree
from rtspeckle.results.files import replacing, write_json
from rtspeckle.results.folder import read_run, write_config, write_result
from rtspeckle.results.report import write_report
from rtspeckle.results.summary import make_summary
from rtspeckle.results.wavefront_file import write_wavefronts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read the result in a run folder.

    Args:
        folder: The folder of a run, finished or not, or one that `Result.save` wrote.

    Returns:
        The last result that was written, with all the run's warnings.

    Raises:
        InputError: The folder is no run folder, is damaged, or holds no result.
    """
    run = read_run(Path(folder))
    if run.result is None:
        raise InputError(f"{folder} holds no result: its run has used too few frames")
    reasons = (run.summary[f"{outcome}_reasons"] for outcome in ("rejected", "dropped"))
    facts = Export(config_tree(run.config), run.simulated, *reasons)
    events = from_plain(tuple[Event, ...], run.summary.get("events", ()))
    return replace(run.result, warnings=tuple(run.summary["warnings"]), events=events, run=facts)


@dataclass(frozen=True)
class Export:
    """The `Exporter` of a result, with what it must know of the run."""

    settings: dict[str, Any]
    """The configuration, as a dict of its sections."""
    simulated: bool = False
    rejected: dict[str, int] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    """Frames by reason."""

    def plot(self, result: Result, path: str | os.PathLike[str] | None) -> "Figure":
        """See `Result.plot`."""
        from rtspeckle.results.report.paper import limit_figure  # Matplotlib is slow to import.

        figure = limit_figure(result, Config.model_validate(self.settings), self.simulated)
        if path is not None:
            kind = Path(path).suffix.lower().removeprefix(".")
            if kind not in figure.canvas.get_supported_filetypes():
                raise InputError(f"{path}: the figure's name must end in .png, .pdf or .svg")
            with replacing(Path(path), durable=False) as file:
                file.write(figure.to_bytes(kind))
        return figure

    def save(self, result: Result, folder: Path, overwrite: bool) -> Path:
        """See `Result.save`."""
        config = Config.model_validate(self.settings)
        if (folder / layout.CHECKPOINT).exists():
            raise InputError(f"{folder} holds a run, whose sums would be lost; give another folder")
        if (folder / layout.SUMMARY).exists() and not overwrite:
            raise InputError(f"{folder} already holds a result; give another, or overwrite=True")
        rejected, dropped = sum(self.rejected.values()), sum(self.dropped.values())
        summary = make_summary(
            config, None, result, list(result.warnings), "finished", time.time(), 0
        )
        summary |= {
            "frames": {
                "received": result.frames_used + rejected + dropped,
                "used": result.frames_used,
                "rejected": rejected,
                "dropped": dropped,
            },
            "rejected_reasons": self.rejected,
            "dropped_reasons": self.dropped,
            "events": to_plain(result.events),
        }
        with layout.claim(folder, overwrite=overwrite):
            write_config(folder, config)
            write_result(folder, replace(result, wavefronts=()), config)
            if result.wavefronts:
                write_wavefronts(folder / layout.WAVEFRONTS, result.wavefronts, config)
            write_json(folder / layout.SUMMARY, summary, durable=True)
            write_report(folder)
        return folder

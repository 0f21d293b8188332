"""`rtspeckle simulate`."""

import shlex
import signal
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer

DEFAULT_FRAMES = 200


def simulate(
    config: Annotated[Path, typer.Argument(help="The bench: a TOML file, as in configs/.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The recording's folder, new or empty.")
    ] = Path("recording"),
    frames: Annotated[
        int | None,
        typer.Option(min=1, help=f"Frames to write: simulation.frames, or else {DEFAULT_FRAMES}."),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a setting; repeatable."),
    ] = None,
) -> None:
    """Write the simulated bench's frames as a recording.

    The folder gets the frames, the calibration images, instrument.toml with what a user would know
    about the bench, and truth.json with what a user would not.

    Example:
        rtspeckle simulate configs/small.toml --out night --frames 100 --set simulation.seed=7
    """
    from rich.console import Console
    from rich.progress import track
    from threadpoolctl import threadpool_limits

    from rtspeckle.config.load import load_config
    from rtspeckle.sources.registry import open_source
    from rtspeckle.text import printable

    settings = load_config(config, [*(overrides or ()), "source.kind=simulated"])
    frames = frames or settings.simulation.frames or DEFAULT_FRAMES
    source: Any = open_source(settings)  # Only this source can record itself.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with source, threadpool_limits(1), closing(source.record(out, frames)) as counts:
            terminal = Console(stderr=True)
            for _ in track(
                counts, "Simulating", frames, console=terminal, disable=not sys.stderr.isatty()
            ):
                pass
    finally:
        signal.signal(signal.SIGTERM, previous)

    replay = ["rtspeckle", "replay", out / "science.fits", "--config", out / "instrument.toml"]
    if settings.wfs is not None:
        replay += ["--wfs", out / "wfs.fits"]
    if settings.simulation.sky_angle_deg or settings.simulation.sky_turn_deg_per_frame:
        replay += ["--angles", out / "angles.txt"]
    for warning in source.warnings:
        print(warning, file=sys.stderr)
    print(printable(f"Wrote {frames} frames to {out}. To search them:"))
    print("  " + printable(shlex.join(map(str, replay))))

"""`rtspeckle run`."""

from pathlib import Path
from typing import Annotated

import typer

from rtspeckle.cli import options


def run(
    config: Annotated[Path, typer.Argument(help="The configuration, with its [source].")],
    out: options.Out = None,
    workers: options.Workers = None,
    settings: options.Settings = None,
    frames: options.Frames = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="Finish after this time.")
    ] = None,
    limit: Annotated[
        float | None,
        typer.Option(metavar="RATIO", help="Finish once the 5 sigma limit is this deep."),
    ] = None,
    record: Annotated[
        bool, typer.Option("--record", help="Write every raw frame to record/ in the run folder.")
    ] = False,
    wavefronts: options.Wavefronts = False,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    listen: options.Listen = None,
    keys: options.Keys = None,
    insecure: options.Insecure = False,
    align: options.Align = False,
    quiet: options.Quiet = False,
) -> None:
    """Search live frames from the configured source.

    The run goes on until it is stopped, or until it reaches --frames, --seconds or --limit. Ctrl-C
    finishes the frames in hand and writes the results.

    Example:
        rtspeckle run bench.toml --out runs/sirius --record --frames 100000
    """
    loaded = options.load(
        config,
        settings,
        workers=workers,
        stop_after_frames=frames,
        stop_after_s=seconds,
        stop_at_limit=limit,
        record=record,
        wavefronts=wavefronts,
        listen=listen,
        keys=keys,
        insecure=insecure,
    )
    options.launch(loaded, out, "run", quiet, align, resume=resume, overwrite=overwrite)

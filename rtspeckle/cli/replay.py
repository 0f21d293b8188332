"""`rtspeckle replay`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtspeckle.cli import options
from rtspeckle.errors import InputError

if TYPE_CHECKING:
    from rtspeckle.config.schema import Config


def replay(
    science: Annotated[
        list[Path], typer.Argument(help="The science frames: files, a folder or a quoted pattern.")
    ],
    config: Annotated[Path, typer.Option(metavar="FILE", help="The instrument's configuration.")],
    wfs: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="The sensor's frames, likewise. Repeatable."),
    ] = None,
    angles: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The sky's rotation, in degrees for each frame."),
    ] = None,
    out: options.Out = None,
    workers: options.Workers = None,
    settings: options.Settings = None,
    frame_range: Annotated[
        str | None,
        typer.Option("--range", metavar="FIRST:END", help="Only frames FIRST to END - 1, from 0."),
    ] = None,
    crop: Annotated[
        int | None, typer.Option(metavar="PIXELS", help="Keep a square around the star.")
    ] = None,
    pace: Annotated[bool, typer.Option("--pace", help="Keep the recorded pace.")] = False,
    raw_shape: Annotated[
        str | None, typer.Option(metavar="ROWSxCOLUMNS", help="The frames of a headerless file.")
    ] = None,
    raw_dtype: Annotated[
        str | None, typer.Option(metavar="TYPE", help="Its pixel type, such as uint16.")
    ] = None,
    inject: Annotated[
        list[str] | None,
        typer.Option(metavar="DX,DY,RATIO", help="Plant a companion in the frames. Repeatable."),
    ] = None,
    wavefronts: options.Wavefronts = False,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Process on this Dask cluster; `local` starts one."),
    ] = None,
    listen: options.Listen = None,
    keys: options.Keys = None,
    insecure: options.Insecure = False,
    quiet: options.Quiet = False,
) -> None:
    """Search a recording.

    No frame is dropped, and the result does not depend on the number of workers.

    Example:
        rtspeckle replay night/science.fits --wfs night/wfs.fits --config night/instrument.toml
    """
    loaded = options.load(
        config,
        settings,
        workers=workers,
        wavefronts=wavefronts,
        listen=listen,
        keys=keys,
        insecure=insecure,
    )
    from rtspeckle.sources.recording import replay_config

    loaded = replay_config(
        loaded, science, wfs or (), angles, frame_range, crop, pace, raw_shape, raw_dtype
    )
    make_feeder = None
    if scheduler is not None:
        from rtspeckle.stream.source.cluster import ClusterFeeder

        make_feeder = functools.partial(ClusterFeeder, scheduler=scheduler)
    options.launch(
        _for_replay(loaded, science[0], inject or []),
        out,
        "replay",
        quiet,
        resume=resume,
        overwrite=overwrite,
        make_feeder=make_feeder,
    )


def _for_replay(config: "Config", science: Path, inject: list[str]) -> "Config":
    """With the planted companions and a recorded reference, and recording nothing again."""
    from rtspeckle.config.load import config_from_dict
    from rtspeckle.results.recorder import WFS_REFERENCE

    tables = config.model_dump(exclude_none=True)
    tables["detection"]["inject"] = [*config.detection.inject, *map(_companion, inject)]
    tables["run"]["record"] = False
    if "wfs" in tables and (science / WFS_REFERENCE).is_file():
        tables["wfs"].setdefault("reference", science / WFS_REFERENCE)
    return config_from_dict(tables)


def _companion(text: str) -> tuple[float, float, float]:
    try:
        dx_px, dy_px, flux_ratio = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--inject takes DX,DY,RATIO, such as 12,-7,3e-4, not {text}") from None
    return dx_px, dy_px, flux_ratio

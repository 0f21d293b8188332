"""`rtspeckle init`."""

import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

from rtspeckle.cli.inspection import Channel, Dataset, RawDtype, RawShape, Recording


def init(
    paths: Recording,
    wfs: Annotated[
        Path | None, typer.Option(metavar="PATH", help="The sensor's recording.")
    ] = None,
    reference: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The sensor's image of a flat wavefront.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path(
        "instrument.toml"
    ),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    dataset: Dataset = None,
    raw_shape: RawShape = None,
    raw_dtype: RawDtype = None,
    channel: Channel = None,
    dark: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The camera's dark, with its offset.")
    ] = None,
    flat: Annotated[Path | None, typer.Option(metavar="FILE", help="The camera's flat.")] = None,
) -> None:
    """Write a first configuration for a recording.

    It holds what the headers and frames show, marked CHECK, and what only you can know, marked
    FILL IN.

    Example:
        rtspeckle init night/science.fits --wfs night/wfs.fits --out bench.toml
    """
    from rtspeckle.config.source import Feed
    from rtspeckle.errors import InputError
    from rtspeckle.sources.recording import split_recording_folder
    from rtspeckle.sources.starter import FILL_IN, Images, starter_config
    from rtspeckle.sources.survey import feed_of
    from rtspeckle.text import printable

    if out.exists() and not force:
        raise InputError(f"{out} exists; name another file with --out, or give --force")
    sensor_files = [wfs] if wfs else split_recording_folder(paths)[1]
    sensor = Feed(files=tuple(sensor_files)) if sensor_files else None
    science = feed_of(paths, dataset, raw_shape, raw_dtype, channel)
    text, notes = starter_config(science, sensor, Images(reference, dark, flat), out.parent)
    out.write_text(text, encoding="utf-8", errors="backslashreplace")

    missing, section = [], ""
    for line in text.splitlines():
        section = line.strip("[]") if line.startswith("[") else section
        missing += [f"{section}.{key}" for key in re.findall(rf"^# (\w+) = +# {FILL_IN}", line)]
    named = paths if len(paths) <= 3 else ["SCIENCE..."]
    replay = ["rtspeckle", "replay", *named, *(["--wfs", wfs] if wfs else []), "--config", out]
    for note in notes:
        print(printable(note))
    print(printable(f"Wrote {out}."), *([f"Fill in: {', '.join(missing)}."] if missing else []))
    print("Confirm the lines marked CHECK, then run:")
    print("  " + printable(shlex.join(map(str, replay))))

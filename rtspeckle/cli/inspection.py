"""`rtspeckle inspect`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

Recording = Annotated[
    list[Path], typer.Argument(metavar="PATH...", help="Files, a folder or a quoted pattern.")
]
Dataset = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The HDF5 dataset, .npz array or FITS extensions."),
]
RawShape = Annotated[
    str | None, typer.Option(metavar="ROWSxCOLUMNS", help="The frames of a headerless file.")
]
RawDtype = Annotated[
    str | None, typer.Option(metavar="TYPE", help="A headerless file's pixels: uint16, '>u2'...")
]
Channel = Annotated[
    str | None, typer.Option(metavar="NAME", help="red, green, blue, a number from 0, or all.")
]


def inspect(
    paths: Recording,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    lenslets: Annotated[
        bool, typer.Option("--lenslets", help="Find a Shack-Hartmann sensor's spots.")
    ] = False,
    scan_all: Annotated[
        bool, typer.Option("--all", help="Read every frame, also of a very large recording.")
    ] = False,
    dataset: Dataset = None,
    raw_shape: RawShape = None,
    raw_dtype: RawDtype = None,
    channel: Channel = None,
) -> None:
    """Say what a recording holds.

    It reads FITS, SER, uncompressed AVI, SPE, SIF, Andor's spool folders, TIFF, PNG, .npy, .npz,
    HDF5, xrif and headerless raw files.

    Example:
        rtspeckle inspect night/wfs_reference.fits --lenslets
    """
    from rtspeckle.errors import InputError
    from rtspeckle.sources import survey
    from rtspeckle.sources.sequence import FrameSequence
    from rtspeckle.text import printable

    feed = survey.feed_of(paths, dataset, raw_shape, raw_dtype, channel)
    with FrameSequence(feed, camera="wfs" if lenslets else "science") as frames:
        facts = survey.describe(frames, scan_all)
        try:
            facts |= survey.describe_lenslets(frames) if lenslets else {}
        except InputError as error:
            raise InputError(f"{frames.stacks[0].path}: {error}") from None
    if as_json:
        print(json.dumps(facts))
        return
    for label, text in _rows(frames.name, facts):
        print(f"{label:10}{printable(text)}")


def _rows(name: str, facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    files = f", {facts['files']} files" if facts["files"] > 1 else ""
    yield "recording", f"{name} ({facts['format']}{files})"
    yield "frames", "{frames} of {shape[0]} rows x {shape[1]} columns, {dtype}".format(**facts)
    if facts["channel"] is not None:
        yield "channel", facts["channel"]
    values = "none" if facts["min"] is None else "{min:.7g} to {max:.7g}".format(**facts)
    if facts["frames_scanned"] < facts["frames"]:
        values += f" in {facts['frames_scanned']} evenly spaced frames (--all reads the rest)"
    if facts["pixels_not_finite"]:
        values += f"; {facts['pixels_not_finite']} pixels are not finite"
    yield "values", values
    times = [
        form.format(facts[key])
        for key, form in (
            ("start", "from {}"),
            ("duration_s", "{:.4g} s"),
            ("frame_rate_hz", "{:.5g} frames a second"),
        )
        if facts[key] is not None
    ]
    yield "times", ", ".join(times) or "none for each frame"
    if "lenslets" in facts:
        lattice = "{lenslets}, {grid}, pitch {pitch_px:.2f} px, rotated by {angle_deg:.1f} degrees"
        yield "lenslets", lattice.format(**facts)
        pupil = "{pupil_diameter_px:.1f} px across, centred on x {0:.1f}, y {1:.1f}"
        yield "lit area", pupil.format(*facts["pupil_centre_px"], **facts)
    for warning in facts["warnings"]:
        yield "warning", warning

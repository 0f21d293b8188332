"""`rtspeckle bench`."""

import dataclasses
import json
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtspeckle.cli import options
from rtspeckle.errors import InputError

if TYPE_CHECKING:
    from rtspeckle.pipeline.speed import Speed

FORMAT_VERSION = 1


def bench(
    config: Annotated[
        Path | None, typer.Argument(help="The instrument's configuration. By default, the demo's.")
    ] = None,
    science: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="Time this recording, and not simulated frames."),
    ] = None,
    wfs: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="The recording's sensor frames.")
    ] = None,
    frames: Annotated[
        int, typer.Option(metavar="N", min=16, help="The most frames to read or simulate.")
    ] = 200,
    seconds: Annotated[
        float, typer.Option(metavar="S", min=0.1, max=3600, help="The time for each measurement.")
    ] = 6.0,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="By default, one for each core.")
    ] = None,
    settings: options.Settings = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Measure how many frames a second this machine sustains.

    It also says where the time goes. Without a recording, the frames are simulated with the size,
    seeing and flux in [simulation]. No camera is opened.

    Example:
        rtspeckle bench night/instrument.toml --science night/science.fits --wfs night/wfs.fits
    """
    if science and config is None:
        raise InputError("a recording needs its configuration: rtspeckle bench CONFIG --science")
    if wfs and not science:
        raise InputError("--wfs needs the science frames too: give --science")
    path = config or Path(str(resources.files("rtspeckle.config") / "demo.toml"))
    loaded = options.load(path, [*(settings or ()), "source.pace=false"], workers=workers)
    from rtspeckle.pipeline.speed import measure_speed, simulated
    from rtspeckle.sources.recording import replay_config
    from rtspeckle.stream.supervisor.children import core_count

    if science or (loaded.source.kind == "recording" and loaded.source.science.files):
        loaded = replay_config(loaded, science or (), wfs or ())
    else:
        loaded = simulated(loaded)
    speed = measure_speed(loaded, frames, seconds, loaded.run.workers or core_count())
    if as_json:
        head = {"format_version": FORMAT_VERSION, "source": loaded.source.kind}
        print(json.dumps(head | dataclasses.asdict(speed)))
    else:
        print("\n".join(_lines(speed, loaded.source.kind)))


def _lines(speed: "Speed", kind: str) -> Iterator[str]:
    first, later = speed.first_frames, speed.long_run
    yield (
        f"Frames: {kind}, {speed.shape[0]} x {speed.shape[1]} pixels; "
        f"{first.used} of {first.frames} used, with {first.evaluations:.0f} evaluations each"
    )
    yield (
        f"Model: {speed.window_px} pixels from {speed.pupil_size} pupil samples across, "
        f"{speed.wavelengths} wavelength{'s' * (speed.wavelengths > 1)}; "
        f"learned in {speed.learning_s:.1f} s"
    )
    yield f"T, one 256 x 256 Fourier transform: {speed.transform_ms:.3f} ms"
    yield ""
    yield f"{'CPU for a frame':26}{f'first {first.frames} frames':>20}{'long run':>20}"
    rows = [(name, ms, later.stages_ms[name]) for name, ms in first.stages_ms.items()]
    for name, *times_ms in (*rows, ("total", first.total_ms, later.total_ms)):
        cells = (f"{ms:9.2f} ms{ms / speed.transform_ms:6.1f} T" for ms in times_ms)
        yield f"{name:26}{''.join(f'{cell:>20}' for cell in cells)}"
    yield ""
    yield (
        f"With {speed.workers} worker{'s' * (speed.workers > 1)}, this machine processes "
        f"{speed.frames_per_s:.1f} frames a second in a long run."
    )
    yield "Reading the frames and passing them on come on top of that work."
    if first.used < 0.9 * first.frames:
        yield "Warning: many frames were rejected, and those cost more or less than a used one."

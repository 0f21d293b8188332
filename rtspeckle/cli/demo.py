"""`rtspeckle demo`."""

from importlib import resources
from pathlib import Path

from rtspeckle.cli import options


def demo(
    out: options.Out = None,
    workers: options.Workers = None,
    settings: options.Settings = None,
    frames: options.Frames = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Find a planted companion on the simulated bench.

    It needs no file, and takes every step that a real run takes.

    Example:
        rtspeckle demo --out runs/demo --set simulation.r0_m=0.2
    """
    length = [f"simulation.frames={frames}"] if frames else []
    path = Path(str(resources.files("rtspeckle.config") / "demo.toml"))
    config = options.load(path, [*(settings or ()), *length], workers=workers)
    options.launch(config, out, "demo", quiet, overwrite=overwrite)

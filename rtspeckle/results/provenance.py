"""Whether a run's frames were made up."""

from pathlib import Path

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Result

SIMULATED_KEY = "SIMULATD"
"""The FITS keyword that is true in simulated frames, and in the maps made from them."""
_CARD = f"{SIMULATED_KEY}= {'T':>20}".encode()
_FITS_BLOCK = 2880


def is_simulated(config: Config, result: Result | None = None) -> bool:
    """Whether the frames come from the simulated bench, live or through a recording of it."""
    if result is not None and result.run is not None:
        return result.run.simulated
    if config.source.kind == "simulated":
        return True
    return any(map(_is_marked, config.source.science.files[:1]))


def _is_marked(path: Path) -> bool:
    try:
        if path.is_dir():
            path = min(path.glob("science*.fits"), default=path)
        elif not path.exists():
            path = next(path.parent.glob(path.name), path)
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return _CARD in file.read(_FITS_BLOCK)
    except (OSError, ValueError):
        return False

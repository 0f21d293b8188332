"""Images that the configuration names."""

from pathlib import Path

import numpy as np

from rtspeckle.errors import InputError
from rtspeckle.frames import Array


def read_map(path: Path, shape: tuple[int, int] | None = None) -> Array:
    """An image as float64, with 0 for NaN, and of `shape` if one is given."""
    # The readers are slow to import, and most benches name no image.
    from rtspeckle.sources.images import read_image

    image = read_image(path)
    if shape is not None and image.shape != shape:
        raise InputError(f"{path} has the shape {image.shape}, but simulated frames have {shape}")
    return np.nan_to_num(image.astype(np.float64), posinf=0, neginf=0)

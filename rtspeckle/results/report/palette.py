"""The colours of an S/N map, the same in the report and in the terminal."""

import numpy as np

from rtspeckle.frames import Array

SNR_RANGE = (-8.0, 8.0)
# Noise stays dark, so that the eye finds only what is significant, of either sign.
_STOPS = {
    -8.0: (150, 215, 255),
    -4.0: (40, 110, 185),
    -2.0: (20, 45, 85),
    0.0: (14, 16, 26),
    2.0: (75, 32, 48),
    4.0: (190, 70, 45),
    6.0: (250, 170, 50),
    8.0: (255, 250, 205),
}


def snr_colours(snr: Array, trusted: bool = True) -> Array:
    """8-bit RGB for each value, in a last axis. A map that is not trusted is a dull grey."""
    snr = np.nan_to_num(snr)
    if not trusted:
        grey = np.interp(snr, SNR_RANGE, (70, 150))
        return np.stack([grey] * 3, axis=-1).astype(np.uint8)
    channels = zip(*_STOPS.values(), strict=True)
    return np.stack([np.interp(snr, list(_STOPS), c) for c in channels], axis=-1).astype(np.uint8)

"""Companions that a user plants in real frames, to check a limit."""

from dataclasses import replace

import numpy as np
from scipy import fft

from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.stated import Instrument
from rtspeckle.optics.scene import Companion


def plant(instrument: Instrument, frame: Frame) -> Frame:
    """The frame with the companions of `detection.inject` added, as shifted copies of itself.

    They take their light from the star. No model enters, so this checks the whole analysis, the
    calibration included. The new image is float32 in ADU, with NaN at invalid pixels.
    """
    raw, camera = frame.science, instrument.config.camera
    everything = np.s_[0 : raw.shape[0], 0 : raw.shape[1]]
    electrons, _, valid = instrument.detector(raw.shape).correct(
        raw, everything, instrument.resolution_px
    )
    electrons -= valid * np.percentile(electrons[::4, ::4], 10)
    wanted = [
        Companion(*values).turned(frame.angle_deg) for values in instrument.config.detection.inject
    ]
    light = shifted_copies(electrons, wanted) - sum(one.flux_ratio for one in wanted) * electrons
    if (flat := instrument.images.flat) is not None:
        light *= np.nan_to_num(flat / np.nanmedian(flat))
    planted = raw + light * (camera.excess_noise_factor**2 / camera.gain_e_per_adu)
    # Saturated pixels become NaN, because their value no longer identifies them in a float image.
    return replace(frame, science=np.where(valid, planted, np.nan).astype(np.float32))


def shifted_copies(image: Array, companions: list[Companion]) -> Array:
    """The sum over companions of flux ratio x the image shifted by (dx, dy).

    The result has the image's shape and unit. Shifts are by Fourier interpolation with zero
    padding, so light that leaves the image is lost and does not wrap round.
    """
    reach = int(np.ceil(max(max(abs(one.dx_px), abs(one.dy_px)) for one in companions)))
    shape = [fft.next_fast_len(side + min(reach, side), real=True) for side in image.shape]
    along_y, along_x = (-2j * np.pi * f for f in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])))
    sky = np.zeros((len(along_y), len(along_x)), np.complex64)
    for one in companions:
        if abs(one.dy_px) < image.shape[0] and abs(one.dx_px) < image.shape[1]:
            rows, columns = (
                one.flux_ratio * np.exp(along_y * one.dy_px),
                np.exp(along_x * one.dx_px),
            )
            sky += np.outer(rows.astype(np.complex64), columns.astype(np.complex64))
    return fft.irfft2(fft.rfft2(image, shape) * sky, shape)[: image.shape[0], : image.shape[1]]

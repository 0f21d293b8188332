"""Gerchberg-Saxton iterations, through the same image model as the MAP fit."""

import numpy as np

from rtspeckle.frames import Array
from rtspeckle.optics.image import ImageModel
from rtspeckle.retrieval.likelihood import Exposure


def gerchberg_saxton(
    model: ImageModel,
    exposure: Exposure,
    start: Array,
    flux: float,
    background: float,
    iterations: int,
) -> Array:
    """Impose the measured amplitude in the image and the aperture in the pupil, in turn.

    The image field is scaled by sqrt(measured / modelled) at the valid pixels and left alone
    elsewhere. For point-sampled monochromatic light this is the classical algorithm. Steps are
    added to `start`, so the phase stays unwrapped.
    """
    phase = start.copy()
    measured = np.maximum(exposure.electrons - np.float32(background), 0)
    intensity = model.aperture**2
    # Where the aperture only rings, the field's own phase says nothing.
    intensity = np.maximum(intensity, 0.1 * intensity.max())
    for _ in range(iterations):
        modelled = np.maximum(model.forward(phase) * np.float32(flux), 1e-3)
        change = model.project(exposure.valid * (np.sqrt(measured / modelled) - 1))
        phase += np.arctan2(change.imag, intensity + change.real)
    return phase

"""Gerchberg-Saxton iterations, through the same image model as the MAP fit."""

from dataclasses import replace

import numpy as np

from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.retrieval.likelihood import Exposure


def gerchberg_saxton(
    model: ImageModel,
    exposure: Exposure,
    scene: Scene,
    start: Wavefront,
    flux: float,
    background: float,
    iterations: int,
) -> Wavefront:
    """Impose the measured amplitude in the image and the aperture in the pupil, in turn.

    The image field is scaled by sqrt(measured / modelled) at the valid pixels and left alone
    elsewhere. For point-sampled monochromatic light this is the classical algorithm. Steps are
    added to a copy of the phase of `start`, so it stays unwrapped. `flux`, in electrons, and
    `background`, in electrons a pixel, are held fixed.
    """
    phase = start.phase.copy()
    wavefront = replace(start, phase=phase)
    measured = np.maximum(exposure.electrons - np.float32(background), 0)
    intensity = scene.aperture**2
    # Where the aperture only rings, the field's own phase says nothing.
    intensity = np.maximum(intensity, 0.1 * intensity.max())
    for _ in range(iterations):
        evaluation = model.evaluate(wavefront, scene)
        modelled = np.maximum(evaluation.image * np.float32(flux), 1e-3)
        change = evaluation.project(exposure.valid * (np.sqrt(measured / modelled) - 1))
        phase += np.arctan2(change.imag, intensity + change.real)
    return wavefront

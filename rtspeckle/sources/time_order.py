"""Whether a recording's frames are in the order of time.

Programs for lucky imaging rank the frames by sharpness, and a wrong sorting of files shuffles them.
The joint fit of consecutive frames is then lost, and their differences pass for fast seeing.
"""

import math
from collections.abc import Sequence

import numpy as np

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.sequence import FrameSequence

OUT_OF_ORDER = "The frames are not in the order of time"
"""How the warning begins."""
_FEWEST_FRAMES, _SAMPLE_FRAMES = 24, 64
_PIXELS_TO_READ = 2**28
_CUTOUT_PX = 128
_RANKED = 0.995
"""The rank correlation of a sharpness with the frame's number. A steady drift of the seeing by
a factor of 4 gives 0.94, and behind adaptive optics up to 0.98."""
_RANKED_PER_PHOTON = 0.7
"""The same for the sharpness over the flux, which a passing cloud does not change."""
_ALIKE = 0.4
"""The correlation from which two frames' power spectra show the same moment of the air."""
_CHANCE_SCATTERS = 3.3
"""Among 64 independent frames, a frame's best match typically lies 2.3 scatters out."""
_FEWEST_FREQUENCIES = 100


def remarks_on_order(frames: FrameSequence) -> list[str]:
    """A warning that begins with `OUT_OF_ORDER`, or none. Times that always rise settle it."""
    steps = np.zeros(1) if frames.times_s is None else np.diff(frames.times_s)
    if frames.count < _FEWEST_FRAMES or (steps > 0).all():
        return []
    falls = np.count_nonzero(steps < 0)
    evidence = f"their times go back {falls} times" if 10 * falls > frames.count else ""
    try:
        evidence = evidence or _evidence_of_pixels(frames)
    except InputError:  # Whoever needs that frame says what is wrong with it.
        return []
    cure = "Frames as the camera wrote them can be fitted together, which goes deeper."
    return [f"{OUT_OF_ORDER}: {evidence}. {cure}"] if evidence else []


def _evidence_of_pixels(frames: FrameSequence) -> str:
    count = min(_SAMPLE_FRAMES, frames.count, _PIXELS_TO_READ // math.prod(frames.shape))
    if count < _FEWEST_FRAMES or min(frames.shape) < 16:
        return ""
    first = [_cutout(frames.read(index)) for index in range(count)]
    likeness = _likeness(first)
    if likeness is None:
        return ""
    if np.median(np.diagonal(likeness, 1)) > _ALIKE:  # Slow air may well sharpen them steadily.
        return ""
    # Each file may have been ranked by itself. A packed one is slow to read to its end.
    stack = frames.stacks[0]
    span = stack.count if stack.count >= _FEWEST_FRAMES else frames.count
    span = count if stack.is_sequential else span
    places = np.linspace(0, span - 1, min(span, count)).round().astype(int)
    spread = [first[at] if at < count else _cutout(frames.read(at)) for at in places.tolist()]
    if trend := _trend(spread):
        way = "rises" if trend > 0 else "falls"
        return f"their sharpness only {way}, as after a program for lucky imaging"
    return (
        "they resemble distant frames more than their neighbours" if _is_shuffled(likeness) else ""
    )


def _cutout(pixels: Array) -> Array:
    """The light around the star, without the sky. Masked pixels have none."""
    step = (
        max(1, min(pixels.shape) // _CUTOUT_PX) | 1
    )  # An odd step meets all of a mosaic's colours.
    coarse = pixels[::step, ::step].astype(np.float32)
    known = np.isfinite(coarse)
    sky = np.median(coarse[known]) if known.any() else 0.0
    light = np.where(known, coarse - sky, 0)
    window = []
    for axis, length in enumerate(pixels.shape):
        size = min(_CUTOUT_PX, length)
        profile = np.convolve(light.sum(axis=1 - axis), np.hanning(size // step // 2 + 3), "same")
        start = min(max(0, step * int(profile.argmax()) - size // 2), length - size)
        window.append(slice(start, start + size))
    return np.nan_to_num(pixels[tuple(window)].astype(np.float64) - sky, posinf=0, neginf=0)


def _trend(cutouts: Sequence[Array]) -> int:
    """1 if a usual measure of sharpness only rises, -1 if it only falls, and otherwise 0."""
    cube = np.array(cutouts)
    flux = cube.sum(axis=(1, 2))
    if not (flux > 0).all():
        return 0
    slopes = sum((np.diff(cube, axis=axis) ** 2).sum(axis=(1, 2)) for axis in (1, 2))
    bends = (np.diff(cube, 2, axis=1)[..., 1:-1] + np.diff(cube, 2, axis=2)[:, 1:-1]) ** 2
    squares = (cube**2).sum(axis=(1, 2)), slopes, bends.sum(axis=(1, 2))
    for sharpness in *np.sqrt(squares), cube.max(axis=(1, 2)):
        plain, per_photon = _rank_correlation(sharpness), _rank_correlation(sharpness / flux)
        is_ranked = max(abs(plain), abs(per_photon)) > _RANKED
        if is_ranked and min(abs(plain), abs(per_photon)) > _RANKED_PER_PHOTON:
            return int(np.sign(plain)) if plain * per_photon > 0 else 0
    return 0


def _rank_correlation(values: Array) -> float:
    """Spearman's, with the place in the list. Equal values share a rank."""
    ranks = (values[:, None] > values).sum(axis=1) - (values[:, None] < values).sum(axis=1)
    return float(np.corrcoef(ranks, np.arange(len(values)))[0, 1]) if ranks.any() else 0.0


def _likeness(cutouts: Sequence[Array]) -> Array | None:
    """[frame, frame]: the correlation of the speckles' spectra, which centring does not change.

    None if too few spatial frequencies stand above the noise.
    """
    spectra = np.abs(np.fft.rfft2(cutouts)).reshape(len(cutouts), -1)
    mean = spectra.mean(axis=0)
    lit = mean > 2 * np.quantile(mean, 0.05)
    if np.count_nonzero(lit) < _FEWEST_FREQUENCIES:
        return None
    shares = spectra[:, lit] / mean[lit]
    shares /= np.maximum(shares.mean(axis=1, keepdims=True), 1e-30)
    shares -= shares.mean(axis=0)
    shares /= np.maximum(np.linalg.norm(shares, axis=1, keepdims=True), 1e-30)
    return shares @ shares.T


def _is_shuffled(likeness: Array) -> bool:
    """Whether most frames have a match beyond chance, and it is not the frame beside them."""
    others = np.where(np.eye(len(likeness), dtype=bool), np.nan, likeness)
    best, beside = np.nanmax(others, axis=1), np.diagonal(likeness, 1)
    chance = 1.48 * np.nanmedian(np.abs(others - np.nanmedian(others)))
    # A frame that comes twice is another fault.
    is_matched = max(_ALIKE, _CHANCE_SCATTERS * chance) < np.median(best) < 0.99
    return bool(is_matched and np.median(beside) < np.median(best) / 3)

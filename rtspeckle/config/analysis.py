"""The sections that steer the numerics."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from rtspeckle.config.section import Section


class Calibration(Section):
    """What is learned about the bench."""

    file: Path | None = None
    """A file written by `rtspeckle calibrate`, from which learning starts."""
    learn: bool = True
    """Whether to learn the pixel scale, the blur and the pupil's shape. The star's place, the
    static phase and the sensor's alignment are always learned."""


class Retrieval(Section):
    """The fit of each frame's wavefront."""

    max_evaluations: int = Field(120, ge=5)
    """The most evaluations of the cost in one try at a frame."""
    settled_sigma: float = Field(0.2, gt=0, le=1)
    """The fit stops once further steps would move the statistic by about this many sigma."""


class Detection(Section):
    """The search for companions."""

    method: Literal["auto", "interferometry"] = "auto"
    """With `auto`, frames are fitted. In seeing with no sensor, speckle interferometry runs too,
    and the answer combines both. `interferometry` tries no fit, which is quicker and less deep."""
    radius_px: int | None = Field(None, ge=4, le=512)
    """How far from the star the maps reach. By default 14 lambda/D, but from 40 to 128 pixels,
    and no further than the frame allows."""
    threshold_snr: float = Field(5.0, ge=3)
    """The S/N from which a peak is listed as a candidate."""
    bootstrap: Literal["one-draw", "three-term", "off"] = "one-draw"
    """How the statistic's bias is estimated. `one-draw` refits each drawn frame once, and
    `three-term` is the paper's estimator, which takes five fits."""
    bootstrap_share: float | None = Field(None, gt=0, le=1)
    """The share of frames that the bootstrap uses. By default it falls as the run grows."""
    injection_share: float | None = Field(None, gt=0, le=1)
    """The share of frames that measures throughput. By default it falls as the run grows."""
    inject: tuple[tuple[float, float, Annotated[float, Field(gt=0, le=0.5)]], ...] = ()
    """Companions to plant in the frames, each as `[dx_px, dy_px, flux_ratio]`."""
    anisoplanatism: bool = True
    """Whether flux ratios and limits allow for a companion's light crossing other air than its
    star's. Switch it off on a bench whose turbulence lies in the pupil."""
    seed: int = Field(0, ge=0)
    """Seeds the bootstrap and the injections, together with each frame's id."""

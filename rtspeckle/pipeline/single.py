"""The fit of single frames, with all that it finds, for study and for methods of one's own."""

import itertools
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError, RtspeckleError, UnusableFrameError
from rtspeckle.frame.contribution import example_of, record_of
from rtspeckle.frame.gate import gate
from rtspeckle.frame.predict import predict
from rtspeckle.frame.prepare import prepare
from rtspeckle.frame.records import Solution
from rtspeckle.frame.score import score
from rtspeckle.frame.solve import solve_run
from rtspeckle.frame.track import Tracker
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.restoring import restored
from rtspeckle.pipeline.arguments import frames_from, setup_from
from rtspeckle.pipeline.epochs import LEARNING_FRAMES
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.resizing import check_sensor_shape
from rtspeckle.pipeline.threads import one_thread


@dataclass(frozen=True)
class FrameFit:
    """One frame's wavefront, model, residual and statistic.

    Arrays are square and [y, x]. The images cover the fitted window, which follows the star. They
    are in electrons, divided by the square of `camera.excess_noise_factor`.
    """

    image: Array
    """The frame without its dark, its flat and the faults of its read-out."""
    model: Array
    """What the fit expects in each pixel, with the background."""
    predicted: Array
    """The same for `predicted_phase_rad`."""
    residual_sigma: Array
    """`image` - `model`, over the photon and read noise. It is 0 where `valid` is False."""
    valid: Array
    """False at pixels that were left out: bad, saturated, beyond the frame or on the rim."""
    origin_px: tuple[int, int]
    """The (x, y) of the window's first pixel in the frame."""
    phase_rad: Array
    """The phase in mid-exposure at the central wavelength, without piston and tilt. It means
    nothing where `aperture` is 0. Without a sensor it may be the twin, -phase(-x, -y), which gives
    the same image through a symmetric pupil."""
    predicted_phase_rad: Array
    """The phase from which the fit began: the sensor's plus the static one, or without a sensor
    the one that a search found."""
    amplitude: Array
    """The field's amplitude: `aperture`, times the scintillation if the frames show any."""
    aperture: Array
    """The pupil's amplitude without the air: near 1 where it is open. It rings a little at the
    edges, since it is filtered to the grid."""
    pupil_x_m: Array
    """The places of the columns and rows of those four arrays, in metres from the centre."""
    statistic: Array
    """The paper's S for a companion at each offset, with the star on the centre pixel, at sky
    angle 0. Its bias is not subtracted, and it lacks the light of `modelled_companions`."""
    variance: Array
    """The variance V that photon and read noise give S. S / V estimates a flux ratio, less the
    part that the fit absorbs."""
    modelled_companions: tuple[tuple[float, float, float], ...]
    """Each companion that is bright enough to be in `model`, as (dx_px, dy_px, flux_ratio)."""
    star_px: tuple[float, float]
    """The (x, y) in the frame at which the wavefront's tilt puts the star."""
    flux_e: float
    """The star's light in electrons, with that which falls beyond the window."""
    goodness: float
    """Chi-square per pixel over the bright core: near 0.9 for a good fit."""
    rejected: str
    """Why a run would not use this fit; empty if it would."""


class FrameFitter:
    """Fits frames one at a time, on a bench that it learns from a recording's first 16 frames.

    A run differs in two ways: it goes on learning, and it takes the motion within an exposure from
    the neighbouring frames. A fitter holds work arrays, so each thread needs its own.

    Args:
        science: Raw frames in ADU to learn from: a cube `[frame, y, x]`, or an iterable of images.
        config: A `Config`, the path of a TOML file, or a dict of its sections.
        wfs: The sensor's frames in ADU, one for each science frame. Needed exactly when the
            configuration has `[wfs]`.
        angles_deg: How far the sky is rotated in each frame, from +x towards +y.
        wfs_reference: The sensor's image of a flat wavefront in ADU, in place of the file
            `wfs.reference`.

    Raises:
        InputError: An argument, key or file is wrong.
        RtspeckleError: The frames cannot be fitted; the message says why.
    """

    def __init__(
        self,
        science: Iterable[Array],
        config: Config | str | os.PathLike[str] | Mapping[str, Any],
        *,
        wfs: Iterable[Array] | None = None,
        angles_deg: Iterable[float] | None = None,
        wfs_reference: Array | None = None,
    ) -> None:
        with one_thread():
            setup = setup_from(config, wfs, angles_deg, wfs_reference)
            frames = frames_from(setup.config, science, wfs, angles_deg)
            if not (first := list(itertools.islice(frames, LEARNING_FRAMES))):
                raise InputError("there are no frames")
            processor = Processor(setup)
            model = processor.learn(first)
        if model.learned is None:
            why = f"the frames cannot be fitted: {model.problem}. {model.advice}"
            raise RtspeckleError(why.strip())
        self._bench = Bench(processor.instrument, model.learned)
        self._tracker = Tracker(self._bench)
        self._work = Workspace(model.learned.sampling, self._bench.instrument.band)

    def fit(self, science: Array, wfs: Array | None = None, *, angle_deg: float = 0.0) -> FrameFit:
        """Fit one frame. The answer does not depend on earlier calls.

        Args:
            science: A raw frame in ADU, [y, x], of the size of those that were learned from.
            wfs: The sensor's image of the same moment in ADU, if the bench has a sensor.
            angle_deg: How far the sky is rotated in this frame, from +x towards +y.

        Returns:
            The fit, also a poor one: check its `rejected`.

        Raises:
            InputError: An argument is wrong.
            RtspeckleError: There is nothing to fit, as with no star or no lock on the wavefront.
        """
        bench, work, config = self._bench, self._work, self._bench.instrument.config
        if (wfs is None) != (config.wfs is None):
            raise InputError("give wfs if the configuration has a [wfs] section, and only then")
        (frame,) = frames_from(config, [science], None if wfs is None else [wfs], [angle_deg])
        if frame.science.shape != (shape := bench.learned.frame_shape):
            raise InputError(f"science has shape {frame.science.shape}, but the bench has {shape}")
        check_sensor_shape([frame], bench.instrument.images.wfs_reference, mishaps=0)
        departures = bench.learned.departures.of_lone_frames()
        (frame,) = filter(None, restored(bench.instrument, departures, [frame]))
        with one_thread():
            try:
                (prepared,) = self._tracker.track([prepare(bench.instrument, frame, shape)])
                ((solution,),) = solve_run(bench, work, [predict(bench, work, prepared)])
            except UnusableFrameError as error:
                raise RtspeckleError(f"the frame cannot be fitted: {error}") from None
            return _described(bench, work, solution)


def _described(bench: Bench, work: Workspace, solution: Solution) -> FrameFit:
    observation, fit, learned = solution.observation, solution.fit, bench.learned
    record = record_of(bench, solution, gate(bench, solution))
    example, maps = example_of(bench, solution), score(bench, work, solution)
    predicted = work.optics.evaluate(observation.prior.wavefront, observation.scene).image
    aperture = bench.star.aperture / np.sum(bench.star.aperture * bench.weights)
    log_amplitude = fit.wavefront.log_amplitude
    spacing_m = bench.spacing_m * bench.resolution_px / bench.instrument.resolution_px
    left, top = observation.origin_px.tolist()
    return FrameFit(
        image=example.image,
        model=example.model,
        predicted=predicted * np.float32(fit.flux) + np.float32(fit.background),
        residual_sigma=example.residual_sigma,
        valid=observation.exposure.valid > 0,
        origin_px=(left, top),
        phase_rad=bench.split_tilt(fit.phase)[1],
        predicted_phase_rad=bench.split_tilt(observation.prior.centre)[1],
        amplitude=aperture * (1 if log_amplitude is None else np.exp(log_amplitude)),
        aperture=aperture,
        pupil_x_m=(np.arange(len(aperture)) - (len(aperture) - 1) / 2) * spacing_m,
        statistic=maps.statistic,
        variance=maps.variance,
        modelled_companions=tuple((c.dx_px, c.dy_px, c.flux_ratio) for c in learned.companions),
        star_px=(record.star_x_px, record.star_y_px),
        flux_e=record.flux_e,
        goodness=record.goodness,
        rejected=record.reason,
    )

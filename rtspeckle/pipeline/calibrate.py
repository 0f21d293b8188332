"""Learning a bench from a whole recording, and trying the answer on frames that were held out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError, RtspeckleError, UnusableFrameError
from rtspeckle.frame.gate import POOR_FIT, gate
from rtspeckle.frame.predict import predict
from rtspeckle.frame.prepare import prepare
from rtspeckle.frame.records import Solution
from rtspeckle.frame.solve import solve_run
from rtspeckle.frame.track import Tracker
from rtspeckle.frame.workspace import Workspace
from rtspeckle.frames import Array, Frame
from rtspeckle.instrument.bench import Bench
from rtspeckle.instrument.departures import Departures
from rtspeckle.instrument.learned import Alignment, Learned
from rtspeckle.instrument.restoring import restored
from rtspeckle.instrument.stated import Instrument
from rtspeckle.instrument.stored import MeasuredDetector, StoredCalibration
from rtspeckle.learning.advice import advise_on_poor_fit, advise_on_reason, remark_on
from rtspeckle.learning.photon_transfer import PhotonTransfer, photon_transfer
from rtspeckle.learning.start import learn
from rtspeckle.pipeline.setup import Setup, load_setup, stated_values
from rtspeckle.sources.images import cropped_like_frames, feed_for_calibration
from rtspeckle.sources.recording import RecordingSource
from rtspeckle.sources.sequence import FrameSequence

HELD_OUT_FRAMES = 8
MIN_FRAMES = 4


@dataclass(frozen=True)
class Trial:
    """How one model fits the held-out frames that show a star."""

    frames: int
    passed: int
    """Those that a run would use."""
    goodness: float
    """The median chi-square a pixel."""
    reason: str
    """The commonest for which frames failed."""


@dataclass(frozen=True)
class Findings:
    """A calibration, and the evidence for it."""

    stored: StoredCalibration
    learned: Learned
    frames: int
    """How many were offered for learning."""
    static_rms_rad: float
    before: Trial
    after: Trial
    warnings: list[str]


def measure_detector(
    config: Config, darks: Sequence[Path], flats: Sequence[Path]
) -> PhotonTransfer:
    """From recordings that are laid out and flipped like the science frames."""

    def frames(paths: Sequence[Path]) -> Iterator[Array]:
        with FrameSequence(feed_for_calibration(tuple(paths), config)) as sequence:
            yield from map(sequence.read, range(sequence.count))

    camera = config.camera
    return photon_transfer(
        frames(darks), frames(flats), camera.excess_noise_factor, camera.saturation_adu
    )


def worth_keeping(transfer: PhotonTransfer) -> MeasuredDetector:
    """The flat is left out where its noise exceeds the pixels' true differences."""
    scatter = transfer.flat[transfer.bad_pixels == 0].var()
    flat = transfer.flat if scatter > 2 * transfer.flat_noise**2 else None
    return MeasuredDetector(
        transfer.gain_e_per_adu, transfer.read_noise_e, transfer.dark, transfer.bad_pixels, flat
    )


def calibrate(config: Config, frames: int, detector: MeasuredDetector | None = None) -> Findings:
    """Learn afresh from this many frames of the configured recording.

    Raises RtspeckleError, with advice, when the frames do not fit.
    """
    config = config.model_copy(
        update={"calibration": config.calibration.model_copy(update={"file": None})}
    )
    with RecordingSource(config) as source:
        taught, held_out = _choose_frames(source, frames)
    setup = load_setup(config)
    stated = setup.instrument()
    empty = np.zeros((0, 0), np.float32)
    blank = StoredCalibration(
        stated_values(config), stated.stated_optics, Alignment(), empty, 0.0, 0.0, detector
    )
    instrument = Setup(config, setup.images, _cropped(blank, config)).instrument()
    with threadpool_limits(1):
        model = learn(instrument, taught, fitted_frames=len(taught))
        if (learned := model.learned) is None:
            raise RtspeckleError(f"No calibration was written. {model.advice}")
        bench = Bench(instrument, learned)
        departures = learned.departures.of_lone_frames()
        after = _try(bench, list(filter(None, restored(instrument, departures, held_out))))
        if 2 * after.passed <= after.frames:
            raise RtspeckleError(_why_not(learned, after))
        before = _try(Bench(stated, _as_stated(stated, learned)), held_out)
    stored = replace(
        blank,
        optics=learned.optics,
        alignment=learned.alignment,
        static_phase_rad=learned.static_phase_rad,
        spacing_m=bench.spacing_m,
        goodness=learned.conditions.goodness,
        departures=departures,
    )
    static = bench.split_tilt(learned.static_phase_rad)[1]
    static_rms_rad = float(np.sqrt(np.sum(bench.weights * static**2)))
    # The sensor's orientation is a finding here, and no cause for a remark.
    orientation = replace(learned.alignment, turn_deg=0.0, mirrored=False)
    warnings = source.warnings + remark_on(instrument, replace(learned, alignment=orientation))
    return Findings(stored, learned, len(taught), static_rms_rad, before, after, warnings)


def split_frames(length: int, wanted: int) -> tuple[list[int], list[int]]:
    """The ids to learn from and those to hold out, both spread evenly over the recording."""
    held_count = min(HELD_OUT_FRAMES, max(length // 3, length - wanted))
    count = min(length, wanted + held_count)
    ids = [(2 * place + 1) * length // (2 * count) for place in range(count)]
    held_out = [ids[(2 * place + 1) * count // (2 * held_count)] for place in range(held_count)]
    return [frame_id for frame_id in ids if frame_id not in held_out], held_out


def sensor_orientation(config: Config, alignment: Alignment) -> tuple[float, bool]:
    """The true `wfs.rotation_deg` and `wfs.mirror`."""
    assert config.wfs is not None
    turn_deg = -alignment.turn_deg if config.wfs.mirror else alignment.turn_deg
    rotation_deg = (config.wfs.rotation_deg + turn_deg + 180) % 360 - 180
    return rotation_deg, config.wfs.mirror != alignment.mirrored


def _choose_frames(source: RecordingSource, wanted: int) -> tuple[list[Frame], list[Frame]]:
    length = source.length or 0
    if length < MIN_FRAMES:
        raise InputError(f"a calibration needs at least {MIN_FRAMES} frames, not {length}")
    taught, held_out = (
        [next(filter(None, source.frames(frame_id))) for frame_id in ids]
        for ids in split_frames(length, wanted)
    )
    return taught, held_out


def _cropped(stored: StoredCalibration, config: Config) -> StoredCalibration:
    """The file keeps the whole detector, since another night's crop may lie elsewhere."""
    if stored.detector is None:
        return stored
    with FrameSequence(config.source.science) as science:
        if stored.detector.dark.shape != science.shape:
            raise InputError(
                "the darks and flats have {} x {} pixels, but the frames have {} x {}".format(
                    *stored.detector.dark.shape, *science.shape
                )
            )
    return stored.with_images(lambda image: cropped_like_frames(image, config.source, "a dark"))


def _as_stated(instrument: Instrument, learned: Learned) -> Learned:
    """The configuration's bench, with only the star and its companions as they were learned."""
    return replace(
        learned,
        optics=instrument.stated_optics,
        alignment=Alignment(),
        departures=Departures(),
        static_phase_rad=np.zeros_like(learned.static_phase_rad),
    )


def _try(bench: Bench, frames: list[Frame]) -> Trial:
    solutions, unusable, tracker = list[Solution](), [], Tracker(bench)
    work = Workspace(bench.learned.sampling, bench.instrument.band)
    for frame in frames:
        try:
            prepared = prepare(bench.instrument, frame, bench.learned.frame_shape)
            observations = [predict(bench, work, each) for each in tracker.track([prepared])]
            solutions += next(solve_run(bench, work, observations))
        except UnusableFrameError as error:
            unusable.append(str(error))
    failures = [reason for solution in solutions if (reason := gate(bench, solution))]
    reasons = failures or unusable
    return Trial(
        len(solutions),
        len(solutions) - len(failures),
        float(np.median([solution.goodness for solution in solutions] or [np.nan])),
        max(reasons, key=reasons.count, default=""),
    )


def _why_not(learned: Learned, trial: Trial) -> str:
    advice = advise_on_reason(trial.reason)
    if trial.reason == POOR_FIT:
        advice = advise_on_poor_fit(trial.goodness, learned.findings)
    return f"No calibration was written, as only {trial.passed} held-out frames fit. {advice}"

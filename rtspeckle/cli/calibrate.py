"""`rtspeckle calibrate`."""

import math
import os
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtspeckle.cli import options
from rtspeckle.cli.inspection import RawDtype, RawShape
from rtspeckle.errors import InputError
from rtspeckle.text import printable

if TYPE_CHECKING:
    from rtspeckle.config.schema import Config
    from rtspeckle.instrument.stored import MeasuredDetector
    from rtspeckle.learning.photon_transfer import PhotonTransfer
    from rtspeckle.pipeline.calibrate import Findings

Row = tuple[str, str, str]


def calibrate(
    science: Annotated[
        list[Path], typer.Argument(help="Frames of a bright star: files, a folder or a pattern.")
    ],
    config: Annotated[Path, typer.Option(metavar="FILE", help="The instrument's configuration.")],
    wfs: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="The sensor's frames, likewise. Repeatable."),
    ] = None,
    darks: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="Two or more frames without light. Repeatable."),
    ] = None,
    flats: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="Two or more evenly lit frames. Repeatable."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path(
        "calibration.fits"
    ),
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier calibration in --out.")
    ] = False,
    frames: Annotated[
        int, typer.Option(metavar="N", min=2, max=1000, help="Learn from this many frames.")
    ] = 16,
    settings: options.Settings = None,
    angles: Annotated[
        Path | None, typer.Option(metavar="FILE", help="How far the sky is rotated in each frame.")
    ] = None,
    frame_range: Annotated[
        str | None,
        typer.Option("--range", metavar="FIRST:END", help="Only frames FIRST to END - 1, from 0."),
    ] = None,
    crop: Annotated[
        int | None, typer.Option(metavar="PIXELS", help="Keep a square around the star.")
    ] = None,
    raw_shape: RawShape = None,
    raw_dtype: RawDtype = None,
) -> None:
    """Measure the bench, and keep it for later runs.

    It finds the optics' true values and the sensor's rotation and mirror from a recording, and the
    camera's gain and noise from darks and flats. Runs load the file as calibration.file.

    Example:
        rtspeckle calibrate night/science.fits --wfs night/wfs.fits --config night/instrument.toml
    """
    if bool(darks) != bool(flats):
        raise InputError("give both --darks and --flats; a dark alone belongs in camera.dark")
    loaded = options.load(config, [*(settings or ()), "source.pace=false"])
    _check_out(out, overwrite)
    from rtspeckle.pipeline import calibrate as steps
    from rtspeckle.results.files import replacing
    from rtspeckle.sources.recording import replay_config

    loaded = replay_config(
        loaded, science, wfs or (), angles, frame_range, crop, False, raw_shape, raw_dtype
    )
    detector = None
    if darks and flats:
        transfer = steps.measure_detector(loaded, darks, flats)
        detector = steps.worth_keeping(transfer)
        # At once, so that the user has these figures even if no frame fits.
        title = f"Camera, from {transfer.darks} darks and {transfer.flats} flats"
        _print_table((title, "stated", "found"), _detector_rows(loaded, transfer, detector))
    findings = steps.calibrate(loaded, frames, detector)
    _check_out(out, overwrite)
    with replacing(out) as file:
        findings.stored.write(file)
    title = f"Bench, from {findings.frames} frames"
    _print_table((title, "stated", "found"), _bench_rows(loaded, findings))
    _print_table(("Frames that were held out", "before", "after"), _trial_rows(findings))
    for warning in findings.warnings:
        print(f"Warning: {printable(warning)}")
    setting = shlex.quote(f"calibration.file={out}")
    print(printable(f"Wrote {out}. Use it with --set {setting}, or as file in [calibration]."))


def _check_out(out: Path, overwrite: bool) -> None:
    from rtspeckle.instrument.stored import StoredCalibration

    if out.is_dir():
        raise InputError(f"{out} is a folder; --out takes a file, such as calibration.fits")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists; give another --out, or replace it with --overwrite")
    if out.exists():
        try:
            StoredCalibration.read(out)
        except InputError as error:
            raise InputError(f"--overwrite replaces only a calibration: {error}") from None
    out.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(out.parent, os.W_OK):
        raise InputError(f"cannot write in {out.parent}; give another --out")


def _print_table(head: Row, rows: Iterable[Row]) -> None:
    for name, left, right in (head, *((f"  {name}", *cells) for name, *cells in rows)):
        print(f"{name:40}{left:>10}  {right}".rstrip())
    print(flush=True)


def _detector_rows(
    config: "Config", found: "PhotonTransfer", kept: "MeasuredDetector"
) -> Iterator[Row]:
    camera = config.camera
    gain = f"{found.gain_e_per_adu:.4g} +- {found.gain_error:.2g}"
    yield "camera.gain_e_per_adu", f"{camera.gain_e_per_adu:g}", gain
    yield "camera.read_noise_e", f"{camera.read_noise_e:g}", f"{found.read_noise_e:.3g}"
    yield "camera.offset_adu", f"{camera.offset_adu:g}", f"{found.offset_adu:.2f}"
    yield "bad pixels", "", f"{int(found.bad_pixels.sum())}"
    use = "kept" if kept.flat is not None else "left out, as the pixels differ by less than that"
    yield "flat", "", f"{found.flat_noise:.2%} noise; {use}"
    for name in kept.images():
        if getattr(camera, name) is not None:
            yield f"camera.{name}", "a file", "runs use that file while the key is set"


def _bench_rows(config: "Config", findings: "Findings") -> Iterator[Row]:
    from rtspeckle.pipeline.calibrate import sensor_orientation

    optics, alignment = findings.learned.optics, findings.learned.alignment
    camera, telescope = config.camera, config.telescope
    yield "camera.pixel_scale_mas", f"{camera.pixel_scale_mas:g}", f"{optics.pixel_scale_mas:.5g}"
    blur_px = math.sqrt(max(optics.blur_variance_px2, 0))
    yield "camera.blur_px", f"{camera.blur_px:g}", f"{blur_px:.2f}"
    keys = ["obscuration", *["spider_width_m", "spider_angle_deg"] * bool(telescope.spiders)]
    for key in keys if telescope.pupil is None else ():
        yield f"telescope.{key}", f"{getattr(telescope, key):g}", f"{getattr(optics, key):.3f}"
    unevenness = math.expm1(2 * max(map(abs, optics.illumination)))
    yield "uneven illumination, largest term", "0%", f"{unevenness:.1%}"
    yield "static phase, rad rms", "0", f"{findings.static_rms_rad:.2f}"
    if (wfs := config.wfs) is not None:
        rotation_deg, mirror = sensor_orientation(config, alignment)
        yield "wfs.rotation_deg", f"{wfs.rotation_deg:g}", f"{rotation_deg:.1f}"
        yield "wfs.mirror", str(wfs.mirror).lower(), str(mirror).lower()
        yield "factor on the sensor's phase", "1", f"{alignment.gain:.3f}"
        yield "factor on the sensor's pupil", "1", f"{alignment.magnification:.3f}"
        offset = f"{alignment.offset_x_m:+.3f}, {alignment.offset_y_m:+.3f}"
        yield "offset of the sensor's pupil, m", "0, 0", offset
    for known in findings.learned.companions:
        place = f"{known.flux_ratio:.2g} at ({known.dx_px:+.1f}, {known.dy_px:+.1f}) px"
        yield "companion (not kept in the file)", "", place


def _trial_rows(findings: "Findings") -> Iterator[Row]:
    before, after = findings.before, findings.after
    yield "chi-square a pixel (near 1 is good)", f"{before.goodness:.2f}", f"{after.goodness:.2f}"
    yield (
        "frames that fit",
        f"{before.passed} of {before.frames}",
        f"{after.passed} of {after.frames}",
    )

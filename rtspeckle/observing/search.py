"""A run's stored sums, searched again under settings that change no fit."""

import contextlib
import math
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from scipy import ndimage

from rtspeckle.config.load import config_from_dict
from rtspeckle.config.schema import Config
from rtspeckle.config.sky import Sky
from rtspeckle.detection.grid import value_at
from rtspeckle.detection.result import Result
from rtspeckle.errors import InputError
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import result_of
from rtspeckle.pipeline.setup import Setup
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import (
    config_changes,
    config_tree,
    read_checkpoint,
    write_checkpoint,
)
from rtspeckle.results.contrast_csv import with_reach_warning
from rtspeckle.results.export import Export
from rtspeckle.results.files import write_json, writing
from rtspeckle.results.folder import RunFolder, read_run, write_config, write_result
from rtspeckle.results.orientation import listed_at
from rtspeckle.results.report import write_report
from rtspeckle.results.summary import make_summary
from rtspeckle.stream.accumulator.gauges import findings
from rtspeckle.stream.stored_status import read_status, write_status

SEARCH_KEYS = {
    "sky": (
        *("target", "north_angle_deg", "north_error_deg", "mirror"),
        *("scale_mas", "scale_error_mas", "ra_deg", "dec_deg", "north_assumed"),
    ),
    "detection": ("threshold_snr", "anisoplanatism"),
    "run": ("limit_separation_mas",),
}
"""The settings that may change once the frames are fitted."""
MOST_SCALE_FACTOR = 2.0
"""A run measures a scale that is wrong by up to this, so one that is further off is a slip."""
_FROM_RESULT = ("target", "north_stated", "limit", "searched_mas", "candidates", "notices", "doubt")


def with_settings(config: Config, settings: Sequence[str]) -> Config:
    """With each `section.key=value`. A new `camera.pixel_scale_mas` stands for `sky.scale_mas`."""
    renamed = []
    for setting in settings:
        key, equals, value = setting.partition("=")
        is_scale = key.strip() == "camera.pixel_scale_mas"
        renamed.append(f"sky.scale_mas{equals}{value}" if is_scale else setting)
    changed = config_from_dict(config.model_dump(exclude_none=True), overrides=renamed)
    if needs := changes_of_fit(config, changed):
        raise InputError(
            f"{needs[0].split()[0]} bears on each frame's fit or sky angle, so the stored sums "
            "cannot take it; replay the recording"
        )
    stated_mas, scale_mas = config.camera.pixel_scale_mas, changed.sky.scale_mas
    if scale_mas and abs(math.log(scale_mas / stated_mas)) > math.log(MOST_SCALE_FACTOR):
        raise InputError(
            f"a scale of {scale_mas:g} mas is far from the run's {stated_mas:g}; give it in "
            "milliarcseconds a pixel"
        )
    return changed


def changes_of_fit(before: Config, after: Config) -> list[str]:
    """A phrase on each setting that differs and that the sums depend on."""
    free = {f"{section}.{key}" for section, keys in SEARCH_KEYS.items() for key in keys}
    if before.sky.latitude_deg is not None:
        free -= {"sky.mirror", "sky.ra_deg", "sky.dec_deg"}
    if before.sky.parallactic_key:
        free -= {"sky.mirror"}
    changes = config_changes(config_tree(before), after)
    return [phrase for phrase in changes if phrase.split()[0] not in free]


def search_run(
    folder: Path, config: Config, out: Path | None = None, overwrite: bool = False
) -> None:
    """Write the run's results anew under `config`, in its own folder or in a copy of it.

    The checkpoint is written last, so its settings are never ahead of the results.
    """
    run = read_run(folder)
    if layout.is_claimed(folder):
        raise InputError(f"{folder} is still running; stop it before searching it again")
    if not (folder / layout.CHECKPOINT).exists():
        raise InputError(f"{folder} holds no sums, as it has no {layout.CHECKPOINT}")
    checkpoint = read_checkpoint(folder)
    has_ended = run.summary.get("state") in ("finished", "stopped", "failed")
    if not has_ended or checkpoint.ledger["used"] != run.summary["frames"]["used"]:
        raise InputError(f"{folder} was cut off before its end; finish it with --resume")
    setup = replace(Setup.from_plain(checkpoint.setup), config=config)
    result = result_of(Accumulation.from_plain(setup, checkpoint.accumulation))
    # The recording, which told these two, may be gone.
    result = replace(result, observed_s=run.result.observed_s if run.result else ())
    if run.simulated:
        result = replace(result, run=Export({}, simulated=True))
    summary = make_summary(config, None, result, _warnings(run, result), "finished", 0, 0)
    summary = run.summary | {key: summary[key] for key in (*_FROM_RESULT, "warnings", "updated")}
    with _claimed(folder, out, overwrite) as place:
        write_config(place, config)
        write_result(place, result, config)
        write_json(place / layout.SUMMARY, summary, durable=True)
        if (place / layout.STATUS).exists():
            shown = {"findings": findings(result, config), "warnings": tuple(summary["warnings"])}
            write_status(place, replace(read_status(place), target=config.sky.target, **shown))  # type: ignore[arg-type]
        write_report(place)
        write_checkpoint(
            place, replace(checkpoint, config=config_tree(config), setup=setup.to_plain())
        )


def _warnings(run: RunFolder, result: Result) -> list[str]:
    """Those of the new result, and those of the run that did not come from its old one."""
    old = with_reach_warning(list(run.result.warnings), run.result) if run.result else []
    own = [text for text in run.summary["warnings"] if text not in (*old, *result.warnings)]
    return [*result.warnings, *own]


@contextlib.contextmanager
def _claimed(folder: Path, out: Path | None, overwrite: bool) -> Iterator[Path]:
    if out is None or out.resolve() == folder.resolve():
        with layout.claim(folder, resume=True):
            yield folder
        return
    if folder.resolve().is_relative_to(out.resolve()):
        raise InputError(f"--out {out} holds the run {folder}; give a new folder")
    with layout.claim(out, overwrite=overwrite):
        for name in (*layout.ACCUMULATION_FILES, layout.STATUS, layout.LOG):
            if (folder / name).is_file():
                with writing(out / name):
                    shutil.copyfile(folder / name, out / name)
        yield out


@dataclass(frozen=True)
class Reading:
    """What a result shows at one place."""

    snr: float
    flux_ratio: float
    flux_ratio_error: float
    """1 sigma."""
    limit: float
    """The flux ratio that gives S/N 5 there."""
    candidate: int | None = None
    """The number, from 1, of the candidate that lies there. The values are then its own."""


def offset_px(separation_mas: float, angle_deg: float, result: Result, sky: Sky) -> complex:
    """The x + iy on the maps of a separation and a position angle."""
    angle = math.radians(sky.north_angle_deg + (-angle_deg if sky.mirror else angle_deg))
    wider, separation_px = math.sqrt(result.pixel_aspect), separation_mas / result.pixel_scale_mas
    return separation_px * complex(math.cos(angle) / wider, math.sin(angle) * wider)


def read_place(result: Result, sky: Sky, separation_mas: float, angle_deg: float) -> Reading:
    """The flux at a place that was chosen beforehand, which noise may make negative."""
    if result.doubt:
        raise InputError(f"the result cannot be trusted: {result.doubt}")
    place = offset_px(separation_mas, angle_deg, result, sky)
    radius_px, limit = len(result.snr) // 2, math.inf
    if max(abs(place.real), abs(place.imag)) <= radius_px:
        limit = float(value_at(result.limit.clip(None, 1e6), place.real, place.imag))
    if found := listed_at(result, place):
        number = result.candidates.index(found) + 1
        return Reading(found.snr, found.flux_ratio, found.flux_ratio_error, limit, number)
    if not limit < 1:
        reach = " to ".join(f"{mas / 1000:.2f}" for mas in result.searched_mas)
        raise InputError(
            f"the run has no limit at {separation_mas / 1000:g} arcsec and {angle_deg:g} degrees"
            + (f"; it searched from {reach} arcsec" if reach else "")
        )
    at = [[place.imag + radius_px], [place.real + radius_px]]
    snr, flux_ratio = (
        float(ndimage.map_coordinates(each, at, order=3, mode="nearest")[0])
        for each in (result.snr, result.flux_ratio)
    )
    return Reading(snr, flux_ratio, limit / 5, limit)

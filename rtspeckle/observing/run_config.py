"""The configuration of one of a night's runs, with its dark, its flat and the shared bench."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from rtspeckle.config.load import config_from_dict
from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.instrument.bench import Bench, Start
from rtspeckle.instrument.stored import StoredCalibration
from rtspeckle.observing import names
from rtspeckle.observing.grouping import Group
from rtspeckle.observing.inventory import File
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.setup import Setup, stated_values
from rtspeckle.results.checkpoint import read_checkpoint
from rtspeckle.results.files import replacing, writing
from rtspeckle.results.folder import RunFolder
from rtspeckle.sources.images import read_calibration
from rtspeckle.sources.recording import replay_config
from rtspeckle.sources.sequence import digest
from rtspeckle.sources.subjects import is_same_name

SHARED = "shared"
"""The folder of the masters and the benches."""
TEACHING_SHARE, TEACHING_GOODNESS = 0.8, 1.3
"""A run passes its bench on if it fitted this share of its frames, and this well."""
_NORMALISED = 10.0
"""A flat whose median is lower has had its offset taken off."""


def check_for_night(config: Config) -> None:
    """Refuse the settings that can hold for one recording only."""
    source = config.source
    stated = {
        "source.angles": source.angles,
        "source.science.times": source.science.times,
        "source.wfs.times": source.wfs and source.wfs.times,
    }
    for key in (key for key, value in stated.items() if value):
        raise InputError(
            f"{key} holds for one recording, and not for a night; put the times and angles of "
            "NAME.fits in NAME.times.txt"
        )
    if config.run.stop_after_s:
        raise InputError("run.stop_after_s would make a night's table depend on the computer")


def config_of(group: Group, config: Config, side: str | None) -> Config:
    """A replay of the group's files, in its band and under its star's name and place."""
    tables, first = config.model_dump(exclude_none=True), group.first
    camera, sky = tables["camera"], tables["sky"]
    if group.band.wavelength_nm and group.band.wavelength_nm != camera["wavelength_nm"]:
        camera.pop("spectrum", None)
        tables["calibration"].pop("file", None)
    if group.band.wavelength_nm:
        camera["wavelength_nm"] = group.band.wavelength_nm
        camera["bandwidth_nm"] = group.band.bandwidth_nm
    if not is_same_name(sky["target"], first.target):
        sky |= {"ra_deg": None, "dec_deg": None}
    if place := group.place:
        sky["ra_deg"], sky["dec_deg"] = place
    if config.sky.latitude_deg is not None and sky["ra_deg"] is None:
        raise InputError("its sky angles need its place; give ra and dec in the night's table")
    sky["target"] = first.target
    if any({"target", "filter"} & file.stated.keys() for file in group.files):
        sky["trust_headers"] = False
    tables["run"]["record"] = False
    tables["source"]["science"]["pier_side"] = side
    tables["source"].get("wfs", {})["files"] = ()
    if first.kind == names.DRIFT:
        tables["wfs"] = tables["source"]["crop_px"] = tables["source"]["range"] = None
    sensor = [file.path for file in group.sensor] if tables.get("wfs") else []
    return replay_config(config_from_dict(tables), [file.path for file in group.files], sensor)


def with_masters(config: Config, group: Group, out: Path) -> tuple[Config, list[str]]:
    """With the group's dark and flat; and sentences on what could not be used."""
    camera: dict[str, Any] = {}
    remarks = []
    for key, make in (("dark", _master_dark), ("flat", _master_flat)):
        try:
            camera[key] = make(group, config, out) or getattr(config.camera, key)
        except InputError as error:
            remarks.append(f"The {key}s are not used: {error}.")
    return config.model_copy(update={"camera": config.camera.model_copy(update=camera)}), remarks


def _master_dark(group: Group, config: Config, out: Path) -> Path | None:
    if not group.darks:
        return None
    path = _master_path(out, "dark", group.darks, config)
    if not path.exists():
        _save(path, _mean(group.darks, config, is_dark=True))
    return path


def _master_flat(group: Group, config: Config, out: Path) -> Path | None:
    """A flat that is noisier than the pixels' true differences would do harm."""
    if not group.flats:
        return None
    path = _master_path(out, "flat", [*group.flats, *group.flat_darks], config)
    if path.exists():
        return path
    flat, camera = _mean(group.flats, config), config.camera
    if np.nanmedian(flat) > _NORMALISED:
        if group.flat_darks:
            flat -= _mean(group.flat_darks, config, is_dark=True)
        else:
            flat -= _as_stored(camera.dark, config, True) if camera.dark else camera.offset_adu
        level, frames = float(np.nanmedian(flat)), sum(file.frames for file in group.flats)
        electrons = level * camera.gain_e_per_adu * frames / camera.excess_noise_factor**2
        if not electrons > 0:
            raise InputError(f"{group.flats[0].name} holds no light")
        # One frame may be a master of many, so its own scatter bounds its noise.
        if frames > 1 and np.nanvar(flat / level) < 2 / electrons:
            raise InputError(
                f"their noise, {electrons**-0.5:.2%}, is above the pixels' true differences"
            )
    _save(path, flat)
    return path


def _master_path(out: Path, kind: str, files: list[File], config: Config) -> Path:
    """Its name changes with all that its content depends on."""
    keys = {"offset_adu", "dark", "gain_e_per_adu", "excess_noise_factor"}
    settings = config.camera.model_dump_json(include=keys)
    settings += config.source.science.model_dump_json(exclude={"files", "pier_side"})
    return out / SHARED / f"{kind}-{_short(digest([f.path for f in files]) + settings)}.npy"


def _mean(files: list[File], config: Config, is_dark: bool = False) -> Array:
    total = sum(file.frames * _as_stored(file.path, config, is_dark) for file in files)
    return np.asarray(total) / sum(file.frames for file in files)


def _as_stored(path: Path, config: Config, is_dark: bool) -> Array:
    """With its pixels as the science files store theirs, since a run flips and crops a master."""
    science = config.source.science.model_copy(update={"flip_x": False, "flip_y": False})
    changes = {
        "source": config.source.model_copy(update={"science": science, "crop_px": None}),
        "camera": config.camera.model_copy(update={"dark": path if is_dark else None}),
    }
    return read_calibration(path, config.model_copy(update=changes)).astype(float)


def _save(path: Path, image: Array) -> None:
    with writing(path.parent):
        path.parent.mkdir(exist_ok=True)
    with replacing(path) as file:
        np.save(file, image.astype(np.float32))


def _short(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def bench_path(config: Config, out: Path) -> Path:
    """Where the night keeps what was learned of this instrument in this band."""
    stated = json.dumps(stated_values(config)) + config.telescope.model_dump_json()
    return out / SHARED / f"bench-{config.camera.wavelength_nm:.0f}nm-{_short(stated)}.fits"


def with_bench(config: Config, path: Path | None) -> Config:
    calibration = config.calibration.model_copy(update={"file": path})
    return config.model_copy(update={"calibration": calibration})


def keep_bench(run: RunFolder, path: Path) -> None:
    """Write the run's bench as a calibration file, if it learned one well and from a plain star."""
    result = run.result
    if result is None or result.doubt or result.notices:
        return
    checkpoint = read_checkpoint(run.path)
    setup = Setup.from_plain(checkpoint.setup)
    state = Accumulation.from_plain(setup, checkpoint.accumulation).state
    learned = state.learned
    if learned is None or state.sums.frames < TEACHING_SHARE * state.added:
        return
    is_rough = learned.is_faint_lock or learned.findings
    bench = Bench(setup.instrument(), learned)
    # Behind adaptive optics the static phase changes from star to star, and imitates companions.
    if (
        is_rough
        or learned.conditions.goodness > TEACHING_GOODNESS
        or bench.start is Start.STEADY_CORE
    ):
        return
    stored = StoredCalibration(
        stated_values(setup.config),
        learned.optics,
        learned.alignment,
        learned.static_phase_rad,
        bench.spacing_m,
        learned.conditions.goodness,
    )
    with writing(path.parent):
        path.parent.mkdir(exist_ok=True)
    with replacing(path) as file:
        stored.write(file)

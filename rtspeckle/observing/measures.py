"""measures.ecsv: a row for every companion in every run, and one for a star that has none."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Result, delta_mag
from rtspeckle.errors import InputError
from rtspeckle.instrument.stated import MAS_PER_RAD
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.setup import Setup
from rtspeckle.pipeline.state import State
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import read_checkpoint
from rtspeckle.results.files import FORMAT_VERSION, check_version, write_text
from rtspeckle.results.folder import RunFolder, read_run
from rtspeckle.results.origins import Origin, origins_of
from rtspeckle.results.tables import CANDIDATE_COLUMNS, epoch_year, filter_name, table_text
from rtspeckle.sources.files import natural_key
from rtspeckle.sources.subjects import name_key

MEASURES = "measures.ecsv"
LIMIT_ARCSEC = (0.1, 0.2, 0.5, 1.0, 2.0)
LOST_SHARE = 0.2
"""From this share of rejected frames, a run is flagged."""
SATURATED_SHARE = 0.1
SEEING_WIDTH = 0.98
"""The full width of a long exposure, in lambda / r0."""
FLAGS = {
    "no-result": "No frame could be used, or the run failed.",
    "doubt": "The result cannot be trusted, so it gives no companion and no limit.",
    "notice": "The report tells of light that no row stands for, such as a resolved star.",
    "frames-lost": "A fifth of the frames or more were rejected, as under cloud.",
    "cut-file": "A file was cut off. Its whole frames are used.",
    "bad-file": "A file of this star could not be used.",
    "saturated": "A tenth of the frames or more have saturated pixels.",
    "calibrator": "The pair is taken as known, so this is no independent measure.",
    "no-north": "North is not known: the position angle counts from the detector's +y axis.",
    "mirror-assumed": "Nothing shows whether the image is mirrored, so the angle may be wrong.",
    "uncalibrated": "The errors leave out that of the pixel scale, or that of north.",
    "nominal-band": "The band is only the usual one for its name. A learned scale rests on it.",
    "no-date": "The frames have no date.",
    "ghost": "The candidate belongs to the instrument, not to the sky.",
    "side-adopted": "This run could not tell the side of the star, and takes that of another.",
    "simulated": "The frames are simulated.",
}
OF_NIGHT = ("calibrator", "mirror-assumed", "nominal-band", "cut-file", "bad-file")
"""The flags that a run folder alone does not show."""
COLUMNS = CANDIDATE_COLUMNS | {
    "component": (str, "", "B, C, ...: the same in all rows of one companion"),
    "ra": (float, "deg", "The star's ICRS right ascension, as its header or the table gives it"),
    "dec": (float, "deg", "Its declination"),
    "frames": (int, "", "Frames used"),
    "seeing": (float, "arcsec", "Full width in this band, from the frames; rough without a sensor"),
    **{
        f"limit_mag_{arcsec:g}": (float, "mag", f"5 sigma limit at {arcsec:g} arcsec")
        for arcsec in LIMIT_ARCSEC
    },
    "flags": (str, "", "Separated by commas; `flags` in the metadata explains them"),
    "run": (str, "", "The run folder, from this table's folder"),
}


@dataclass(frozen=True, eq=False)
class Observation:
    """One star in one filter at one epoch."""

    target: str
    filter: str
    wavelength_nm: float
    epoch: float
    place: tuple[float, float] | None
    flags: tuple[str, ...]
    folder: Path | None
    config: Config | None = None
    result: Result | None = None
    """None unless it can be trusted."""
    frames: int = 0
    seeing_arcsec: float = math.nan
    sky_turn: complex | None = None
    """exp(i sky angle), if that hardly changed during the run."""
    fault: str = ""
    """Why there is no result that can be trusted."""

    def order(self) -> tuple[Any, ...]:
        """By star, then by time, then by band."""
        epoch = self.epoch if math.isfinite(self.epoch) else math.inf
        return natural_key(name_key(self.target)), epoch, self.wavelength_nm

    def limit_mag(self, arcsec: float) -> float:
        """NaN where nothing was searched."""
        if self.result is None:
            return math.nan
        curve = self.result.contrast
        mag = np.interp(1000 * arcsec, curve.separation_mas, delta_mag(curve.limit), np.nan, np.nan)
        return float(mag) if mag >= 0 else math.nan


def observation_of(run: RunFolder, flags: Iterable[str] = ()) -> Observation:
    """`flags` are those that only the night knows."""
    config, result, summary = run.config, run.result, run.summary
    if result is None:
        raise InputError(f"{run.path} holds no result: its run has used too few frames")
    sky, frames, state = config.sky, summary["frames"], _state_of(run)
    raised = {
        "doubt": result.doubt,
        "notice": result.notices,
        "frames-lost": frames["rejected"] >= LOST_SHARE * frames["received"],
        "saturated": (summary.get("saturated_share") or 0) >= SATURATED_SHARE,
        "no-north": not sky.north_stated,
        "uncalibrated": sky.scale_error_mas is None or sky.north_error_deg is None,
        "no-date": not result.observed_s,
        "simulated": run.simulated,
    }
    return Observation(
        sky.target or run.path.resolve().name,
        filter_name(config),
        config.camera.wavelength_nm,
        epoch_year(result),
        None if sky.ra_deg is None or sky.dec_deg is None else (sky.ra_deg, sky.dec_deg),
        (*flags, *(flag for flag, is_raised in raised.items() if is_raised)),
        run.path,
        config,
        None if result.doubt else result,
        frames["used"],
        _seeing_arcsec(run, state),
        _steady_turn(state, result) if state else None,
        result.doubt,
    )


def gather(folders: Sequence[Path]) -> list[Observation]:
    """Those of these runs, and those with a result in these nights. No frame may be in two."""
    observations = [each for folder in folders for each in _observations_in(folder)]
    seen: list[tuple[Path, Origin]] = []
    for folder in (each.folder for each in observations if each.folder):
        has_sums = (folder / layout.CHECKPOINT).exists()
        origins = origins_of(read_run(folder), read_checkpoint(folder)) if has_sums else []
        for origin, (earlier, other) in itertools.product(origins, seen):
            if shared := origin.shared_with(other):
                raise InputError(
                    f"{earlier} and {folder} both hold {shared}, which would count twice"
                )
        seen += [(folder, origin) for origin in origins]
    if not observations:
        raise InputError(f"no star in {folders[0]} has a result")
    return sorted(observations, key=Observation.order)


def _observations_in(folder: Path) -> list[Observation]:
    if not (folder / MEASURES).exists():
        return [observation_of(read_run(folder))]
    try:
        table = Table.read(folder / MEASURES, format="ascii.ecsv")
        check_version(dict(table.meta), folder / MEASURES)
        runs = {
            str(row["run"]): str(row["flags"]).split(",")
            for row in table
            if row["run"] is not np.ma.masked and row["frames"]
        }
    except (ValueError, KeyError) as error:
        raise InputError(f"{folder / MEASURES} is damaged: {error}") from None
    return [
        observation_of(read_run(folder / name), (flag for flag in flags if flag in OF_NIGHT))
        for name, flags in runs.items()
    ]


def _state_of(run: RunFolder) -> State | None:
    if not (run.path / layout.CHECKPOINT).exists():
        return None
    checkpoint = read_checkpoint(run.path)
    return Accumulation.from_plain(
        Setup.from_plain(checkpoint.setup), checkpoint.accumulation
    ).state


def _seeing_arcsec(run: RunFolder, state: State | None) -> float:
    """From the sensor, or else from the halo's size. Behind adaptive optics it is not known."""
    config, r0_m = run.config, math.nan
    if state and state.speckles and not state.speckles.is_steady:
        r0_m = config.telescope.diameter_m / state.speckles.d_over_r0
    if state and config.wfs is not None:
        measured = np.asarray(run.sample_frames()["r0_m"], float)
        r0_m = float(np.nanmedian(measured)) if np.isfinite(measured).any() else r0_m
    return SEEING_WIDTH * config.camera.wavelength_nm * 1e-9 / r0_m * MAS_PER_RAD / 1000


def _steady_turn(state: State, result: Result) -> complex | None:
    sums = max(state.sums, state.speckle_totals.weighted.sums, key=lambda each: each.frames)
    if not sums.frames:
        return None
    mean, spread = sums.turn()
    is_steady = spread * len(result.snr) / 2 < result.resolution_px / 2
    return complex(math.cos(mean), math.sin(mean)) if is_steady else None


def make_table(
    rows: Sequence[Mapping[str, Any]], columns: Mapping[str, tuple[Any, str, str]]
) -> Table:
    """A cell that a row lacks, or that is NaN or empty, is masked."""
    table = Table()
    for name, (kind, unit, meaning) in columns.items():
        cells = [row.get(name) for row in rows]
        mask = [cell is None or cell == "" or cell != cell for cell in cells]
        data = [kind() if is_masked else cell for cell, is_masked in zip(cells, mask, strict=True)]
        table[name] = MaskedColumn(
            np.array(data, kind), mask=np.array(mask, bool), unit=unit or None, description=meaning
        )
    return table


def write_table(path: Path, table: Table, **facts: Any) -> None:
    table.meta = {"format_version": FORMAT_VERSION, **facts}
    write_text(path, table_text(table))

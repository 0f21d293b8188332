"""A night's runs, one after the other, and then its tables and its page.

Nothing is kept beside the run folders. A run is done when its checkpoint has the settings and the
files that the night would give it now.
"""

import contextlib
import fcntl
import logging
import signal
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from rtspeckle.config.load import config_from_dict
from rtspeckle.config.schema import Config
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.observing import calibrators, names, run_config
from rtspeckle.observing.calibrators import Astrometry, Sighting
from rtspeckle.observing.drift import sight_drift
from rtspeckle.observing.grouping import Group, Grouping
from rtspeckle.observing.inventory import NIGHT_LOCK
from rtspeckle.observing.measures import Observation, observation_of
from rtspeckle.observing.search import changes_of_fit, search_run
from rtspeckle.pipeline.setup import Setup, load_setup
from rtspeckle.results import layout
from rtspeckle.results.checkpoint import config_changes, read_checkpoint
from rtspeckle.results.folder import read_run
from rtspeckle.results.tables import filter_name, julian_year
from rtspeckle.sources.recording import RecordingSource
from rtspeckle.sources.subjects import name_key
from rtspeckle.sources.survey import stated_time_s
from rtspeckle.stream import signals
from rtspeckle.stream.supervisor.process import Plan, supervise

if TYPE_CHECKING:
    from rtspeckle.stream.source.feeder import MakeFeeder

RUNS = "runs"
_LOCK_WAIT_S = 15.0  # The processes of a night that was just killed first write their results.
_INPUTS = ("the ", "camera.", "telescope.", "wfs.")
"""How the fingerprints of the recording, and of the images that go with it, begin."""


@dataclass
class Outcome:
    """All that a night gave."""

    observations: list[Observation] = field(default_factory=list)
    astrometry: dict[str, Astrometry] = field(default_factory=dict)
    """By the filter's band."""
    remarks: list[str] = field(default_factory=list)
    broken: list[str] = field(default_factory=list)
    """The runs that failed for another cause than their frames."""


@contextlib.contextmanager
def claim_results(out: Path) -> Iterator[None]:
    """Hold a folder that is new, or that holds the results of a night."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; --out takes a folder")
    if out.exists() and not (out / NIGHT_LOCK).exists() and any(out.iterdir()):
        raise InputError(f"{out} holds other files; give a new or empty folder with --out")
    out.mkdir(parents=True, exist_ok=True)
    with (out / NIGHT_LOCK).open("ab") as lock:
        deadline = time.monotonic() + _LOCK_WAIT_S
        while True:
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if time.monotonic() > deadline:
                raise InputError(f"{out} is in use by another command")
            time.sleep(0.1)
        yield


@dataclass
class Night:
    """Reduces the groups into `out`, which the caller has claimed."""

    grouping: Grouping
    config: Config
    out: Path
    is_mirror_stated: bool
    say: Callable[[str], None]
    make_feeder: "MakeFeeder | None" = None
    outcome: Outcome = field(default_factory=Outcome)

    def reduce(self) -> Outcome:
        """The calibrators are fitted first, so that the other runs begin with scale and north."""
        self.outcome.remarks += self.grouping.remarks
        groups, sightings, faults = self.grouping.groups, list[Sighting](), dict[str, str]()
        for group in (each for each in groups if each.is_calibrator and each.files):
            if group.first.kind != names.DRIFT:
                faults[group.name] = self._attempt(group, is_final=False)
            sightings += self._sightings(group, faults.get(group.name, ""))
        self._calibrate(sightings)
        for group in (each for each in groups if each.first.kind != names.DRIFT):
            fault = faults.get(group.name) or self._attempt(group, is_final=True)
            self.outcome.observations.append(self._observation(group, fault))
        self.outcome.observations.sort(key=Observation.order)
        return self.outcome

    def _remark(self, sentence: str) -> None:
        if sentence not in self.outcome.remarks:
            self.outcome.remarks.append(sentence)
            self.say(sentence)

    def _attempt(self, group: Group, is_final: bool) -> str:
        """Bring the group's run up to date. Returns why it has no result; empty if it has one."""
        if not group.files:
            return group.first.fault or "it has too few frames"
        folder = self.out / RUNS / group.name
        try:
            config, remarks = run_config.with_masters(self._config_of(group), group, self.out)
            for remark in remarks:
                self._remark(remark)
            self._bring_up_to_date(group, config, folder, is_final)
        except RtspeckleError as error:
            if signals.stop_requested():
                raise KeyboardInterrupt from None
            if str(error).startswith("cannot write"):
                raise
            if not (isinstance(error, InputError) or _has_no_usable_frame(folder)):
                self.outcome.broken.append(group.name)
            self.say(f"{group.name} has no result: {error}")
            return str(error)
        return ""

    def _config_of(self, group: Group) -> Config:
        config = run_config.config_of(group, self.config, self.grouping.side)
        if (found := self.outcome.astrometry.get(filter_name(config))) is None:
            return config
        tables = config.model_dump(exclude_none=True)
        tables["sky"] |= found.settings()
        if found.north_angle_deg is not None:
            tables["sky"].pop("north_assumed", None)
        return config_from_dict(tables)

    def _bring_up_to_date(self, group: Group, config: Config, folder: Path, is_final: bool) -> None:
        bench = None if config.calibration.file else run_config.bench_path(config, self.out)
        begun = _begun_as(folder, config, bench)
        summary = read_run(folder).summary if begun else {}
        if begun and _has_no_usable_frame(folder) and summary["frames"]["received"] == group.frames:
            raise RtspeckleError(summary["detail"])
        if begun is None or summary["state"] != "finished":
            verb = "Going on with" if begun else "Fitting"
            self.say(f"{verb} {group.name}, {group.frames:,} frames")
            shared = run_config.with_bench(config, bench) if bench and bench.exists() else config
            begun = self._replay(begun or shared, folder, resume=begun is not None)
        if bench and not bench.exists():
            run_config.keep_bench(read_run(folder), bench)
        config = run_config.with_bench(config, begun.calibration.file)
        has_report = (folder / "report.html").exists()
        if is_final and (config_changes(read_checkpoint(folder).config, config) or not has_report):
            search_run(folder, config)

    def _replay(self, config: Config, folder: Path, resume: bool) -> Config:
        handlers = {number: signal.getsignal(number) for number in signals.STOP_SIGNALS}
        try:
            supervise(Plan(config, folder, resume, not resume, make_feeder=self.make_feeder))
        finally:
            logging.basicConfig(handlers=[logging.NullHandler()], force=True)
            for number, handler in handlers.items():
                signal.signal(number, handler)
        if signals.stop_requested():
            raise KeyboardInterrupt
        if (state := read_run(folder).summary["state"]) != "finished":
            raise RtspeckleError(f"its run was {state} before its end")
        return config

    def _sightings(self, group: Group, fault: str) -> list[Sighting]:
        try:
            if fault:
                raise InputError("it has no result")
            config = run_config.config_of(group, self.config, self.grouping.side)
            if group.first.kind == names.DRIFT:
                return [sight_drift(config, group.name, filter_name(config))]
            result = read_run(self.out / RUNS / group.name).result
            assert result is not None
            pair = calibrators.pair_in(result, 1000 * group.stated["separation"])
            source = name_key(group.first.target)
            return [calibrators.sighting_of(pair, group.stated, source, filter_name(config))]
        except InputError as error:
            self._remark(f"{group.name} gives no scale or north: {error}.")
            return []

    def _calibrate(self, sightings: list[Sighting]) -> None:
        """A filter that has calibrators of its own takes those, and any other takes all."""
        if not sightings:
            return
        sky = self.config.sky
        mirror = calibrators.settle_mirror(sightings, sky)
        if mirror not in (None, sky.mirror):
            stated = f"sky.mirror = {str(mirror).lower()}"
            if sky.parallactic_key or sky.latitude_deg is not None:
                self._remark(f"The calibrators are not used, as they show {stated}: set that.")
                return
            self._remark(f"The calibrators show {stated}, which is used.")
            sky = sky.model_copy(update={"mirror": mirror})
        self.is_mirror_stated |= mirror is not None
        for group in (each for each in self.grouping.groups if each.files):
            band = self._band_name(group)
            own = [each for each in sightings if each.filter == band]
            found, overall = (
                calibrators.solve(own or sightings, sky),
                calibrators.solve(sightings, sky),
            )
            if found.north_angle_deg is None or _are_opposite(found, overall):
                found = replace(
                    found,
                    north_angle_deg=overall.north_angle_deg,
                    north_error_deg=overall.north_error_deg,
                )
            self.outcome.astrometry[band] = found
            if max(found.scatter, overall.scatter) > calibrators.DISCORD:
                self._remark(
                    f"The calibrators disagree by {overall.scatter:.0f} times their errors. Check "
                    "their known values, and sky.mirror."
                )
            if found.north_angle_deg is None:
                self._remark(
                    "The calibration pairs may lie on either side of their stars, so they give no "
                    "north. A rough sky.north_angle_deg would choose the side."
                )
            elif not self.is_mirror_stated:
                self._remark(
                    "The calibrators cannot tell whether the image is mirrored, so the position "
                    "angles are not exported. State sky.mirror, or add a pair at another angle."
                )

    def _band_name(self, group: Group) -> str:
        band = {"wavelength_nm": group.band.wavelength_nm, "bandwidth_nm": group.band.bandwidth_nm}
        camera = self.config.camera.model_copy(update=band)
        return filter_name(self.config.model_copy(update={"camera": camera}))

    def _observation(self, group: Group, fault: str) -> Observation:
        band = self._band_name(group) if group.band.wavelength_nm else ""
        found = self.outcome.astrometry.get(band)
        flags = {
            "calibrator": group.is_calibrator,
            "mirror-assumed": found
            and found.north_angle_deg is not None
            and not self.is_mirror_stated,
            "nominal-band": group.band.is_nominal,
            "cut-file": any(file.is_cut for file in group.files),
            "bad-file": group.lost,
        }
        raised = tuple(flag for flag, is_raised in flags.items() if is_raised)
        folder = self.out / RUNS / group.name
        if not fault:
            return observation_of(read_run(folder), raised)
        time_s = stated_time_s(group.first.header)
        return Observation(
            group.first.target,
            band or group.first.filter,
            group.band.wavelength_nm,
            float("nan") if time_s is None else julian_year(time_s),
            group.place,
            (*raised, "no-result"),
            folder if _has_no_usable_frame(folder) and group.files else None,
            fault=fault,
        )


def _are_opposite(one: Astrometry, other: Astrometry) -> bool:
    """An ambiguous pair goes by the stated north, but one with a sure side knows better."""
    if one.north_angle_deg is None or other.north_angle_deg is None:
        return False
    return 90 < (one.north_angle_deg - other.north_angle_deg) % 360 < 270


def _begun_as(folder: Path, config: Config, bench: Path | None) -> Config | None:
    """The settings with which to go on, if the folder holds a run of these frames and this fit."""
    if not all((folder / name).exists() for name in (layout.CHECKPOINT, layout.SUMMARY)):
        return None
    with RecordingSource(config) as source:
        now = load_setup(config).fingerprint() | source.fingerprint()
    try:
        checkpoint = read_checkpoint(folder)
    except InputError:
        return None
    then = Setup.from_plain(checkpoint.setup)
    before = checkpoint.fingerprint | then.fingerprint()
    if any(before.get(key) != now.get(key) for key in {*before, *now} if key.startswith(_INPUTS)):
        return None
    if bench and then.config.calibration.file and bench.exists():
        config = run_config.with_bench(config, bench)
    if changes_of_fit(then.config, config):
        return None
    return config.model_copy(update={"sky": then.config.sky, "detection": then.config.detection})


def _has_no_usable_frame(folder: Path) -> bool:
    """Whether the run read its frames, and found too few to use."""
    with contextlib.suppress(InputError):
        run = read_run(folder)
        return (
            run.summary["state"] == "failed"
            and bool(run.summary["frames"]["rejected"])
            and run.result is None
        )
    return False

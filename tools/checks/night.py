"""Play a night of three targets to a live run, with random events and killed processes.

    python -m tools.checks.night [--seeds 1 2 3 4 5] [--frames 400]

A seed chooses the transport, whether the publisher waits, and each target's event and kill. Every
target must count the frames sent to it and no others, list its own companion at its true flux and
nothing else, and leave the processes no larger than the last target did.
"""

import argparse
import contextlib
import itertools
import math
import os
import signal
import socket
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from astropy.io import fits

from rtspeckle import Publisher, RtspeckleError, load_config
from rtspeckle.frames import Array
from rtspeckle.results.folder import read_run
from rtspeckle.sources.registry import open_source
from tools.checks.driven_run import SMALL, DrivenRun, scratch_folder, until

BENCH = ("simulation.shape_px=[64, 64]", "simulation.r0_m=0.3", "detection.radius_px=16")
COMPANIONS = {"A": (8, -5, 4e-3), "B": (-9, 4, 3e-3), "C": (3, 10, 5e-3)}
EVENTS = ("none", "cloud", "shutter", "gain", "frozen", "jump", "region", "new publisher")
KILLS = ("none", "worker", "source", "accumulator")
ROLES = KILLS[1:]
FLUX_TOLERANCE = 0.2
MEMORY_GROWTH = 1.1
OFFSET_ADU = 100
_SPELL_FRAMES = 40
_EVENING_S, _TARGET_S = 1.7e9, 1e5
Pair = tuple[Array, Array]


@dataclass(frozen=True)
class Visit:
    """What is to happen during one target."""

    name: str
    frames: int
    event: str = "none"
    event_at: int = 0
    kill: str = "none"
    kill_at: int = 0

    @property
    def start_s(self) -> float:
        """The frames' times say whose they are."""
        return _EVENING_S + _TARGET_S * list(COMPANIONS).index(self.name)

    def pairs(self, seed: int) -> Iterator[Pair]:
        planted = f"simulation.companions=[{list(COMPANIONS[self.name])}]"
        first, rng = 10**5 * (3 * seed + ord(self.name)), np.random.default_rng(seed)
        with open_source(load_config(SMALL, [*BENCH, planted])) as source:
            frames = itertools.islice(filter(None, source.frames(first)), self.frames)
            last: Pair | None = None
            for index, frame in enumerate(frames):
                assert frame.wfs is not None
                pair, since = (frame.science, frame.wfs), index - self.event_at
                last = pair if last is None or since < 0 else self._changed(pair, last, since, rng)
                yield last

    def _changed(self, pair: Pair, last: Pair, since: int, rng: np.random.Generator) -> Pair:
        science, wfs = pair
        if self.event in ("cloud", "shutter") and since < _SPELL_FRAMES:
            share = 0.2 if self.event == "cloud" else 0.0
            return _dimmed(science, share, 2.0, rng), _dimmed(wfs, share, 1.0, rng)
        if self.event == "frozen" and since < _SPELL_FRAMES:
            return last
        if self.event == "gain":
            return 2 * science.astype(np.float32) - OFFSET_ADU, wfs
        if self.event == "jump":
            return np.pad(science, ((0, 0), (6, 0)), "reflect")[:, :-6], wfs
        return (science[2:-6, 4:-4], wfs) if self.event == "region" else pair


def _dimmed(image: Array, share: float, gain: float, rng: np.random.Generator) -> Array:
    photons = np.rint(gain * (image.astype(float) - OFFSET_ADU)).clip(0).astype(int)
    adu = rng.binomial(photons, share) / gain + rng.normal(OFFSET_ADU, 1, image.shape)
    return np.rint(adu).astype(np.uint16)


def plan(seed: int, frames: int) -> list[Visit]:
    rng = np.random.default_rng(seed)
    return [
        Visit(
            name,
            frames + int(rng.integers(frames // 4)),
            str(rng.choice(EVENTS)),
            int(rng.integers(frames // 4, frames // 2)),
            str(rng.choice(KILLS)),
            int(rng.integers(frames // 2, 3 * frames // 4)),
        )
        for name in COMPANIONS
    ]


def start_run(place: Path, address: str, wait: bool, *more: object) -> DrivenRun:
    """A run that takes the frames of `Visit.pairs`."""
    with open_source(load_config(SMALL, BENCH)) as source:
        fits.writeto(place / "reference.fits", source.wfs_reference, overwrite=True)
    settings = [*BENCH, f"wfs.reference={place / 'reference.fits'}", "sky.target=A"]
    settings += ["source.kind=publisher", f"source.address={address}"]
    settings += [f"source.wait={str(wait).lower()}", "run.checkpoint_s=1"]
    flags = [f"--set={setting}" for setting in settings]
    return DrivenRun(place / "run", "run", SMALL, "--workers", 1, *flags, *more, stand_ins=[])


def play(
    run: DrivenRun, address: str, wait: bool, visits: list[Visit], seed: int, rate_hz: float
) -> list[dict[str, float]]:
    """Send the night and end the run. Returns each role's memory in MB after each target."""
    run.until(lambda status: status.live)
    publisher, memory = Publisher(address, wait=wait, queue_frames=4096), []
    for visit in visits:
        if visit is not visits[0]:
            run.client.control("next", visit.name)
        for index, (science, wfs) in enumerate(visit.pairs(seed)):
            if visit.event == "new publisher" and index == visit.event_at:
                publisher.close()
                publisher = Publisher(address, wait=wait, queue_frames=4096)
            if visit.kill != "none" and index == visit.kill_at:
                os.kill(run.pids(visit.kill)[0], signal.SIGKILL)
            publisher.send(science, wfs, time_s=visit.start_s + index / 100)
            time.sleep(1 / rate_hz)
        memory.append(until(lambda: _memory_mb(run)))
    try:
        publisher.finish()
    except RtspeckleError as error:
        if "was restarted" not in str(error) or all(visit.kill != "source" for visit in visits):
            raise
    run.finish()
    return memory


def _memory_mb(run: DrivenRun) -> dict[str, float] | None:
    """None while a killed process is being replaced."""
    try:
        return {role: psutil.Process(run.pids(role)[0]).memory_info().rss / 1e6 for role in ROLES}
    except psutil.NoSuchProcess:
        return None


def faults_of(folder: Path, visit: Visit) -> list[str]:
    """What is wrong with a target's run folder."""
    run, faults = read_run(folder), []
    summary, (dx, dy, ratio) = run.summary, COMPANIONS[visit.name]
    received, *outcomes = summary["frames"].values()
    if (summary["target"], received, sum(outcomes)) != (visit.name, visit.frames, visit.frames):
        faults.append(
            f"{visit.frames} frames were sent; {summary['target']} has {summary['frames']}"
        )
    times_s = np.asarray(run.frames["time_s"]) - visit.start_s
    if np.any((times_s < 0) | (times_s >= _TARGET_S)):
        faults.append("it counts another target's frames")
    found = [(c["dx_px"], c["dy_px"], c["flux_ratio"]) for c in summary["candidates"]]
    is_own = len(found) == 1 and math.dist(found[0][:2], (dx, dy)) < 1
    if not (is_own and abs(found[0][2] / ratio - 1) < FLUX_TOLERANCE):
        faults.append(f"it lists {np.round(found, 4).tolist()}, not {[dx, dy, ratio]}")
    return faults + [summary["doubt"]] * bool(summary["doubt"])


def folders_of(run: DrivenRun) -> list[Path]:
    return [*sorted((run.folder / "targets").iterdir()), run.folder]


def check(seed: int, frames: int, rate_hz: float) -> bool:
    wait, visits = bool(seed % 2), plan(seed, frames)
    with scratch_folder() as place:
        address = f"ipc://{place}/frames" if seed % 4 < 2 else _free_address()
        with start_run(place, address, wait) as run:
            memory = play(run, address, wait, visits, seed, rate_hz)
            holds = True
            for folder, visit in zip(folders_of(run), visits, strict=True):
                faults, summary = faults_of(folder, visit), read_run(folder).summary
                kinds = " ".join(event["kind"] for event in summary["events"])
                print(
                    f"{'FAIL' if faults else 'ok  '} seed {seed}, {address[:3]}, wait {wait}, "
                    f"{visit.name}: {visit.event}, killed {visit.kill}; {summary['frames']}; "
                    f"events: {kinds or 'none'}",
                    *faults,
                    sep="\n     ",
                    flush=True,
                )
                holds &= not faults
    # A process that was killed starts smaller, and says nothing of growth.
    steady = [role for role in ROLES if role not in (visits[1].kill, visits[2].kill)]
    is_flat = all(memory[2][role] < MEMORY_GROWTH * memory[1][role] for role in steady)
    sizes = (f"{role} {' '.join(f'{each[role]:.0f}' for each in memory)}" for role in ROLES)
    print(f"{'ok  ' if is_flat else 'FAIL'} seed {seed}, memory in MB: {'; '.join(sizes)}")
    return holds and is_flat


def _free_address() -> str:
    with contextlib.closing(socket.create_server(("127.0.0.1", 0))) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--frames", type=int, default=400, help="the fewest of a target")
    parser.add_argument("--hz", type=float, default=40.0, help="frames a second")
    arguments = parser.parse_args()
    results = [check(seed, arguments.frames, arguments.hz) for seed in arguments.seeds]
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())

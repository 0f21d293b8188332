"""Write the small run folder that later versions must still open.

    python -m tools.recorders.make_fixtures

It goes to tests/results/fixtures/format-N-VERSION. Run this once for each release that changes the
format or adds keys to it.
"""

import argparse
import dataclasses
import shutil
from pathlib import Path

from rtspeckle.results import layout
from rtspeckle.results.checkpoint import read_checkpoint
from rtspeckle.results.files import FORMAT_VERSION
from rtspeckle.results.summary import own_version
from rtspeckle.results.targets import Night, Position, Target
from rtspeckle.stream.stored_status import read_status, write_status
from tools.checks.driven_run import SMALL, DrivenRun, scratch_folder

FIXTURES = Path(__file__).parents[2] / "tests" / "results" / "fixtures"
KEPT = (
    *(layout.SUMMARY, layout.MAPS, layout.CONTRAST, layout.FRAMES),
    *(layout.CONFIG, layout.CHECKPOINT, layout.RESULT),
)
SETTINGS = (
    "simulation.shape_px=[48, 48]",
    "simulation.r0_m=0.3",
    "simulation.companions=[[8, -5, 1e-2]]",
    "detection.radius_px=13",
    "sky.target=Fixture",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replace", action="store_true", help="of a version not yet released")
    folder = FIXTURES / f"format-{FORMAT_VERSION}-{own_version()}"
    if folder.exists() and not parser.parse_args().replace:
        raise SystemExit(f"{folder} exists; a released format's fixture must never change")
    settings = [part for setting in SETTINGS for part in ("--set", setting)]
    with (
        scratch_folder() as place,
        DrivenRun(place / "run", "run", SMALL, "--frames", 24, *settings) as run,
    ):
        run.finish()
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        for name in KEPT:
            shutil.copyfile(run.folder / name, folder / name)
        config = read_checkpoint(run.folder).config
        Night(config, Target(config), position=Position("fixture", 30, 2, True)).save(folder)
        # Without this machine's path and name.
        write_status(folder, dataclasses.replace(read_status(run.folder), folder="", workers=()))
    print(folder, f"{sum(path.stat().st_size for path in folder.iterdir()) / 1e3:.0f} kB")


if __name__ == "__main__":
    main()

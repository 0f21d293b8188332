"""Write the small run folder that later versions must still open.

    python -m tools.recorders.make_fixtures

It goes to tests/results/fixtures/format-N. Run this once for each released format version.
"""

import argparse
import dataclasses
import shutil
from pathlib import Path

from rtspeckle.results import layout
from rtspeckle.results.files import FORMAT_VERSION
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
    parser.add_argument("--replace", action="store_true", help="of a format not yet released")
    folder = FIXTURES / f"format-{FORMAT_VERSION}"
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
        # Without this machine's path and name.
        write_status(folder, dataclasses.replace(read_status(run.folder), folder="", workers=()))
    print(folder, f"{sum(path.stat().st_size for path in folder.iterdir()) / 1e3:.0f} kB")


if __name__ == "__main__":
    main()

"""Hold rtspeckle's errors, limits and candidates against the truth of the simulated bench.

    python -m tools.studies.validate [STUDY ...]

Each study prints its tables and checks, and leaves them with its plots in the folder. A command
that was stopped goes on where it was. The exit status is 1 if a check fails.
"""

import sys
from pathlib import Path

from tools.studies import (
    absorption,
    bootstrap_gain,
    command,
    coverage,
    drift,
    effects,
    false_alarms,
    floor,
    fluxes,
    lock,
    tolerance,
    unlocked,
)

STUDIES = {
    "coverage": coverage.study,
    "fluxes": fluxes.study,
    "false-alarms": false_alarms.study,
    "drift": drift.study,
    "absorption": absorption.study,
    "tolerance": tolerance.study,
    "lock": lock.study,
    "unlocked": unlocked.study,
    "bootstrap-gain": bootstrap_gain.study,
    "floor": floor.study,
    "effects": effects.study,
}

if __name__ == "__main__":
    sys.exit(command.main(__doc__, STUDIES, Path("runs/validation")))

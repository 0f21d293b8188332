"""Make every simulated figure of the manual, and write it into its page.

    python -m tools.studies.figures [STUDY ...]

That takes about half an hour on two cores, and needs hcipy. Each study is written as soon as it
ends, and leaves its checks and details in the folder. A command that was stopped goes on where it
was; jobs that other code made are done again. The exit status is 1 if a check or a study fails.

To add a study, write `study(work, report)` as in `lock.py`, list it here, and put its markers
(see `pages.py`) into any page.
"""

import sys

from tools.studies import (
    absorption,
    bias,
    camera_faults,
    command,
    contrast,
    depth,
    drift,
    effects,
    false_alarms,
    floor,
    fluxes,
    instrument,
    lock,
    overfitting,
    plan,
    recorders,
    retrieval,
    tolerance,
    unlocked,
)
from tools.studies.store import ROOT

STUDIES: dict[str, command.Study] = {
    "false-alarms": false_alarms.study,
    "unlocked": unlocked.study,
    "fluxes": fluxes.study,
    "depth": depth.study,
    "floor": floor.study,
    "instrument": instrument.study,
    "absorption": absorption.study,
    "tolerance": tolerance.study,
    "lock": lock.study,
    "recorders": recorders.study,
    "bias": bias.study,
    "throughput": overfitting.study,
    "contrast": contrast.study,
    "retrieval": retrieval.study,
    "bench-faults": effects.study,
    "camera-faults": camera_faults.study,
    "long-run": drift.study,
    "plan": plan.study,
}
"""The most important come first, and so do their jobs."""

if __name__ == "__main__":
    sys.exit(command.main(__doc__, STUDIES, ROOT / "docs"))

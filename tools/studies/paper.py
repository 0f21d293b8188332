"""Regenerate the tables and figures of Gazith & Zackay (2024) with rtspeckle's own code.

    python -m tools.studies.paper [STUDY ...]

Each study prints its tables and checks, and leaves them with its plots in the folder. A command
that was stopped goes on where it was. The exit status is 1 if a check fails.
"""

import sys
from pathlib import Path

from tools.studies import bias, command, contrast, overfitting, retrieval

STUDIES = {
    "retrieval": retrieval.study,
    "bootstrap": bias.study,
    "throughput": overfitting.study,
    "contrast": contrast.study,
}

if __name__ == "__main__":
    sys.exit(command.main(__doc__, STUDIES, Path("runs/paper")))

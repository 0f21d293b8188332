"""The cases of `tools.checks.spoiled`, without their copies whose rows and columns are swapped."""

import tempfile
from pathlib import Path

from tools.checks.spoiled import CASES, GOOD, Right, Run, failures_of, replay, write_case
from tools.recorders.cases import Recording
from tools.studies.report import Report, counted
from tools.studies.work import Work

SEED = 1


def replay_spoiled(good: str, names: list[str]) -> dict[str, tuple[Run, list[str]]]:
    """The replay of a good recording and of each of its cases, with what went wrong in it."""
    with tempfile.TemporaryDirectory() as scratch:
        recording = Recording("good", "null", SEED, GOOD[good]).provide(Path(scratch))
        found: dict[str, tuple[Run, list[str]]] = {}
        for name in good, *names:
            write_case(recording, folder := Path(scratch) / name, name, swapped=False)
            run = replay(folder)
            clean = found[good][0] if found else run
            found[name] = run, list(failures_of(CASES.get(name, Right(good)), run, clean, folder))
    clean, failures = found[good]
    failures += ["not found"] * (bool(GOOD[good].get("companions")) and not clean.snr)
    failures += clean.warnings
    return found


def study(work: Work, report: Report) -> None:
    started = []
    for good in list(GOOD)[: work.size(None, 1)]:
        names = [name for name, right in CASES.items() if right.good == good]
        started.append(work.start(replay_spoiled, good, names[: work.size(None, 1)]))
    found = {name: each for pending in started for name, each in pending.result().items()}
    rows = [[name, f"{run.snr:.1f}", "; ".join(wrong)] for name, (run, wrong) in found.items()]
    report.details.table(["Case", "S/N", "What went wrong"], rows)
    cases = [name for name in found if name in CASES]
    wrong = [name for name, (_, failures) in found.items() if failures]
    missed = [name.replace("_", " ") for name in wrong if name in CASES]
    exceptions = f" (the exceptions: {', '.join(missed)})" if missed else ""
    false = sum(found[name][0].false for name in cases)
    report.say(
        f"Of {len(cases)} such faults, {len(cases) - len(missed)} are corrected or named in a "
        f"message{exceptions}. They give {counted(false, 'false candidate')}."
    )
    report.check(f"cases that went wrong {wrong or ''}".strip(), len(wrong), 0, 0)

"""Run the chosen studies side by side, and write each into the manual as it ends."""

import argparse
import json
import shutil
import sys
import time
import tomllib
import traceback
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

from rtspeckle.errors import RtspeckleError
from rtspeckle.results.files import write_json, write_text
from rtspeckle.stream.supervisor.children import core_count
from tools.benchmarks.speed import machine
from tools.studies.pages import page_of, write_block
from tools.studies.report import Report
from tools.studies.store import ROOT, Store, code_digest
from tools.studies.work import Work, Workers

Study = Callable[[Work, Report], None]
STAMP = "stamp"
"""The block that says what made the figures."""
PROGRESS_S = 60


def main(
    description: str | None,
    studies: Mapping[str, Study],
    manual: Path,
    arguments: Sequence[str] | None = None,
) -> int:
    """The exit status: 1 if a check or a study fails, 2 for bad input, 130 after Ctrl-C."""
    options = _options(description, studies, arguments)
    chosen = {name: studies[name] for name in studies if name in (options.study or studies)}
    folder = options.out / "trial" if options.trial else options.out
    try:
        store = Store(folder, options.keep_outdated)
        if options.trial:
            manual = shutil.copytree(manual, folder / "docs", dirs_exist_ok=True)
        for name in (*chosen, STAMP):
            page_of(manual, name)
        with ThreadPoolExecutor(len(chosen)) as threads, Workers(store, options.workers) as workers:
            writer, running = Writer(folder, manual, list(studies), workers), {}
            for rank, (name, study) in enumerate(chosen.items()):
                work = Work(workers, rank, folder, options.trial)
                running[threads.submit(_conduct, study, work)] = name, work
            while running:
                for ended in wait(running, PROGRESS_S, FIRST_COMPLETED).done:
                    writer.add(*running.pop(ended), *ended.result())
                writer.show_progress([name for name, _ in running.values()])
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        return 130
    except (OSError, RtspeckleError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print("\n".join(f"FAIL {failure}" for failure in writer.failures) or "All checks pass.")
    return 1 if writer.failures else 0


def _options(
    description: str | None, studies: Mapping[str, Study], arguments: Sequence[str] | None
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("study", nargs="*", help=f"any of {', '.join(studies)} (default: all)")
    add("--out", type=Path, default=Path("runs/figures"), help="folder (default: %(default)s)")
    add("--workers", type=int, default=core_count(), help="default: one for each core")
    add("--keep-outdated", action="store_true", help="use finished jobs that other code made")
    add("--trial", action="store_true", help="make few and short runs, into a copy of the manual")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.study if name not in studies]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(studies)}")
    if options.workers < 1:
        parser.error(f"--workers must be 1 or more, not {options.workers}")
    return options


def _conduct(study: Study, work: Work) -> tuple[Report, bool]:
    """The report, and whether the study came to its end."""
    report = Report()
    try:
        study(work, report)
        work.finished()
    except Exception as error:
        report.details.say(traceback.format_exc())
        report.failures.append(f"the study crashed: {type(error).__name__}: {error}")
        return report, False
    return report, True


class Writer:
    """Writes the ended studies, and keeps a ledger of the code and the CPU time behind each."""

    def __init__(self, folder: Path, manual: Path, names: list[str], workers: Workers) -> None:
        self._folder, self._manual, self._names, self._workers = folder, manual, names, workers
        self._path, self._started = folder / "ledger.json", time.monotonic()
        self._ledger: dict[str, Any] = {}
        if self._path.exists():
            self._ledger = json.loads(self._path.read_text(encoding="utf-8"))
        self._written: set[str] = set()
        self.failures: list[str] = []

    def add(self, name: str, work: Work, report: Report, is_complete: bool) -> None:
        self.failures += [f"{name}: {failure}" for failure in report.failures]
        outcome = "\n".join(report.checks)
        if is_complete:
            outcome += f"\n\n{self._publish(name, work, report) / 60:.1f} minutes of CPU time."
        text = f"## {name}\n\n{report}\n\n{outcome}\n"
        write_text(self._folder / f"{name}.md", f"{text}\n{report.details}\n")
        print(text if is_complete else f"{text}{report.details}", flush=True)
        write_block(self._manual, STAMP, self._stamp())

    def show_progress(self, waiting: list[str]) -> None:
        done, asked = self._workers.progress()
        left = f"; to come: {', '.join(waiting)}" if waiting else ""
        print(f"{self._minutes():.1f} min: {done} of {asked} jobs so far{left}", flush=True)

    def _publish(self, name: str, work: Work, report: Report) -> float:
        """Returns the CPU seconds of the study's jobs."""
        write_block(self._manual, name, str(report))
        for title, picture in report.pictures.items():
            picture.save(self._manual / "images" / f"{title}.png")
        jobs = work.finished()
        is_current = all(finished.code == job.code for job, finished in jobs.items())
        seconds = {job.name: finished.seconds for job, finished in jobs.items()}
        self._ledger[name] = {"code": code_digest() if is_current else "", "seconds": seconds}
        write_json(self._path, self._ledger)
        self._written.add(name)
        return sum(seconds.values())

    def _minutes(self) -> float:
        return (time.monotonic() - self._started) / 60

    def _stamp(self) -> str:
        entries = {name: self._ledger.get(name, {}) for name in self._names}
        jobs = dict(job for each in entries.values() for job in each.get("seconds", {}).items())
        project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        text = f"The simulated figures are those of rtspeckle {project['version']}, and took "
        text += f"{sum(jobs.values()) / 60:.0f} minutes of CPU time on {machine()}"
        if self._written == set(self._names) and not self._workers.reused:
            text += f", or {self._minutes():.0f} minutes by the clock"
        if other := [name for name, each in entries.items() if each.get("code") != code_digest()]:
            text += f". These studies are missing or come from other code: {', '.join(other)}"
        return f"{text}."

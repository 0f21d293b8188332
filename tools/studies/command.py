"""The command line that the two collections of studies share."""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from rtspeckle.errors import RtspeckleError
from tools.studies.report import Report
from tools.studies.store import Store

Study = Callable[[Store, Report], None]


def main(
    description: str | None,
    studies: Mapping[str, Study],
    folder: Path,
    arguments: Sequence[str] | None = None,
) -> int:
    """The exit status: 1 if a check fails, 2 for bad input, 130 after Ctrl-C."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", nargs="*", help=f"any of {', '.join(studies)} (default: all)")
    parser.add_argument("--out", type=Path, default=folder, help="folder (default: %(default)s)")
    parser.add_argument("--again", action="store_true", help="replace the work that it holds")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.study if name not in studies]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(studies)}")
    try:
        with threadpool_limits(1):
            failures = [
                f"{name}: {failure}"
                for name in options.study or studies
                for failure in _conduct(name, studies[name], Store(options.out, options.again))
            ]
    except KeyboardInterrupt:
        print("Stopped. The same command, without --again, goes on from here.", file=sys.stderr)
        return 130
    except (OSError, RtspeckleError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print("\n".join(f"FAIL {failure}" for failure in failures) or "All checks pass.")
    return 1 if failures else 0


def _conduct(name: str, study: Study, store: Store) -> list[str]:
    report = Report(store.folder, [f"## {name}"])
    study(store, report)
    report.lines.append(f"\n{sum(store.seconds.values()):.0f} s of CPU.")
    if store.outdated:
        report.lines.append(
            f"The code has changed since {len(store.outdated)} of these {len(store.seconds)} runs "
            "were made; --again repeats them."
        )
    text = "\n".join(report.lines) + "\n"
    (store.folder / f"{name}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)
    return report.failures

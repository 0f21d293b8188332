"""What a study has to show: tables, plots and checks."""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image


@dataclass
class Report:
    """Markdown, and the checks that failed. Plots go into `folder`."""

    folder: Path
    lines: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def table(self, title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        cells = [heads, ["---"] * len(heads), *rows]
        self.lines += ["", title, "", *(f"| {' | '.join(map(str, row))} |" for row in cells), ""]

    def check(self, what: str, value: float, low: float, high: float) -> None:
        """NaN fails."""
        sentence = f"{what}: {value:.3g} (wanted {low:.3g} to {high:.3g})"
        passed = low <= value <= high
        self.lines.append(f"- {'pass' if passed else 'FAIL'}: {sentence}")
        if not passed:
            self.failures.append(sentence)

    @contextmanager
    def plot(self, name: str, panels: int, panel_inches: float = 3.7) -> Iterator[Any]:
        """A row of axes, which is saved as `name`.png."""
        figure = Figure((max(panel_inches * panels, 6), 3.5), layout="constrained")
        yield figure.subplots(1, panels)
        picture = io.BytesIO()
        figure.savefig(picture, dpi=90)
        # A palette makes the file a third of the size.
        Image.open(picture).convert("RGB").quantize().save(self.folder / f"{name}.png")


def power(value: float) -> str:
    """As 1.5e-4."""
    mantissa, _, exponent = f"{value:.1e}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa

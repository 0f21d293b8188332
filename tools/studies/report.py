"""What a study has to show: text for the manual, details, and checks."""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure
from PIL import Image


@dataclass
class Text:
    """Paragraphs of Markdown."""

    paragraphs: list[str] = field(default_factory=list)

    def say(self, sentences: str) -> None:
        self.paragraphs.append(sentences)

    def table(self, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        head, *body = (f"| {' | '.join(map(str, row))} |" for row in (heads, *rows))
        self.paragraphs.append("\n".join([head, "|---" * len(heads) + "|", *body]))

    def __str__(self) -> str:
        return "\n\n".join(self.paragraphs)


@dataclass
class Report(Text):
    """Its own text and its pictures go into the manual; the rest stays in the command's folder."""

    details: Text = field(default_factory=Text)
    checks: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    pictures: dict[str, Image.Image] = field(default_factory=dict)

    def check(self, what: str, value: float, low: float, high: float) -> None:
        """NaN fails."""
        sentence = f"{what}: {value:.3g} (wanted {low:.3g} to {high:.3g})"
        passed = low <= value <= high
        self.checks.append(f"- {'pass' if passed else 'FAIL'}: {sentence}")
        if not passed:
            self.failures.append(sentence)

    @contextmanager
    def plot(self, name: str, panels: int, panel_inches: float) -> Iterator[Any]:
        """A row of axes, which becomes images/`name`.png of the manual."""
        figure = Figure((panel_inches * panels, 3.5), layout="constrained")
        yield figure.subplots(1, panels)
        picture = io.BytesIO()
        figure.savefig(picture, dpi=90)
        # A palette makes the file a third of the size.
        self.pictures[name] = Image.open(picture).convert("RGB").quantize()


def power(value: float) -> str:
    """As 1.5e-4."""
    mantissa, _, exponent = f"{value:.1e}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def counted(count: int, noun: str) -> str:
    """As "no candidate", "1 candidate" or "2 candidates"."""
    return f"{count or 'no'} {noun}{'s' * (count > 1)}"

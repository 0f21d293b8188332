"""The fenced blocks of the README and the manual. docs/contributing.md states the convention."""

import re
import shlex
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_FENCE = re.compile(
    r"(?P<skip>^ *<!-- not run: [^\n]*-->\s*?\n)?"
    r"^(?P<indent> *)```(?P<language>\w*)(?: title=\"(?P<title>[^\"]+)\")?\n"
    r"(?P<code>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)


@dataclass(frozen=True)
class Block:
    language: str
    title: str | None
    code: str
    runs: bool


def blocks(page):
    text = page.read_text(encoding="utf-8")
    found = [
        Block(match["language"], match["title"], textwrap.dedent(match["code"]), not match["skip"])
        for match in _FENCE.finditer(text)
    ]
    assert 2 * len(found) == len(re.findall("^ *```", text, re.MULTILINE)), "a fence is malformed"
    return found


def commands(script):
    """The words of each simple command in a shell script, without redirections."""
    for line in script.replace("\\\n", " ").splitlines():
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        words, redirected = [], False
        for word in [*lexer, ";"]:
            if word in (";", "|", "&", "&&", "||"):
                if words:
                    yield words
                words, redirected = [], False
            elif not (redirected := redirected or word[:1] in ("<", ">")):
                words.append(word)

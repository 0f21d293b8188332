"""The generated blocks of the manual. A block may stand on any page, between two lines:

<!-- figures:NAME -->
<!-- /figures -->
"""

import re
import textwrap
from pathlib import Path

from rtspeckle.errors import InputError
from rtspeckle.results.files import write_text

END = "<!-- /figures -->"
LINE_LENGTH = 100


def page_of(manual: Path, name: str) -> Path:
    """The page that has the block."""
    pages = [
        page
        for page in sorted(manual.glob("*.md"))
        for _ in _block(name).finditer(page.read_text(encoding="utf-8"))
    ]
    if len(pages) != 1:
        raise InputError(
            f"the pages in {manual} need one line '{_start(name)}' with '{END}' after it, "
            f"and have {len(pages)}"
        )
    return pages[0]


def write_block(manual: Path, name: str, markdown: str) -> None:
    """Replace what stands between the block's markers."""
    page = page_of(manual, name)
    paragraphs = [
        each if each.startswith("|") else textwrap.fill(each, LINE_LENGTH, break_on_hyphens=False)
        for each in markdown.split("\n\n")
    ]
    block = "\n\n".join([_start(name), *paragraphs, END])
    write_text(page, _block(name).sub(lambda _: block, page.read_text(encoding="utf-8")))


def _start(name: str) -> str:
    return f"<!-- figures:{name} -->"


def _block(name: str) -> re.Pattern[str]:
    """It cannot run on into the next block, should its own end be missing."""
    return re.compile(rf"{re.escape(_start(name))}(?:(?!<!-- figures:).)*?{END}", re.DOTALL)

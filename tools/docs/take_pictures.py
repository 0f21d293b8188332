"""Run the demo, and make the README's picture and the console's in docs/images from it.

python -m tools.docs.take_pictures
"""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib import font_manager
from matplotlib.colors import PowerNorm
from PIL import Image, ImageDraw, ImageFont
from rich.console import Console
from rich.style import Style
from rich.terminal_theme import MONOKAI

from rtspeckle.monitor.console import screen
from rtspeckle.results import layout
from rtspeckle.results.folder import read_run
from rtspeckle.results.report.canvas import house_style, new_figure, to_png
from rtspeckle.stream.client import RunClient
from rtspeckle.stream.wire.status import Status

IMAGES = Path(__file__).resolve().parents[2] / "docs" / "images"
CELL_WIDTH, CELL_HEIGHT = 12, 24


def run_demo(folder: Path) -> Status:
    """Run the demo into `folder`, and return its last status from before nine tenths were done."""
    command = [sys.executable, "-m", "rtspeckle", "demo", "--quiet", "--out", str(folder)]
    with subprocess.Popen(command) as demo:
        while demo.poll() is None and not (folder / layout.LOCK).exists():
            time.sleep(0.1)
        with RunClient(folder) as client:
            kept = client.status()
            while not (status := client.status()).ended:
                if status.frames.used < 0.9 * (status.total_frames or 0):
                    kept = status
                time.sleep(0.2)
    if demo.returncode:
        raise SystemExit("the demo failed")
    return kept


def console_picture(status: Status) -> Image.Image:
    """The console at 80 x 24, as a terminal would draw it."""
    console = Console(file=io.StringIO(), width=80, height=24, color_system="truecolor")
    lines = console.render_lines(screen(status, console))
    picture = Image.new("RGB", (82 * CELL_WIDTH, 25 * CELL_HEIGHT), MONOKAI.background_color)
    for row, line in enumerate(lines):
        cells = [(character, part.style or Style()) for part in line for character in part.text]
        for column, (character, style) in enumerate(cells):
            x, y = (column + 1) * CELL_WIDTH, row * CELL_HEIGHT + CELL_HEIGHT // 2
            draw_cell(ImageDraw.Draw(picture), x, y, character, style)
    return picture


def draw_cell(pen: ImageDraw.ImageDraw, x: int, y: int, character: str, style: Style) -> None:
    ink = style.color.get_truecolor(MONOKAI) if style.color else MONOKAI.foreground_color
    paper = style.bgcolor.get_truecolor(MONOKAI) if style.bgcolor else MONOKAI.background_color
    if style.reverse:
        ink, paper = paper, ink
    pen.rectangle((x, y, x + CELL_WIDTH - 1, y + CELL_HEIGHT - 1), paper)
    if character == "▀":
        pen.rectangle((x, y, x + CELL_WIDTH - 1, y + CELL_HEIGHT // 2 - 1), ink)
        return
    face = font_manager.FontProperties(
        family="DejaVu Sans Mono", weight="bold" if style.bold else "normal"
    )
    font = ImageFont.truetype(font_manager.findfont(face), 20)
    pen.text((x, y), character, tuple(int(c * (0.6 if style.dim else 1)) for c in ink), font)


def demo_picture(folder: Path) -> Image.Image:
    """One frame and its sensor image, beside the report's S/N map."""
    result = read_run(folder).result
    if result is None or result.example is None or result.example.spots is None:
        raise SystemExit("the demo left no example frame")
    with house_style():
        figure = new_figure(9.6, 5.3)
        for left, image, colours, label in (
            (0.005, result.example.spots, "gray", "The wavefront sensor"),
            (0.505, result.example.image, "magma", f"One of {result.frames_used} science frames"),
        ):
            axes = figure.add_axes((left, 0.10, 0.4815, 0.872), xticks=[], yticks=[])
            stretch = PowerNorm(0.5, np.percentile(image, 30), clip=True)
            axes.imshow(image, cmap=colours, norm=stretch)
            axes.set_xlabel(label, size=15, labelpad=10)
        frames = Image.open(io.BytesIO(to_png(figure)))
    snr = Image.open(folder / "plots" / "snr-map.png")
    picture = Image.new("RGB", (frames.width + snr.width, snr.height), "white")
    picture.paste(frames)
    picture.paste(snr, (frames.width, 0))
    return picture


def main() -> None:
    IMAGES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        folder = Path("runs/demo")
        console_picture(run_demo(folder)).save(IMAGES / "console.png", optimize=True)
        few_colours = demo_picture(folder).quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=20)
        few_colours.save(IMAGES / "demo.png", optimize=True)


if __name__ == "__main__":
    main()

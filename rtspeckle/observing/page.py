"""One page, a figure for each star and the tables, for a night or for any set of runs."""

import base64
import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from rtspeckle.observing import tables
from rtspeckle.observing.calibrators import Astrometry
from rtspeckle.observing.matching import Companion, match
from rtspeckle.observing.measures import FLAGS, LIMIT_ARCSEC, MEASURES, Observation
from rtspeckle.results.files import replacing, write_text, writing
from rtspeckle.results.report.canvas import BLUE, house_style, new_figure, to_png
from rtspeckle.sources.subjects import name_key
from rtspeckle.text import printable

PAGE = "night.html"
PLOTS = "plots"
_SERIOUS = ("no-result", "doubt", "ghost")
_LINES = ("-", "--", ":", "-.")
_MOST_LABELS = 8


def write_results(
    out: Path,
    observations: Sequence[Observation],
    title: str,
    astrometry: Mapping[str, Astrometry] | None = None,
    remarks: Sequence[str] = (),
) -> list[dict[str, Any]]:
    """Write all that lies beside the runs, and return the rows of the measures."""
    companions, astrometry = match(observations), astrometry or {}
    rows = tables.measure_rows(observations, companions, out)
    calibration = {band: found.settings() for band, found in astrometry.items()}
    tables.write_tables(out, rows, companions, astrometry=calibration)
    used = {flag for row in rows for flag in row["flags"].split(",")}
    # A flag that every row has is said once.
    common = [flag for flag in FLAGS if all(flag in row["flags"].split(",") for row in rows)]
    faults = [f"{o.target}, {o.filter}: {o.fault}" for o in observations if o.fault]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(
            [jinja2.PackageLoader(name, ".") for name in (__package__, "rtspeckle.results.report")]
        ),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"printable": printable, "number": _number, "with_error": _with_error}
    page = environment.get_template("night.html.j2").render(
        title=title,
        counts=counts(observations, companions),
        rows=[_shown(row, out, common) for row in rows],
        limits=[each for each in LIMIT_ARCSEC if any(r[f"limit_mag_{each:g}"] >= 0 for r in rows)],
        companions=[tables.companion_row(each) for each in companions],
        astrometry=astrometry,
        remarks=[*(FLAGS[flag] for flag in common), *remarks, *faults],
        flags={flag: text for flag, text in FLAGS.items() if flag in used and flag not in common},
        serious=_SERIOUS,
        figures=_write_figures(out / PLOTS, observations, companions),
        files=(MEASURES, tables.COMPANIONS, tables.DOUBLE_STARS, f"{tables.ORBITIZE}/"),
    )
    write_text(out / PAGE, page)
    return rows


def counts(observations: Sequence[Observation], companions: Sequence[Companion]) -> dict[str, int]:
    stars = {name_key(each.target) for each in observations}
    real = [each for each in companions if each.nature != "ghost"]
    return {
        "Stars": len(stars),
        "With a companion": len({name_key(each.target) for each in real}),
        "Without a result": len(stars - {name_key(o.target) for o in observations if o.result}),
        "Frames used": sum(each.frames for each in observations),
    }


def _shown(row: dict[str, Any], out: Path, common: list[str]) -> dict[str, Any]:
    has_report = row["run"] and (out / row["run"] / "report.html").exists()
    link = quote(f"./{row['run']}/report.html", errors="surrogateescape") if has_report else ""
    flags = [flag for flag in row["flags"].split(",") if flag and flag not in common]
    return row | {"link": link, "flags": flags + ["ambiguous"] * row.get("ambiguous", False)}


def _number(value: float | None, digits: int) -> str:
    return "" if value is None or not math.isfinite(value) else f"{value:z.{digits}f}"


def _with_error(row: Mapping[str, Any], name: str, digits: int) -> str:
    """An error is never rounded to 0."""
    value = _number(row.get(name), digits)
    error = _number(max(row.get(f"{name}_error", math.nan), 10**-digits), digits)
    return f"{value} ± {error}" if value and error else value


def _write_figures(
    folder: Path, observations: Sequence[Observation], companions: Sequence[Companion]
) -> list[tuple[str, str]]:
    """Each star's name, with its figure in base64."""
    stars: dict[str, list[Observation]] = defaultdict(list)
    for each in observations:
        if each.result:
            stars[name_key(each.target)].append(each)
    names, figures = tables.star_files(each.target for each in observations), []
    bands_nm = sorted({each.wavelength_nm for each in observations if each.result})
    with writing(folder):
        folder.mkdir(exist_ok=True)
        for path in (*folder.glob("*.png"), *folder.glob("*.pdf")):
            if path.stem not in (names[key] for key in stars):
                path.unlink()
    with house_style(), matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in another script.
        for key, own in stars.items():
            found = [each for each in companions if name_key(each.target) == key]
            png = to_png(figure := star_figure(own, found, bands_nm))
            with replacing(folder / f"{names[key]}.png", durable=False) as file:
                file.write(png)
            with replacing(folder / f"{names[key]}.pdf", durable=False) as file:
                figure.savefig(file, format="pdf")
            figures.append((own[0].target, base64.b64encode(png).decode()))
    return figures


def star_figure(
    observations: Sequence[Observation], companions: Sequence[Companion], bands_nm: Sequence[float]
) -> Figure:
    """The limit of every run of one star, from blue to red, with its candidates."""
    figure = new_figure(5.2, 3.5)
    axes = figure.add_axes((0.12, 0.14, 0.85, 0.77))
    shades = matplotlib.colormaps["turbo"](np.linspace(0.1, 0.92, len(bands_nm)))
    colours = dict(zip(bands_nm, shades if len(bands_nm) > 1 else [BLUE], strict=True))
    for place, each in enumerate(observations):
        assert each.result is not None
        curve, alike = each.result.contrast, [o for o in observations if o.filter == each.filter]
        date = f", {each.epoch:.3f}" if len(alike) > 1 and math.isfinite(each.epoch) else ""
        axes.plot(
            curve.separation_mas / 1000,
            np.where(curve.limit_mag >= 0, curve.limit_mag, np.nan),
            _LINES[alike.index(each) % len(_LINES)],
            color=colours[each.wavelength_nm],
            label=each.filter + date if place < _MOST_LABELS else None,
        )
    for companion in companions:
        for detection in companion.detections:
            found, colour = detection.candidate, colours[detection.observation.wavelength_nm]
            at = found.separation_mas / 1000, found.delta_mag
            marker = "x" if companion.nature == "ghost" else "o"
            axes.errorbar(*at, found.delta_mag_error, fmt=marker, color=colour, markersize=5)
        axes.annotate(companion.component or "ghost", at, (7, -3), textcoords="offset points")
    name = printable(observations[0].target)
    name = name if len(name) <= 40 else f"{name[:39]}…"
    is_simulated = any("simulated" in each.flags for each in observations)
    axes.set_title(name + " (simulated)" * is_simulated, loc="left", parse_math=False)
    axes.set(xlabel="Separation (arcsec)", ylabel="Δm (mag), 5\N{GREEK SMALL LETTER SIGMA}")
    axes.set_xlim(left=0)
    axes.set_ylim(axes.get_ylim()[1] + 0.3, -0.3)
    axes.grid()
    axes.legend(loc="upper right")
    return figure

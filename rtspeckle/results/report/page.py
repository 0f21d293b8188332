"""Gathers what the report says, and fills the page's template."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from rtspeckle.config.load import config_to_toml
from rtspeckle.errors import InputError
from rtspeckle.results.files import replacing, writing
from rtspeckle.results.folder import RunFolder, read_run
from rtspeckle.results.report import curves, images, wording
from rtspeckle.results.report.canvas import house_style, to_png, typeset
from rtspeckle.text import printable

_PLOTS = ("snr-map", "contrast", "growth", "empty-sky", "frame", "spots", "conditions")
_MOST_FILES = 3


def write_page(folder: Path, page: Path, plot_folder: Path) -> Path:
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page}: the report's name must end in .html")
    if not page.parent.is_dir() and page.parent != folder:
        raise InputError(f"cannot write {page}: the folder {page.parent} does not exist")
    run = read_run(folder)
    frames, result, table = run.summary["frames"], run.result, run.sample_frames()
    candidates, doubt = (result.candidates, result.doubt) if result else (None, "")
    verdict = wording.judge(frames["used"], frames["rejected"], candidates, _limit(run), doubt)
    with house_style():
        figures = _figures(run, table, verdict.trusted)
        plots = {name: to_png(figure) for name, figure in figures.items() if figure}
    with writing(plot_folder):
        plot_folder.mkdir(exist_ok=True)
    for name in _PLOTS:
        if name in plots:
            _write(plot_folder / f"{name}.png", plots[name])
        else:
            (plot_folder / f"{name}.png").unlink(missing_ok=True)  # Of an earlier state of the run.
    _write(page, _render(run, table, verdict, plots).encode())
    return page


def _write(path: Path, content: bytes) -> None:
    with replacing(path, durable=False) as stream:
        stream.write(content)


def _figures(run: RunFolder, table: Table, trusted: bool) -> dict[str, Figure | None]:
    figures = {"conditions": curves.conditions(table)}
    result = run.result
    if result is None:
        return figures
    figures["snr-map"] = images.snr_map(result, run.config.sky, trusted)
    figures["empty-sky"] = curves.empty_sky_histogram(result.snr[result.empty_sky])
    if trusted:
        figures["contrast"] = curves.contrast_curve(result)
        figures["growth"] = curves.growth(result.depth, result.candidates)
    if example := result.example:
        figures["frame"] = images.frame_and_fit(example)
        if example.spots is not None:
            figures["spots"] = images.sensor_spots(example.spots, example.lenslets_px)
    return figures


def _render(run: RunFolder, table: Table, verdict: wording.Verdict, plots: dict[str, bytes]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["typeset"] = typeset
    summary, config = run.summary, run.config
    name = printable(run.path.resolve().name)
    return environment.get_template("page.html.j2").render(
        title=printable(config.sky.target) or name,
        subtitle=_subtitle(summary, name if config.sky.target else ""),
        verdict=verdict,
        trusted=verdict.trusted,
        tiles=_tiles(run, table, verdict.trusted),
        warnings=[printable(warning) for warning in _warnings(summary)],
        plots={name: base64.b64encode(png).decode() for name, png in plots.items()},
        candidates=run.result.candidates if run.result and verdict.trusted else (),
        threshold_snr=config.detection.threshold_snr,
        frames=summary["frames"],
        reasons={outcome: _reasons(summary, outcome) for outcome in ("rejected", "dropped")},
        facts=[(name, printable(value)) for name, value in _facts(run) if value],
        configuration=[printable(line) for line in config_to_toml(config).split("\n")],
        with_error=wording.with_error,
        halves_disagree=wording.halves_disagree,
        probability=lambda chance: "< 1e-15" if chance < 1e-15 else wording.ratio(chance, 1),
    )


def _limit(run: RunFolder) -> str:
    limit = run.summary.get("limit")
    return wording.limit_at(limit["flux_ratio"], limit["separation_mas"]) if limit else ""


def _subtitle(summary: dict[str, Any], name: str) -> list[str]:
    started = str(summary.get("started") or "")[:16].replace("T", " ")
    parts = (name, started and f"{started} UTC", summary.get("state"))
    return [printable(part) for part in parts if part]


def _warnings(summary: dict[str, Any]) -> list[str]:
    """The run's warnings, after one of our own if it has not finished."""
    state, detail = summary.get("state", "finished"), summary.get("detail", "")
    if state == "finished" or detail in summary["warnings"]:
        return summary["warnings"]
    what = {"failed": "failed", "stopped": "was stopped early"}.get(state, "had not finished")
    because = f": {detail.rstrip('.')}" if detail else ""
    return [f"The run {what}{because}.", *summary["warnings"]]


def _tiles(run: RunFolder, table: Table, trusted: bool) -> list[tuple[str, str]]:
    frames, result = run.summary["frames"], run.result
    tiles = [("Frames used", f"{frames['used']:,} of {frames['received']:,}")]
    if result:
        tiles.append(("Photons", wording.ratio(result.photons)))
    if trusted and _limit(run):
        limit, separation = _limit(run).split(" at ")
        tiles.append((f"5 sigma limit at {separation}", limit))
    r0_m = curves.numbers(table, "r0_m")
    if np.isfinite(r0_m).any():
        tiles.append(("Median seeing, r₀", f"{100 * np.nanmedian(r0_m):.1f} cm"))
    if run.summary.get("elapsed_s"):
        tiles.append(("Run time", wording.duration(run.summary["elapsed_s"])))
    return tiles


def _reasons(summary: dict[str, Any], outcome: str) -> list[tuple[str, int]]:
    reasons = summary.get(f"{outcome}_reasons", {})
    return sorted(((printable(why), n) for why, n in reasons.items()), key=lambda pair: -pair[1])


def _facts(run: RunFolder) -> list[tuple[str, str]]:
    config = run.config
    camera, source, result = config.camera, config.source, run.result
    band = f", {camera.bandwidth_nm:g} nm wide" if camera.bandwidth_nm else ""
    scale = f"{camera.pixel_scale_mas:g} mas stated"
    versions = run.summary.get("versions", {})
    simulated = config.simulation.companions if source.kind == "simulated" else ()
    planted = (*simulated, *config.detection.inject)
    unpaired = run.summary.get("unpaired")
    return [
        ("Science frames", _file_names(source.science.files) or source.kind),
        ("Sensor frames", _file_names(source.wfs.files) if source.wfs else ""),
        ("Planted", "; ".join(f"{wording.ratio(r)} at ({x:g}, {y:g}) px" for x, y, r in planted)),
        ("Unpaired frames", f"{unpaired:,}" if unpaired else ""),
        ("Instrument", f"{config.telescope.diameter_m:g} m at {camera.wavelength_nm:g} nm{band}"),
        ("Pixel scale", f"{result.pixel_scale_mas:.4g} mas used, {scale}" if result else scale),
        ("Versions", ", ".join(f"{name} {number}" for name, number in versions.items())),
    ]


def _file_names(files: Sequence[Path]) -> str:
    more = f" and {len(files) - _MOST_FILES:,} more" if len(files) > _MOST_FILES else ""
    return ", ".join(path.name for path in files[:_MOST_FILES]) + more

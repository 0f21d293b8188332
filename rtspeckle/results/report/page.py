"""Gathers what the report says, and fills the page's template."""

import base64
import math
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from astropy.table import Table
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from rtspeckle.config.load import config_to_toml
from rtspeckle.detection.result import INTERFEROMETRY, WAVEFRONT_FIT, delta_mag
from rtspeckle.errors import InputError
from rtspeckle.results.files import replacing, writing
from rtspeckle.results.folder import RunFolder, read_run
from rtspeckle.results.report import curves, images, instrument, paper, wording
from rtspeckle.results.report.canvas import house_style, to_png, typeset
from rtspeckle.results.tables import epoch_year, filter_name
from rtspeckle.text import printable

_PLOTS = (
    *("snr-map", "contrast", "growth", "empty-sky", "frame", "spots", "conditions"),
    *("picture", "instrument", "limit"),
)
_PLOT_FILES = (*(f"{name}.png" for name in _PLOTS), "limit.pdf")
_MOST_EVENTS = 200
_MOST_FILES = 3
_ZERNIKES = (
    *("Focus", "Astigmatism, sin 2θ", "Astigmatism, cos 2θ", "Coma, sin θ", "Coma, cos θ"),
    *("Trefoil, sin 3θ", "Trefoil, cos 3θ", "Spherical"),
    *("Second astigmatism, cos 2θ", "Second astigmatism, sin 2θ"),
    *("Quadrafoil, cos 4θ", "Quadrafoil, sin 4θ"),
)


def write_page(folder: Path, page: Path, plot_folder: Path) -> Path:
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page}: the report's name must end in .html")
    if not page.parent.is_dir() and page.parent != folder:
        raise InputError(f"cannot write {page}: the folder {page.parent} does not exist")
    run = read_run(folder)
    frames, result, table = run.summary["frames"], run.result, run.sample_frames()
    candidates, doubt = (result.candidates, result.doubt) if result else (None, "")
    counts, north_stated = (frames["used"], frames["rejected"]), run.config.sky.north_stated
    scope = (result.searched_mas, result.notices) if result else ((), ())
    verdict = wording.judge(*counts, candidates, _limit(run), doubt, north_stated, *scope)
    verdict = verdict.marked(run.simulated, len(run.config.detection.inject))
    with house_style():
        figures = _figures(run, table, verdict.trusted)
        plots = {name: to_png(figure) for name, figure in figures.items() if figure}
    files = {f"{name}.png": png for name, png in plots.items()}
    if result and verdict.trusted:
        figure = paper.limit_figure(result, run.config, run.simulated)
        files |= {f"limit.{kind}": figure.to_bytes(kind) for kind in ("png", "pdf")}
        plots["limit"] = files["limit.png"]
    with writing(plot_folder):
        plot_folder.mkdir(exist_ok=True)
    for name in _PLOT_FILES:
        if name in files:
            _write(plot_folder / name, files[name])
        else:
            (plot_folder / name).unlink(missing_ok=True)  # Of an earlier state of the run.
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
        figures["picture"] = images.object_picture(result, run.config.sky)
        figures["instrument"] = instrument.learned_instrument(result.instrument_maps)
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
    environment.filters |= {"typeset": typeset, "with_code": _with_code}
    summary, config, result = run.summary, run.config, run.result
    events = summary.get("events", [])
    epoch = epoch_year(result) if result else math.nan
    name = printable(run.path.resolve().name)
    return environment.get_template("page.html.j2").render(
        title=printable(config.sky.target) or name,
        subtitle=_subtitle(summary, name if config.sky.target else ""),
        verdict=verdict,
        trusted=verdict.trusted,
        tiles=_tiles(run, table, verdict.trusted),
        fitted=not result or result.method == WAVEFRONT_FIT,
        methods=(WAVEFRONT_FIT, INTERFEROMETRY),
        both_methods=bool(result and result.contrast.limit_by_method),
        method_note=wording.method_note(result.method, result.method_reason) if result else "",
        sky=_sky_tiles(run),
        zernikes=_zernikes(run) if verdict.trusted else [],
        events=[_event(event) for event in events[-_MOST_EVENTS:]],
        earlier_events=max(len(events) - _MOST_EVENTS, 0),
        north_stated=config.sky.north_stated,
        epoch=f"{epoch:.4f}" if math.isfinite(epoch) else "-",
        filter_name=filter_name(config),
        resolution_mas=result.resolution_mas if result else math.nan,
        warnings=[printable(warning) for warning in _warnings(summary)],
        plots={name: base64.b64encode(png).decode() for name, png in plots.items()},
        candidates=run.result.candidates if run.result and verdict.trusted else (),
        threshold_snr=config.detection.threshold_snr,
        frames=summary["frames"],
        reasons={outcome: _reasons(summary, outcome) for outcome in ("rejected", "dropped")},
        facts=[(name, printable(value)) for name, value in _facts(run) if value],
        configuration=[printable(line) for line in config_to_toml(config).split("\n")],
        wording=wording,
        probability=lambda chance: "< 1e-15" if chance < 1e-15 else wording.ratio(chance, 1),
    )


def _with_code(text: str) -> Markup:
    """The text, escaped, with what stands between backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _event(event: dict[str, Any]) -> list[str]:
    frame, time_s = event.get("frame"), event.get("time_s")
    clock = time.strftime("%H:%M:%S", time.gmtime(time_s)) if time_s is not None else "-"
    return ["-" if frame is None else f"{frame:,}", clock, printable(event.get("text", ""))]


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
    if result and result.locked_share is not None:
        tiles.append(("Frames locked", wording.percent(result.locked_share)))
    if result:
        tiles.append(("Photons", wording.ratio(result.photons)))
    if result and trusted and _limit(run):
        limit = run.summary["limit"]
        mas, mag = limit["separation_mas"], float(delta_mag(limit["flux_ratio"]))
        place = f"{mas:.0f} mas, {mas / result.resolution_mas:.1f} lambda/D"
        depth = f"{mag:.1f} mag" if mag >= 0 else "none"
        tiles.append((f"5 sigma at {place}", depth))
    r0_m = curves.numbers(table, "r0_m")
    if np.isfinite(r0_m).any():
        tiles.append(("Median seeing, r₀", f"{100 * np.nanmedian(r0_m):.1f} cm"))
    if run.summary.get("elapsed_s"):
        tiles.append(("Run time", wording.duration(run.summary["elapsed_s"])))
    return tiles


def _sky_tiles(run: RunFolder) -> list[tuple[str, str]]:
    facts = wording.sky_facts(run.result.sky if run.result else None)
    tiles = [(name, value or "not seen") for name, value in facts]
    if place := run.summary.get("star"):
        tiles.append(("The star's last place", f"({place['x_px']:.1f}, {place['y_px']:.1f}) px"))
    if (share := run.summary.get("saturated_share")) is not None:
        tiles.append(("Saturated frames", wording.percent(share)))
    return tiles


def _zernikes(run: RunFolder) -> list[tuple[int, str, float, float]]:
    """Noll's number, the name, and the amount in radians and in nm."""
    amounts = run.result.static_zernike_rad if run.result else ()
    nm_per_rad = run.config.camera.wavelength_nm / (2 * math.pi)
    return [
        (number, name, amount, amount * nm_per_rad)
        for number, (name, amount) in enumerate(zip(_ZERNIKES, amounts, strict=False), 4)
    ]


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
    times = map(time.gmtime, result.observed_s if result else ())
    observed = " to ".join(time.strftime("%Y-%m-%d %H:%M:%S", each) for each in times)
    unpaired, gain = run.summary.get("unpaired"), result.bootstrap_gain if result else 1.0
    return [
        ("Science frames", _file_names(source.science.files) or source.kind),
        ("Sensor frames", _file_names(source.wfs.files) if source.wfs else ""),
        ("Observed", observed and f"{observed} UTC"),
        ("Method", _method(run)),
        ("Frames by method", _frames_by_method(run)),
        ("Bootstrap", f"without it the limit would be {gain:.2f} times as high" * (gain != 1)),
        ("Simulated companions", _companions(simulated)),
        ("Injected companions", _companions(config.detection.inject)),
        ("Unpaired frames", f"{unpaired:,}" if unpaired else ""),
        ("Instrument", f"{config.telescope.diameter_m:g} m at {camera.wavelength_nm:g} nm{band}"),
        ("Pixel scale", f"{result.pixel_scale_mas:.4g} mas used, {scale}" if result else scale),
        ("Versions", ", ".join(f"{name} {number}" for name, number in versions.items())),
    ]


def _method(run: RunFolder) -> str:
    if run.result is None or run.result.method != WAVEFRONT_FIT:
        return run.result.method if run.result else ""
    if run.config.wfs is not None:
        return f"{WAVEFRONT_FIT}, from the sensor's phase"
    start = "a steady core" if run.result.locked_share is None else "a search in the speckles"
    return f"{WAVEFRONT_FIT} without a sensor, from {start}"


def _frames_by_method(run: RunFolder) -> str:
    counts = run.result.frames_by_method if run.result else {}
    return "; ".join(f"{name} {count:,}" for name, count in counts.items()) * (len(counts) > 1)


def _companions(companions: Sequence[tuple[float, float, float]]) -> str:
    return "; ".join(f"{wording.ratio(ratio)} at ({x:g}, {y:g}) px" for x, y, ratio in companions)


def _file_names(files: Sequence[Path]) -> str:
    more = f" and {len(files) - _MOST_FILES:,} more" if len(files) > _MOST_FILES else ""
    return ", ".join(path.name for path in files[:_MOST_FILES]) + more

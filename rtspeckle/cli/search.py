"""`rtspeckle search`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtspeckle.cli import options
from rtspeckle.errors import InputError

if TYPE_CHECKING:
    from rtspeckle.results.folder import RunFolder

_MEASURED_SNR = 3.0
"""At a place that was known beforehand, a flux of this S/N is worth a magnitude."""


def search(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A finished run's folder.")],
    settings: options.Settings = None,
    places: Annotated[
        list[str] | None,
        typer.Option(
            "--at", metavar="ARCSEC,DEGREES", help="Measure the flux at this place. Repeatable."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write a copy, and leave RUN as it is.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the candidates and the places as JSON.")
    ] = False,
    quiet: options.Quiet = False,
) -> None:
    """Search a run's stored sums again, with no new fit.

    --set gives the run another north, pixel scale, name or threshold, and its maps, tables and
    report are written anew. --at takes a separation and a position angle, and changes no file.

    Example:
        rtspeckle search runs/first --set sky.north_angle_deg=93.1 --set sky.scale_mas=48.2
    """
    wanted = [_place(text) for text in places or ()]
    options.use_one_thread()
    from rtspeckle.monitor.view import show_once
    from rtspeckle.observing.search import search_run, with_settings
    from rtspeckle.results.folder import read_run
    from rtspeckle.stream.client import RunClient

    if settings or out or not wanted:
        search_run(run, with_settings(read_run(run).config, settings or ()), out, overwrite)
    found = read_run(out or run)
    readings = [_reading(found, *place) for place in wanted]
    if as_json:
        print(json.dumps({"candidates": found.summary["candidates"], "places": readings}, indent=2))
    elif readings:
        for reading in readings:
            print(_sentence(reading, found.config.sky.north_stated))
    elif not quiet:
        with RunClient(str(found.path)) as client:
            show_once(client.status())


def _place(text: str) -> tuple[float, float]:
    try:
        arcsec, angle_deg = map(float, text.split(","))
    except ValueError:
        arcsec = angle_deg = math.nan
    if not (0 < arcsec < 1e6 and math.isfinite(angle_deg)):
        raise InputError(f"--at takes ARCSEC,DEGREES, such as 0.62,131.5, not {text}")
    return 1000 * arcsec, angle_deg % 360


def _reading(run: "RunFolder", separation_mas: float, angle_deg: float) -> dict[str, Any]:
    from rtspeckle.detection.result import delta_mag
    from rtspeckle.observing.search import read_place

    if run.result is None:
        raise InputError(f"{run.path} holds no result: its run has used too few frames")
    found = read_place(run.result, run.config.sky, separation_mas, angle_deg)
    fields = {
        "separation_mas": separation_mas,
        "position_angle_deg": angle_deg,
        **vars(found),
        "delta_mag": float(delta_mag(found.flux_ratio)) if found.snr >= _MEASURED_SNR else None,
        "limit_mag": float(delta_mag(found.limit)),
    }
    return {key: v if v is not None and math.isfinite(v) else None for key, v in fields.items()}


def _sentence(reading: dict[str, Any], north_stated: bool) -> str:
    text = "At {:g} arcsec and {:g} degrees{}: ".format(
        reading["separation_mas"] / 1000,
        reading["position_angle_deg"],
        "" if north_stated else " from +y, as north is not stated",
    )
    text += f"candidate {reading['candidate']}, " if reading["candidate"] else ""
    text += "flux ratio {flux_ratio:.3g} +/- {flux_ratio_error:.2g}, S/N {snr:.1f}".format(
        **reading
    )
    text += "" if reading["delta_mag"] is None else f", {reading['delta_mag']:.2f} mag"
    limit_mag = reading["limit_mag"]
    return text + ("." if limit_mag is None else f". The 5 sigma limit is {limit_mag:.2f} mag.")

"""`rtspeckle plan`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtspeckle.cli import options
from rtspeckle.errors import InputError

if TYPE_CHECKING:
    from rtspeckle.observing.planning.outcome import Observation

_WAVEFRONTS = {
    "sensor": "from the sensor",
    "lock": "locked, from the speckles alone",
    None: "no lock",
}


def plan(
    config: Annotated[Path, typer.Argument(metavar="FILE", help="The instrument's configuration.")],
    magnitude: Annotated[float, typer.Option(metavar="V", help="The star's V magnitude.")],
    frames: Annotated[int, typer.Option(metavar="N", help="The number of frames.")] = 1000,
    exposure_ms: Annotated[float, typer.Option(metavar="MS", help="A frame's exposure.")] = 2.0,
    seeing_arcsec: Annotated[
        float, typer.Option(metavar="S", help="The seeing at 500 nm, towards the star.")
    ] = 1.0,
    pause_ms: Annotated[
        float, typer.Option(metavar="MS", help="The time between one exposure and the next.")
    ] = 0.0,
    wind_m_s: Annotated[
        float, typer.Option(metavar="W", help="The layers' mean wind: 0.31 r0 / coherence time.")
    ] = 12.0,
    throughput: Annotated[
        float, typer.Option(metavar="T", help="Of the air, the optics and the detector together.")
    ] = 0.4,
    sensor_band_nm: Annotated[
        float, typer.Option(metavar="NM", help="The width of the band that a sensor gets.")
    ] = 300.0,
    settings: options.Settings = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Say how deep an observation will go, before it is made.

    It gives the photons, the limit against separation by each method, and the CPU time. It also
    says what limits the result, and which exposure, band and pixel scale would go deepest.

    Example:
        rtspeckle plan configs/camera-alone.toml --magnitude 5 --frames 5000 --seeing-arcsec 1.3
    """
    conditions = {
        "magnitude": (magnitude, -5, 25),
        "frames": (frames, 4, 1e10),
        "exposure_ms": (exposure_ms, 0.01, 10_000),
        "seeing_arcsec": (seeing_arcsec, 0.1, 10),
        "pause_ms": (pause_ms, 0, 100_000),
        "wind_m_s": (wind_m_s, 0.1, 200),
        "throughput": (throughput, 1e-6, 1),
        "sensor_band_nm": (sensor_band_nm, 0.1, 3000),
    }
    for name, (value, low, high) in conditions.items():
        if not low <= value <= high:
            raise InputError(f"--{name.replace('_', '-')} must be {low:g} to {high:g}, not {value}")
    loaded = options.load(config, settings)
    from rtspeckle.observing.planning.plan import observation_of, plan_of
    from rtspeckle.pipeline.timing import transform_seconds

    observation = observation_of(loaded, **{name: each[0] for name, each in conditions.items()})
    planned = plan_of(observation, transform_seconds())
    print(json.dumps(planned) if as_json else "\n".join(_lines(observation, planned)))


def _lines(observation: "Observation", planned: dict[str, Any]) -> Iterator[str]:
    from rtspeckle.detection.result import INTERFEROMETRY, WAVEFRONT_FIT
    from rtspeckle.results.report.wording import duration

    total_s = observation.frames * (observation.exposure_ms + observation.pause_ms) / 1000
    yield (
        f"V = {observation.magnitude:g}: {observation.frames:,} frames of "
        f"{observation.exposure_ms:g} ms, {duration(total_s)} in all"
    )
    yield f"Seeing     r0 = {100 * planned['r0_m']:.1f} cm, D/r0 = {planned['d_over_r0']:.1f}"
    yield (
        f"Photons    {_rough(planned['photons_per_frame'])} a frame, "
        f"{_rough(planned['photons_per_speckle'])} a speckle; "
        f"the peak is near {_rough(planned['peak_adu'])} ADU"
    )
    yield f"Wavefront  {_WAVEFRONTS[planned['wavefront']]}"
    yield (
        f"CPU        about {duration(planned['cpu_s'])} on this machine, or "
        f"{_rough(max(planned['live_cores'], 1))} cores to keep up live"
    )
    yield f"Limit      {_limit(planned['limit'])}, set by {planned['limited_by']}"
    yield ""
    yield "5 sigma limits in magnitudes:"
    yield f"{'mas':>7}{'lambda/D':>10}{'the run':>9}{'confirmed fit':>15}{'interferometry':>16}"
    for row in planned["contrast"]:
        fit, speckle = map(row["delta_mag_by_method"].get, (WAVEFRONT_FIT, INTERFEROMETRY))
        cells = ((row["delta_mag"], 9), (fit, 15), (speckle, 16))
        yield f"{row['separation_mas']:7.0f}{row['separation_lambda_over_d']:10.0f}" + "".join(
            ("-" if mag is None else f"{mag:.1f}").rjust(width) for mag, width in cells
        )
    yield ""
    best = planned["advised"]
    if best["limit"]["delta_mag"] is None:
        yield "No exposure, band or pixel scale gives a limit there in this time."
    else:
        yield (
            f"Advised    {best['frames']:,} frames of {best['exposure_ms']:g} ms, a band of "
            f"{best['bandwidth_nm']:.0f} nm, {best['pixel_scale_mas']:g} mas a pixel"
        )
        yield f"           {_limit(best['limit'])}; wavefront: {_WAVEFRONTS[best['wavefront']]}"
    if best["bandwidth_nm"] > observation.bandwidth_nm:
        yield "           A wider band needs its dispersion corrected, or a star near the zenith."
    yield from (f"Warning: {sentence}" for sentence in planned["warnings"])


def _rough(value: float) -> str:
    """To two digits."""
    return f"{float(f'{value:.2g}'):,.12g}"


def _limit(limit: dict[str, Any]) -> str:
    depth = "none" if limit["delta_mag"] is None else f"{limit['delta_mag']:.1f} mag"
    return f"{depth} at {limit['separation_mas']:.0f} mas"

"""What the commands that start a run have in common."""

import functools
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rtspeckle.config.schema import Config

_THREAD_VARIABLES = ("OPENBLAS", "OMP", "MKL", "NUMBA")

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The run folder. By default, a new one under runs/."),
]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", min=0, help="Workers on this host. By default, one for each core."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a setting. Repeatable."),
]
Frames = Annotated[int | None, typer.Option(metavar="N", min=1, help="Finish after N frames.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Continue the run in --out from its checkpoint.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier run in --out.")]
Listen = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Let other hosts join at tcp://HOST:PORT."),
]
Keys = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder from `rtspeckle keygen`, for --listen."),
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Go beyond loopback without keys or encryption.")
]
Wavefronts = Annotated[
    bool, typer.Option("--wavefronts", help="Write the fitted wavefronts to wavefronts.fits.")
]
Align = Annotated[
    bool, typer.Option("--align", help="Show the light, the focus and the sensor, to align by.")
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show nothing but errors.")]


def use_one_thread() -> None:
    """Keep numerical libraries from starting threads. It must come before they are imported."""
    for library in _THREAD_VARIABLES:
        os.environ[f"{library}_NUM_THREADS"] = "1"


def load(path: Path, settings: Sequence[str] | None, **run: Any) -> "Config":
    """The configuration with `--set` applied, and then the [run] keys that flags have given."""
    use_one_thread()
    from rtspeckle.config.load import config_from_dict, load_config

    tables = load_config(path, settings or ()).model_dump(exclude_none=True)
    tables["run"] |= {
        key: value for key, value in run.items() if value is not None and value is not False
    }
    return config_from_dict(tables)


def launch(
    config: "Config", out: Path | None, name: str, quiet: bool, align: bool = False, **plan: Any
) -> None:
    """Carry out a run, and show it unless `quiet`. `plan` holds further fields of its `Plan`."""
    from rtspeckle.errors import InputError
    from rtspeckle.stream.supervisor.process import Plan, supervise

    if out is None and plan.get("resume"):
        raise InputError("--resume needs the run's folder: give it with --out")
    alone = plan.get("own_source", True) and not (config.run.listen or plan.get("make_feeder"))
    if config.run.workers == 0 and alone:
        raise InputError("with no worker on this host, give --listen so that others can join")
    view = None if quiet else functools.partial(_show, align=align)
    supervise(Plan(config, out or _new_folder(name), view=view, **plan))


def _show(folder: Path, align: bool) -> None:
    from rtspeckle.monitor.view import follow_run

    follow_run(folder, align)


def _new_folder(name: str) -> Path:
    folder = Path("runs") / f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    return folder.with_name(f"{folder.name}-{os.getpid()}") if folder.exists() else folder

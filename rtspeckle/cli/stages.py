"""`rtspeckle accumulator`, `source` and `worker`: one stage alone."""

import functools
from pathlib import Path
from typing import Annotated

import typer

from rtspeckle.cli import options

_Run = Annotated[
    str, typer.Argument(help="The run's address or, on its own host, its folder.", metavar="RUN")
]
_Key = Annotated[
    Path | None, typer.Option(metavar="FILE", help="This host's key from `rtspeckle keygen`.")
]
_Wait = Annotated[
    float, typer.Option(metavar="S", min=1, help="Give up when the run is silent for this long.")
]


def accumulator(
    config: Annotated[Path, typer.Argument(help="The configuration, with its [source].")],
    out: options.Out = None,
    listen: options.Listen = None,
    keys: options.Keys = None,
    insecure: options.Insecure = False,
    settings: options.Settings = None,
    frames: options.Frames = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Keep a run whose source and workers are started apart.

    It holds the configuration, the calibration and the run folder, and gives the other stages all
    that they need.

    Example:
        rtspeckle accumulator bench.toml --out runs/sirius --listen tcp://0.0.0.0:5800 --keys keys
    """
    loaded = options.load(
        config,
        settings,
        workers=0,
        stop_after_frames=frames,
        listen=listen,
        keys=keys,
        insecure=insecure,
    )
    options.launch(loaded, out, "run", quiet, resume=resume, overwrite=overwrite, own_source=False)


def source(
    run: _Run,
    key: _Key = None,
    insecure: options.Insecure = False,
    settings: options.Settings = None,
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write every raw frame to this folder.")
    ] = None,
    wait: _Wait = 300.0,
) -> None:
    """Feed an accumulator's run from this host's cameras or files.

    It opens the [source] of the accumulator's configuration; --set changes that for this host.
    Ctrl-C finishes the run.

    Example:
        rtspeckle source tcp://control:5800 --key bench.key --record /data/sirius
    """
    options.use_one_thread()
    from rtspeckle.stream import signals
    from rtspeckle.stream.client import run_address
    from rtspeckle.stream.source.process import serve_source
    from rtspeckle.stream.supervisor.children import start_log
    from rtspeckle.stream.wire.security import client_key

    address = run_address(run)
    own_key = client_key(address, key, insecure)
    start_log(None)
    signals.catch()
    serve_source(address, own_key, settings or (), record, wait)


def worker(
    run: _Run,
    key: _Key = None,
    insecure: options.Insecure = False,
    workers: Annotated[int, typer.Option(metavar="N", min=1, help="How many to start.")] = 1,
    wait: _Wait = 300.0,
) -> None:
    """Lend this host's cores to a run.

    Workers get the configuration and the calibration from the run, may join and leave at any time,
    and exit when it ends.

    Example:
        rtspeckle worker tcp://control:5800 --key node1.key --workers 16
    """
    options.use_one_thread()
    from rtspeckle.stream.client import run_address
    from rtspeckle.stream.wire.security import client_key

    address = run_address(run)
    own_key = client_key(address, key, insecure)
    from rtspeckle.stream.supervisor.process import supervise_workers
    from rtspeckle.stream.worker.process import serve_worker

    supervise_workers(workers, functools.partial(serve_worker, address, own_key, wait))

"""`rtspeckle keygen`."""

from pathlib import Path
from typing import Annotated

import typer

from rtspeckle.text import printable


def keygen(
    folder: Annotated[Path, typer.Argument(help="The run's keys; it is made if need be.")],
    names: Annotated[list[str], typer.Argument(help="A name for each host that may join.")],
) -> None:
    """Make the keys with which other hosts join a run.

    Give the folder to the run with --keys, and copy each NAME.key to its host for --key. To shut a
    host out, remove allowed/NAME.pub from the folder.

    Example:
        rtspeckle keygen keys node1 node2
    """
    from rtspeckle.stream.wire.security import make_key

    for name in names:
        print(printable(f"{make_key(folder, name)}: copy this to {name}, and keep it secret"))

"""The interface of a source of frames."""

from collections.abc import Iterator
from types import TracebackType
from typing import Protocol, Self

from rtspeckle.frames import Array, Frame


class FrameSource(Protocol):
    """Frames from a camera, a recording or a simulation. Use it as a context manager.

    A plug-in is a callable `(Config) -> FrameSource` in the entry point group `rtspeckle.sources`.
    A live source may also have `can_wait = True`: it cannot seek, but loses nothing by being read
    later, so the run stops reading it when its queue is full and drops no frame.
    """

    live: bool
    """Whether frames come at their own pace, and so may have to be dropped."""
    length: int | None
    """The number of frames, where it is known."""
    shape: tuple[int, int] | None
    """(rows, columns) of the science frames; None until a frame came."""
    wfs_reference: Array | None
    """The sensor's image of a flat wavefront, from a source that knows its own."""
    warnings: list[str]
    """Sentences for the user. They are kept current, so show the list and do not collect it."""
    unpaired: int
    """Science frames that were left out because no sensor frame matched them."""

    def frames(self, start: int = 0) -> Iterator[Frame | None]:
        """Frames with ids from `start`, without gaps. Each owns its pixels.

        None says that nothing came within about 0.1 s, so that the caller can do other work.

        Args:
            start: The first frame's id. It is above 0 when a run is resumed.
        """
        ...

    def __enter__(self) -> Self: ...

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None: ...

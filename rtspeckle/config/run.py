"""The [run] section."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from rtspeckle.config.section import Section


class Run(Section):
    """The processes of a run. Nothing here changes what a frame contributes."""

    workers: int | None = Field(None, ge=0, le=1024)
    """Workers on this host. By default one for each core; 0 leaves the work to other hosts."""
    stop_after_frames: int | None = Field(None, ge=1)
    """Finish once this many frames have been received."""
    stop_after_s: float | None = Field(None, gt=0)
    """Finish after this time."""
    stop_at_limit: float | None = Field(None, gt=0, lt=1)
    """Finish once the 5 sigma limit on the flux ratio is this deep. That may be noticed up to
    15 s late."""
    limit_separation_mas: float | None = Field(None, gt=0)
    """The separation at which the limit is shown, and compared with `stop_at_limit`. By default
    about 5 lambda/D."""
    overflow: Literal["interferometry", "spool", "drop-oldest", "drop-newest"] = "interferometry"
    """What a live run does when its queue is full. With `interferometry`, the oldest frames get
    speckle interferometry alone, which is much quicker than the fit. With `spool`, frames wait on
    disk for the fit. The others drop frames."""
    spool_gb: float = Field(10.0, gt=0)
    """The most disk space that spooled frames may take. Beyond it, new frames are dropped."""
    queue_frames: int = Field(256, ge=16)
    """The most frames that wait for the fit in a live run."""
    buffer_mb: float = Field(160.0, ge=1)
    """Memory for the frames that wait, and for those kept until the next checkpoint."""
    record: bool = False
    """Write every raw frame to `record/` in the run folder."""
    wavefronts: bool = False
    """Write every fitted wavefront to `wavefronts.fits` in the run folder."""
    checkpoint_s: float = Field(5.0, ge=0.1)
    """Time between checkpoints."""
    frame_timeout_s: float = Field(120.0, gt=0, le=1e6)
    """A worker that spends longer than this for each frame of its task counts as hung, and is
    ended. Learning, and a worker's first frame, may take ten times as long."""
    max_attempts: int = Field(5, ge=1)
    """Once this many workers have died or hung on a task, the frame that causes it is rejected."""
    listen: str | None = None
    """An address for other hosts, such as `tcp://0.0.0.0:5800`; `*` for a port picks a free one."""
    source_listen: str | None = None
    """Where the source serves frames to other hosts. By default, a free port beside `listen`."""
    keys: Path | None = None
    """The folder that `rtspeckle keygen` made. It is required for any address beyond loopback."""
    insecure: bool = False
    """Allow addresses beyond loopback without keys, open to anyone who can reach them."""

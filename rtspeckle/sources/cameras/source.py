"""The source that reads one or two cameras, each of any kind."""

import contextlib
import time
from pathlib import Path
from typing import Any, Protocol

from rtspeckle.config.schema import Config
from rtspeckle.config.source import Feed
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.sources.cameras.folder import WatchedFolder
from rtspeckle.sources.cameras.genicam import GenICamCamera
from rtspeckle.sources.cameras.micromanager import MicroManagerCamera
from rtspeckle.sources.cameras.milk import MilkCamera, counter_lead
from rtspeckle.sources.live import Arrival, Exposure, LiveSource
from rtspeckle.sources.pairing import Pairer
from rtspeckle.sources.sky_angles import SkyAngles

_IDLE_S = 0.001


class Camera(Protocol):
    """A camera that is open and set up. Its closing is on the stack that it was made with."""

    warning: str | None

    def start(self) -> None: ...

    def read(self) -> Exposure | None:
        """The oldest frame that has not been read, without waiting for one."""
        ...


class CameraSource(LiveSource):
    """Polls the cameras in turn; their drivers' buffers bridge the time between polls."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        source = config.source
        if config.wfs and source.wfs is None:
            raise InputError("there is a [wfs] section, but no [source.wfs] to name its camera")
        if source.wfs and config.wfs is None:
            raise InputError("[source.wfs] names a camera, but there is no [wfs] section")
        self._feeds = {"science": source.science} | ({"wfs": source.wfs} if source.wfs else {})
        self._cameras: dict[str, Camera] = {}
        self._started = False
        only_files = all(self._kind(feed) == "folder" for feed in self._feeds.values())
        if source.wait and not only_files:
            raise InputError("source.wait is for a folder or a publisher; a camera cannot wait")
        self.can_wait = only_files and source.wait is not False

    def open(self, devices: contextlib.ExitStack) -> None:
        drivers: dict[Any, Any] = {}  # Two cameras on one driver share it.
        for role, feed in self._feeds.items():
            kind, section = self._kind(feed), f"source.{role}"
            if kind == "folder":
                sky = SkyAngles(self.config.sky)
                self._cameras[role] = WatchedFolder(feed, section, devices, sky, self._images(role))
            elif kind == "genicam":
                self._cameras[role] = GenICamCamera(feed, section, devices, drivers)
            elif kind == "micromanager":
                by_counter = self.config.source.pairing.by == "counter" and len(self._feeds) > 1
                self._cameras[role] = MicroManagerCamera(
                    feed, section, devices, drivers, by_counter
                )
            elif kind == "milk":
                self._cameras[role] = MilkCamera(feed, section, devices)
            else:
                raise InputError(
                    f"{section}.kind = {shown(kind)} must be micromanager, genicam, milk or folder"
                )

    def receive(self) -> list[Arrival]:
        if not self._started:  # Only now, so that no buffer overflows while the run starts.
            self._started = True
            for camera in reversed(self._cameras.values()):
                camera.start()
        arrivals: list[Arrival] = []
        for role, camera in self._cameras.items():
            is_science = role == "science"
            if isinstance(camera, WatchedFolder) and not self.needs(is_science):
                continue
            if exposure := camera.read():
                arrivals.append((exposure, None) if is_science else (None, exposure))
            self.note(role, camera.warning)
        if not arrivals:
            time.sleep(_IDLE_S)
        return arrivals

    def align_counters(self, pairer: Pairer[Exposure]) -> None:
        """milk's cnt0 counts from a stream's creation, and not from a trigger that both share."""
        science, sensor = self._cameras["science"], self._cameras["wfs"]
        settings = self.config.source.pairing
        is_stated = settings.by == "counter" or settings.counter_offset != 0
        lead = None
        if isinstance(science, MilkCamera) and isinstance(sensor, MilkCamera):
            lead = counter_lead(science, sensor, settings.counter_ratio)
        elif not isinstance(science, MilkCamera) and not isinstance(sensor, MilkCamera):
            return
        if is_stated:
            doubt = (
                f"The sensor's cnt0 leads the science camera's by {lead} for frames that come "
                f"together, but source.pairing.counter_offset is {settings.counter_offset}."
            )
            is_doubted = lead not in (None, settings.counter_offset) and not pairer.restarts
            self.note("lead", doubt if is_doubted else None)
            return
        pairer.align(lead)
        self.note(
            "method",
            "The frames carry no times, so those that come together are paired, and then followed "
            "by their counters. That is right only if one trigger drives both cameras and they "
            "deliver within half a frame of each other; "
            + (
                "frames with times need neither."
                if lead is None
                else f'otherwise set source.pairing.by = "counter" and counter_offset, which seems '
                f"to be {lead}."
            ),
        )

    def _images(self, role: str) -> list[Path]:
        camera, wfs = self.config.camera, self.config.wfs
        if role == "wfs" and wfs:
            return [path for path in (wfs.dark, wfs.reference) if path]
        return [path for path in (camera.dark, camera.flat, camera.bad_pixels) if path]

    def _kind(self, feed: Feed) -> str:
        return feed.kind or self.config.source.kind

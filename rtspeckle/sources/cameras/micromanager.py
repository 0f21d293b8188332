"""A camera of a Micro-Manager hardware configuration, through pymmcore."""

import contextlib
import difflib
import os
import re
import time
from collections import deque
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rtspeckle.config.source import Feed
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sources.formats.stack import cause_of, stated_depth
from rtspeckle.sources.live import Exposure

# Adapters have no common name for the property that chooses the trigger.
_TRIGGER_PROPERTIES = ("TriggerMode", "Trigger", "Trigger Mode", "TRIGGER SOURCE", "TriggerSource")
_CAMERA_COUNTER = re.compile(r"(?i).*frame[-_ ]?(nr|no|number|counter|id|stamp)")
"""The tag in which an adapter passes on the camera's own counter, such as PVCAM-FrameNr."""
_ZONE_STEP_S = 900
_BUFFER_MB = 128
_ENDLESS = 2**31 - 1
_CORE_ERRORS = (RuntimeError, ValueError, OSError)


class MicroManagerCamera:
    """Runs a sequence acquisition, and takes each frame out of the core's buffer as a copy."""

    def __init__(
        self,
        feed: Feed,
        section: str,
        devices: contextlib.ExitStack,
        drivers: dict[Any, Any],
        needs_counter: bool = False,
    ) -> None:
        if feed.driver is None:
            raise InputError(f"{section}.driver is missing; name the hardware configuration (.cfg)")
        key = "micromanager", feed.driver
        if key not in drivers:
            drivers[key] = _Core(feed.driver, feed.adapters or feed.driver.parent, devices)
        self._shared: _Core = drivers[key]
        self._section = section
        self.warning: str | None = None
        self._label = self._shared.claim(feed.device, section)
        self._needs_counter = needs_counter
        self._next_number = 0
        try:
            self._set_up(self._shared.core, feed)
        except _CORE_ERRORS as error:
            raise InputError(f"cannot set up [{section}]: {cause_of(error)}") from None
        devices.callback(self._stop)

    def start(self) -> None:
        try:
            self._shared.start()
        except _CORE_ERRORS as error:
            raise InputError(f"cannot start [{self._section}]: {cause_of(error)}") from None

    def read(self) -> Exposure | None:
        waiting = self._shared.waiting[self._label]
        try:
            if not waiting:
                self._shared.fetch()
            if not waiting and not self._shared.core.isSequenceRunning(self._label):
                self.warning = f"Micro-Manager's camera {shown(self._label)} stopped acquiring."
        except _CORE_ERRORS as error:
            self.warning = f"Micro-Manager reports: {cause_of(error)}."
        return self._exposure(*waiting.popleft()) if waiting else None

    def _exposure(self, pixels: Array, tags: dict[str, str]) -> Exposure:
        """ImageNumber counts what reached the core: it shows the core's losses, but no others."""
        own = (text for name, text in tags.items() if _CAMERA_COUNTER.fullmatch(name))
        counter = next((int(text) for text in own if text.isdecimal()), None)
        missed = None
        if counter is None and tags.get("ImageNumber", "").isdecimal():
            number = int(tags["ImageNumber"])
            missed, self._next_number = max(0, number - self._next_number), number + 1
            if self._needs_counter:
                counter = number
                self.warning = (
                    f"Micro-Manager gives no frame counter of {shown(self._label)}, only the order "
                    "of arrival, so a frame that the camera loses shifts all later pairs; "
                    'source.pairing.by = "time" does not.'
                )
        received = tags.get("TimeReceivedByCore")
        time_s = unix_time_s(received, time.time()) if received else time.time()
        return Exposure(pixels, time_s, bool(received), counter, None, missed, self._bit_depths)

    def _stop(self) -> None:
        with contextlib.suppress(*_CORE_ERRORS):
            self._shared.core.stopSequenceAcquisition(self._label)

    def _set_up(self, core: Any, feed: Feed) -> None:
        core.setCameraDevice(self._label)
        for name, value in feed.properties.items():
            self._set(name, value, f"properties.{name}")
        if feed.exposure_ms is not None:
            core.setExposure(self._label, feed.exposure_ms)
        if feed.region_px is not None:
            core.setROI(self._label, *feed.region_px)
            if (taken := tuple(core.getROI(self._label))) != feed.region_px:
                raise InputError(
                    f"{self._section}.region_px = {list(feed.region_px)} is not possible; "
                    f"the camera offers {list(taken)}"
                )
        if feed.trigger is not None:
            names = [name for name in _TRIGGER_PROPERTIES if core.hasProperty(self._label, name)]
            if not names:
                raise InputError(
                    f"{self._section}.trigger: the camera has none of the usual trigger "
                    f"properties; set its own in [{self._section}.properties]"
                )
            self._set(names[0], feed.trigger, "trigger")
        if core.getNumberOfComponents() > 1:
            raise InputError(f"[{self._section}] gives colour frames; set a monochrome PixelType")
        if (channels := core.getNumberOfCameraChannels()) > 1:
            names = [core.getCameraChannelName(channel) for channel in range(channels)]
            raise InputError(
                f"{shown(self._label)} sends the frames of {channels} cameras or channels; "
                f"{self._section}.device must name a single camera: it has {shown(names)}"
            )
        self._bit_depths = stated_depth(core.getImageBitDepth())
        self._shared.formats.add(
            (core.getImageHeight(), core.getImageWidth(), core.getBytesPerPixel())
        )
        if len(self._shared.formats) > 1:
            raise InputError(
                "two cameras of one Micro-Manager configuration share a buffer, and need the same "
                "frame size and depth; otherwise give each a .cfg file of its own"
            )

    def _set(self, name: str, value: object, key: str) -> None:
        core, text = self._shared.core, str(int(value) if isinstance(value, bool) else value)
        names = core.getDevicePropertyNames(self._label)
        if name not in names:
            close = difflib.get_close_matches(name, names, 3, 0.4) or names[:8]
            raise InputError(
                f"{self._section}.{key} is no property of the camera; it has {', '.join(close)}"
            )
        if core.isPropertyReadOnly(self._label, name):
            raise InputError(f"{self._section}.{key} can only be read")
        allowed = core.getAllowedPropertyValues(self._label, name)
        if allowed and text not in allowed:
            raise InputError(
                f"{self._section}.{key} = {shown(value)} must be one of {', '.join(allowed)}"
            )
        core.setProperty(self._label, name, text)


def unix_time_s(local: str, now_s: float) -> float:
    """A moment ago, from the core's local time. Its zone is the one that puts it nearest to now.

    The core and Python may differ on the zone, and an hour comes twice when summer time ends.
    """
    shown_s = datetime.fromisoformat(local).replace(tzinfo=UTC).timestamp()
    return shown_s - _ZONE_STEP_S * round((shown_s - now_s) / _ZONE_STEP_S)


class _Core:
    """One loaded configuration. Its cameras' frames come through one buffer, tagged by label."""

    def __init__(self, configuration: Path, adapters: Path, devices: contextlib.ExitStack) -> None:
        try:
            import pymmcore
        except ImportError:
            raise InputError(
                "Micro-Manager cameras need: pip install 'rtspeckle[micromanager]'"
            ) from None
        if not configuration.is_file():
            raise InputError(f"the hardware configuration {configuration} does not exist")
        self._library: Any = pymmcore
        self.core = core = self._library.CMMCore()
        self.waiting: dict[str, deque[tuple[Array, dict[str, str]]]] = {}
        self.formats: set[tuple[int, int, int]] = set()
        self._started = False
        devices.callback(self._unload)
        # An adapter's own libraries lie beside it, and Windows finds them by the PATH.
        os.environ["PATH"] = f"{os.environ.get('PATH', '')}{os.pathsep}{adapters}"
        try:
            core.enableStderrLog(False)
            core.setDeviceAdapterSearchPaths([str(adapters)])
            core.loadSystemConfiguration(str(configuration))
            core.setCircularBufferMemoryFootprint(_BUFFER_MB)
        except _CORE_ERRORS as error:
            raise InputError(
                f"Micro-Manager cannot load {configuration}: {cause_of(error)}. The key `adapters` "
                f"must name the folder of adapters for: {core.getAPIVersionInfo()}"
            ) from None
        self._default = core.getCameraDevice()

    def claim(self, device: str | None, section: str) -> str:
        label = device or self._default
        cameras = self.core.getLoadedDevicesOfType(self._library.CameraDevice)
        free = [camera for camera in cameras if camera not in self.waiting]
        if label not in free:
            raise InputError(f"{section}.device must name a camera that is free: one of {free}")
        self.waiting[label] = deque()
        return label

    def start(self) -> None:
        if not self._started:
            self._started = True
            self.core.initializeCircularBuffer()
            for label in reversed(self.waiting):
                self.core.startSequenceAcquisition(label, _ENDLESS, 0.0, False)

    def fetch(self) -> None:
        if not self.core.getRemainingImageCount():
            return
        metadata = self._library.Metadata()
        pixels = self.core.popNextImageMD(metadata)
        tags = {name: metadata.GetSingleTag(name).GetValue() for name in metadata.GetKeys()}
        label = tags.get("Camera") or next(iter(self.waiting))
        if label in self.waiting:
            self.waiting[label].append((pixels, tags))

    def _unload(self) -> None:
        with contextlib.suppress(*_CORE_ERRORS):
            self.core.unloadAllDevices()

"""A GenICam camera, through harvesters and the maker's GenTL producer."""

import contextlib
import difflib
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rtspeckle.config.source import Feed
from rtspeckle.config.text import shown
from rtspeckle.errors import InputError
from rtspeckle.sources.cameras.pixel_formats import MONO_FORMATS, PixelFormat
from rtspeckle.sources.formats.stack import cause_of
from rtspeckle.sources.live import Exposure

_BUFFER_BYTES = 2**27
_FETCH_S = 1e-4  # harvesters takes 0 to mean for ever.
_CLOCK_DRIFT = 1e-4


class GenICamCamera:
    """Each frame is copied, and its buffer handed back to the driver at once."""

    def __init__(
        self, feed: Feed, section: str, devices: contextlib.ExitStack, drivers: dict[Any, Any]
    ) -> None:
        if feed.driver is None:
            raise InputError(f"{section}.driver is missing; name the camera's producer (.cti)")
        self._section = section
        self.warning: str | None = None
        self._clock = CameraClock()
        self._incomplete = 0
        key = "genicam", feed.driver
        with self._reported("open"):
            if key not in drivers:
                drivers[key] = _load_producer(feed.driver, devices)
            self._camera = self._connect(drivers[key], feed.device)
            devices.callback(self._close)
            self._nodes = self._camera.remote_device.node_map
            self._set_up(feed)
            self._format: PixelFormat = MONO_FORMATS[self._nodes.PixelFormat.value]
            self._tick_hz = self._tick_frequency_hz()
            self._watch_for_incomplete_buffers()

    def start(self) -> None:
        with self._reported("start"):
            self._camera.start()

    def read(self) -> Exposure | None:
        try:
            # Raw, because harvesters unpacks Mono10Packed, Mono14p and padded rows wrongly.
            buffer = self._camera.try_fetch(timeout=_FETCH_S, is_raw=True)
            if buffer is None:
                return None
            try:
                return self._copy(buffer)
            finally:
                buffer.parent.queue_buffer(buffer)
        except Exception as error:  # Producers and their bindings share no class of error.
            self.warning = f"The camera of [{self._section}] reports: {cause_of(error)}."
            return None

    def _copy(self, buffer: Any) -> Exposure:
        now = time.time()
        image = (_told(buffer, "parts") or [buffer])[0]  # A multi-part payload's first.
        offset = _told(buffer, "image_offset") if image is buffer else image.data_offset
        padding = _told(buffer, "padding_x") if image is buffer else _told(image, "x_padding")
        shape = (
            _told(image, "height") or self._nodes.Height.value,
            _told(image, "width") or self._nodes.Width.value,
        )
        data = np.frombuffer(buffer.raw_buffer, np.uint8, offset=offset or 0)
        pixels = self._format.unpack(data, shape, padding or 0)
        camera_s = (_told(buffer, "timestamp_ns") or 0) / 1e9
        if not camera_s and self._tick_hz:
            camera_s = (_told(buffer, "timestamp") or 0) / self._tick_hz
        time_s = self._clock.unix_s(camera_s, now) if camera_s else now
        counter, depths = _told(buffer, "frame_id"), (self._format.bits,)
        return Exposure(pixels, time_s, bool(camera_s), counter, bit_depths=depths)

    def _tick_frequency_hz(self) -> float | None:
        """Without it, timestamps that are not in nanoseconds cannot be used."""
        stated = _told(_told(self._camera.device, "module"), "timestamp_frequency")
        return stated or _told(_told(self._nodes, "GevTimestampTickFrequency"), "value")

    def _watch_for_incomplete_buffers(self) -> None:
        """harvesters discards them, and tells only a callback."""
        from harvesters.core import Callback

        def count(*_: object, **__: object) -> None:
            self._incomplete += 1
            self.warning = (
                f"{self._incomplete} frames of [{self._section}] arrived incomplete and were left "
                "out: the link loses data. Lower the frame rate or the region; on GigE, check the "
                "packet size and the host's receive buffers."
            )

        callback = Callback()
        callback.emit = count
        self._camera.add_callback(self._camera.Events.INCOMPLETE_BUFFER, callback)

    def _connect(self, harvester: Any, device: str | None) -> Any:
        found = [info.property_dict for info in harvester.device_info_list]
        matches = [
            index
            for index, info in enumerate(found)
            if device
            in (None, *(info.get(k) for k in ("serial_number", "id_", "user_defined_name")))
        ]
        if not found:
            raise InputError(f"the producer in {self._section}.driver finds no camera")
        if len(matches) != 1:
            listing = ", ".join(f"{i['id_']} (serial number {i['serial_number']})" for i in found)
            raise InputError(f"{self._section}.device must name one of: {listing}")
        # harvesters takes over Ctrl-C, which must finish the run and not just drop the camera.
        handler = signal.getsignal(signal.SIGINT)
        try:
            return harvester.create(matches[0])
        finally:
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, handler)

    def _set_up(self, feed: Feed) -> None:
        self._prefer("AcquisitionMode", "Continuous")
        for name, value in feed.properties.items():
            self._set(name, value, f"properties.{name}")
        if (current := self._nodes.PixelFormat.value) not in MONO_FORMATS:
            formats = [name for name in MONO_FORMATS if name in self._nodes.PixelFormat.symbolics]
            if not formats or "PixelFormat" in feed.properties:
                fault = f"pixels in {current}" if current.startswith("Mono") else "colour frames"
                raise InputError(
                    f"[{self._section}] gives {fault}; it needs one of {', '.join(MONO_FORMATS)}"
                )
            self._set("PixelFormat", formats[0], "properties.PixelFormat")
        if feed.exposure_ms is not None:
            self._prefer("ExposureAuto", "Off")
            name = "ExposureTimeAbs" if self._has("ExposureTimeAbs") else "ExposureTime"
            name = "ExposureTime" if self._has("ExposureTime") else name
            self._set(name, 1000.0 * feed.exposure_ms, "exposure_ms")
        if feed.region_px is not None:
            x, y, width, height = feed.region_px
            for name in ("OffsetX", "OffsetY"):  # An old offset may forbid the new size.
                self._prefer(name, 0)
            for name, value in ("Width", width), ("Height", height), ("OffsetX", x), ("OffsetY", y):
                if value:
                    self._set(name, value, "region_px")
        if feed.trigger is not None:
            self._prefer("TriggerSelector", "FrameStart")
            if feed.trigger.lower() != "off":
                self._set("TriggerSource", feed.trigger, "trigger")
                self._set("TriggerMode", "On", "trigger")
            elif self._has("TriggerMode"):
                self._set("TriggerMode", "Off", "trigger")
        payload = self._nodes.PayloadSize.value if self._has("PayloadSize") else 2**22
        self._camera.num_buffers = min(max(_BUFFER_BYTES // payload, 8), 1024)

    def _has(self, name: str) -> bool:
        return name in dir(self._nodes)

    def _prefer(self, name: str, value: object) -> None:
        with contextlib.suppress(InputError):
            self._set(name, value, name)

    def _set(self, name: str, value: object, key: str) -> None:
        if not self._has(name):
            close = difflib.get_close_matches(name, dir(self._nodes), 3)
            raise InputError(
                f"{self._section}.{key}: the camera has no feature {shown(name)}"
                + (f"; it has {', '.join(close)}" if close else "")
            )
        node = getattr(self._nodes, name)
        try:
            node.value = value
        except Exception as error:
            allowed = cause_of(error)
            with contextlib.suppress(Exception):
                allowed = f"it takes {', '.join(node.symbolics)}"
            raise InputError(
                f"{self._section}.{key}: the camera refuses {name} = {shown(value)}; {allowed}"
            ) from None

    def _close(self) -> None:
        with contextlib.suppress(Exception):  # A camera that was unplugged cannot be stopped.
            self._camera.destroy()

    @contextlib.contextmanager
    def _reported(self, action: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"cannot {action} [{self._section}]: {cause_of(error)}") from None


class CameraClock:
    """A camera's own clock as Unix time, set by the frames that came with the least delay."""

    def __init__(self) -> None:
        self._offset_s = self._last_s = float("inf")

    def unix_s(self, camera_s: float, fetched_s: float) -> float:
        elapsed_s, self._last_s = camera_s - self._last_s, camera_s
        drifted_s = self._offset_s + _CLOCK_DRIFT * elapsed_s if elapsed_s >= 0 else float("inf")
        self._offset_s = min(drifted_s, fetched_s - camera_s)
        return camera_s + self._offset_s


def _told(module: Any, name: str) -> Any:
    """None where a producer does not give this, which GenTL allows of nearly everything."""
    try:
        return getattr(module, name)
    except Exception:  # Producers and their bindings share no class of error.
        return None


def _load_producer(path: Path, devices: contextlib.ExitStack) -> Any:
    try:
        from harvesters.core import Harvester
    except ImportError:
        raise InputError("GenICam cameras need: pip install 'rtspeckle[genicam]'") from None
    if not path.is_file():
        raise InputError(f"the producer {path} does not exist")
    harvester = Harvester()
    devices.callback(harvester.reset)
    try:
        harvester.add_file(str(path), check_validity=True)
    except OSError as error:
        raise InputError(f"{path} is no producer for this system: {cause_of(error)}") from None
    harvester.update()
    return harvester

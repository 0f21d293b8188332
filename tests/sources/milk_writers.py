"""Writers of ImageStreamIO streams: one by its documented layout, and the library itself."""

import ctypes
import mmap
import os
import struct
import time

import numpy as np

LIBRARY = os.environ.get("IMAGESTREAMIO_LIBRARY")
"""A libImageStreamIO.so of layout 2.00. Without it, the tests that need it skip."""
TIMED_SLICES = 0x20001


class Writer:
    """uint16 frames in a single image, in a circular buffer of slices, or with recent copies."""

    def __init__(self, path, shape, slices=0, copies=0, version=b"2.00", image_type=TIMED_SLICES):
        self.slices, self.copies, self.counter = slices, copies, 0
        self.frame_bytes = 2 * shape[0] * shape[1]
        data_bytes = self.frame_bytes * max(slices, 1)
        image_type = image_type if slices else 2
        self._has_stamps = image_type == TIMED_SLICES
        semaphores = 10 * 16 + {b"1.04": 0, b"1.05": 10 * 208}.get(version, 11 * 32)
        self._stamps = 384 + data_bytes + 2 * 128 + semaphores + 10 * 64
        self._copies = self._stamps + 40 * slices * self._has_stamps + 48 * copies
        path.unlink(missing_ok=True)
        with path.open("w+b") as file:
            file.truncate(self._copies + data_bytes * copies)
            self.memory = mmap.mmap(file.fileno(), 0)
        self.put(112, "B3x3I", 3 if slices else 2, shape[1], shape[0], slices)
        self.put(136, "B7xQ2q", 3, image_type, *divmod(time.time_ns(), 10**9))
        self.put(240, "b17x2H", -1, 10, 10)
        self.put(272, "Q", max(slices - 1, 0))
        self.put(290, "HI", 2, copies)
        self.put(312, "Q", data_bytes)
        self.put(0, "32s", version)

    def put(self, offset, form, *values):
        data = struct.pack(f"<{form}", *values)
        self.memory[offset : offset + len(data)] = data

    def begin(self, frame, share=1.0):
        """Raise the flag, and write this share of the pixels."""
        self.put(288, "B", 1)
        data = frame.tobytes()[: int(share * self.frame_bytes)]
        self.put(384 + self.counter % max(self.slices, 1) * self.frame_bytes, f"{len(data)}s", data)

    def write(self, frame, time_s):
        self.begin(frame)
        stamp, slot = divmod(round(time_s * 1e9), 10**9), self.counter % max(self.slices, 1)
        self.counter += 1
        if self.copies:
            cycles, index = divmod(self.counter, self.copies)
            self.put(self._copies + index * self.frame_bytes, f"{frame.nbytes}s", frame.tobytes())
            self.put(296, "I4xQ", index, cycles)
        if self._has_stamps:
            self.put(self._stamps + 16 * slot, "2q", *stamp)
        self.put(184, "2q", *stamp)
        self.put(264, "2Q", self.counter, slot)
        self.put(288, "B", 0)


class LibraryWriter:
    """The library makes the file, says where the pixels go, and publishes each frame."""

    def __init__(self, name, shape, copies=0):
        self._library = ctypes.CDLL(LIBRARY)
        self._image = ctypes.create_string_buffer(4096)
        size = (ctypes.c_uint32 * 2)(shape[1], shape[0])
        arguments = name.encode(), ctypes.c_long(2), size, 3, 1, 3, copies
        assert self._library.ImageStreamIO_createIm(self._image, *arguments) == 0
        self._header, self._pixels = struct.unpack_from("2P", self._image, 120)

    def write(self, frame, time_s):
        ctypes.memset(self._header + 288, 1, 1)
        ctypes.memmove(self._pixels, np.asarray(frame, "u2").tobytes(), 2 * frame.size)
        stamp = (ctypes.c_int64 * 2)(*divmod(round(time_s * 1e9), 10**9))
        self._library.ImageStreamIO_UpdateIm_atime(self._image, stamp)

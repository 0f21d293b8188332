"""Raw frames to FITS cubes as they arrive, in a form that survives a kill."""

import itertools
import math
import os
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rtspeckle.errors import InputError
from rtspeckle.frames import Array, Frame
from rtspeckle.results.files import replacing, writing
from rtspeckle.results.provenance import SIMULATED_KEY
from rtspeckle.sources.formats.fits import RECORDING_FORMAT

WFS_REFERENCE = "wfs_reference.fits"
_BLOCK, _CARD = 2880, 80
_COUNT_CARD = 5  # NAXIS3's place in the header.
_FILE_BYTES = 2_000_000_000


class _Cube:
    """A FITS cube that is valid after every frame: its count and padding are kept current."""

    def __init__(self, descriptor: int, image: Array, simulated: bool = False) -> None:
        dtype = np.dtype("f4") if image.dtype == np.float16 else image.dtype
        if dtype.kind not in "iuf" or dtype.itemsize > 8:
            raise InputError(f"frames of type {dtype} cannot be recorded as FITS")
        bits = 8 * dtype.itemsize
        cards = {"SIMPLE": "T", "BITPIX": -bits if dtype.kind == "f" else bits, "NAXIS": 3}
        cards |= {"NAXIS1": image.shape[1], "NAXIS2": image.shape[0], "NAXIS3": 0}
        # FITS has unsigned bytes and signed longer integers; the others are stored with an offset.
        self._sign_bit = None
        if dtype.kind == ("i" if bits == 8 else "u"):
            self._sign_bit = dtype.type(-128 if bits == 8 else 1 << (bits - 1))
            cards |= {"BSCALE": 1, "BZERO": int(self._sign_bit)}
        cards["RTSFORMT"] = RECORDING_FORMAT
        if simulated:
            cards[SIMULATED_KEY] = "T"
        header = b"".join(_card(key, value) for key, value in cards.items()) + b"END"
        self._descriptor, self._count, self.size_bytes = descriptor, 0, _BLOCK
        self._stored = np.empty(image.shape, dtype.newbyteorder(">"))
        _write(descriptor, header.ljust(_BLOCK), 0)

    def append(self, image: Array) -> None:
        self._stored[:] = image if self._sign_bit is None else image ^ self._sign_bit
        _write(self._descriptor, self._stored.view(np.uint8).ravel().data, self.size_bytes)
        self.size_bytes += self._stored.nbytes
        self._count += 1
        _write(self._descriptor, bytes(-self.size_bytes % _BLOCK), self.size_bytes)
        _write(self._descriptor, _card("NAXIS3", self._count), _COUNT_CARD * _CARD)


class Recorder:
    """Writes science_N.fits, wfs_N.fits and science_N.times.txt, never over earlier ones."""

    def __init__(
        self, folder: Path, file_bytes: int = _FILE_BYTES, simulated: bool = False
    ) -> None:
        self._folder, self._file_bytes, self._simulated = folder, file_bytes, simulated
        self._lock = threading.Lock()
        self._files = ExitStack()
        self._form: object = None
        self._cubes: list[_Cube] = []
        self._times = -1

    def write(self, frame: Frame) -> None:
        """Append a frame. Its science image goes last, so that it is never there alone."""
        images = [image for image in (frame.wfs, frame.science) if image is not None]
        form = [(image.shape, image.dtype) for image in images]
        with self._lock, writing(self._folder):
            if (
                form != self._form
                or max(each.size_bytes for each in self._cubes) > self._file_bytes
            ):
                self._begin(images)
                self._form = form
            time_s = math.nan if frame.time_s is None else frame.time_s
            os.write(self._times, f"{time_s:.6f} {float(frame.angle_deg)!r}\n".encode())
            for cube, image in zip(self._cubes, images, strict=True):
                cube.append(image)

    def keep_reference(self, reference: Array) -> None:
        """Keep the sensor's reference of a source that supplies its own, for the replay."""
        with self._lock:
            with writing(self._folder):
                self._folder.mkdir(parents=True, exist_ok=True)
            with replacing(self._folder / WFS_REFERENCE) as file:
                _Cube(file.fileno(), reference).append(reference)

    def move_to(self, folder: Path) -> None:
        """Go on in a folder that does not exist yet. Another thread may be writing."""
        with self._lock, writing(folder):
            if self._folder.exists():
                self._folder.rename(folder)
            self._folder = folder

    def close(self) -> None:
        """Close the current files. A later frame begins new ones."""
        self._form = None
        with writing(self._folder):
            self._files.close()

    def _begin(self, images: list[Array]) -> None:
        self.close()
        self._folder.mkdir(parents=True, exist_ok=True)
        number = 0
        while any(self._folder.glob(f"*_{number:06d}.*")):
            number += 1
        if number and not self._cubes:
            _mend(self._folder, number - 1)
        self._times = self._create(f"science_{number:06d}.times.txt")
        os.write(self._times, b"# time_s angle_deg\n")
        names = ("wfs", "science")[-len(images) :]
        self._cubes = [
            _Cube(self._create(f"{name}_{number:06d}.fits"), image, self._simulated)
            for name, image in zip(names, images, strict=True)
        ]

    def _create(self, name: str) -> int:
        descriptor = os.open(self._folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        self._files.callback(os.close, descriptor)
        return descriptor


def _mend(folder: Path, number: int) -> None:
    """Cut off the half pair that a kill may have left, which would shift all later pairs."""
    science, times = (
        folder / f"science_{number:06d}.fits",
        folder / f"science_{number:06d}.times.txt",
    )
    paths = [path for path in (science, folder / f"wfs_{number:06d}.fits") if path.exists()]
    cubes = {path: found for path in paths if (found := _layout(path))}
    if len(cubes) < len(paths):  # Not ours to mend.
        return
    count = min(stated for _, stated in cubes.values()) if science in cubes else 0
    if count == 0:
        for path in (*cubes, times):
            path.unlink(missing_ok=True)
        return
    for path, (size, _) in cubes.items():
        with path.open("r+b") as file:
            file.truncate(_BLOCK + count * size)
            _write(file.fileno(), bytes(-count * size % _BLOCK), _BLOCK + count * size)
            _write(file.fileno(), _card("NAXIS3", count), _COUNT_CARD * _CARD)
    if times.exists():
        with times.open("r+b") as file:
            file.truncate(sum(map(len, itertools.islice(file, count + 1))))


def _layout(path: Path) -> tuple[int, int] | None:
    """The bytes of a frame and the number of frames, by the header of a cube of ours."""
    with path.open("rb") as file:
        header = file.read(_BLOCK)
    if not header:
        return 1, 0
    if _card("RTSFORMT", RECORDING_FORMAT) not in header:
        return None
    bits, _, columns, rows, count = (int(header[_CARD * n + 10 :][:20]) for n in range(1, 6))
    return abs(bits) // 8 * columns * rows, count


def _card(key: str, value: object) -> bytes:
    return f"{key:<8}= {value:>20}".ljust(_CARD).encode()


def _write(descriptor: int, content: bytes | memoryview, offset: int) -> None:
    while content:
        written = os.pwrite(descriptor, content, offset)
        content, offset = content[written:], offset + written

"""The bench's frames as a folder that `rtspeckle replay` reads, with the truth beside them."""

import json
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import tomli_w
from astropy.io import fits

from bench_sim.simulator import Bench
from rtspeckle.errors import InputError
from rtspeckle.frames import Array, Frame

TRUTH_VERSION = 1
FITS_BLOCK = 2880


def record(bench: Bench, frames: Iterable[Frame], folder: Path) -> Iterator[int]:
    """Write frames one by one, and yield their count. Whenever it stops, the folder is whole."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder; choose another or remove it")
    folder.mkdir(parents=True, exist_ok=True)
    count, photons, angles_end = 0, 0.0, 0
    cubes = [_Cube(folder / "science.fits"), _Cube(folder / "wfs.fits")]
    # Opening this exclusively claims the folder, should two commands have found it empty.
    with (folder / "angles.txt").open("x", buffering=1) as angles:
        _write_instrument(bench, folder)
        try:
            for frame in frames:
                for cube, image in zip(cubes, (frame.science, frame.wfs), strict=True):
                    if image is not None:
                        cube.append(image)
                angles.write(f"{frame.angle_deg:.6f}\n")
                photons += bench.photons(frame.id)
                count, angles_end = count + 1, angles.tell()
                yield count
        finally:
            angles.truncate(angles_end)
            for cube in cubes:
                cube.finish(count)
            _write_truth(bench, folder, count, photons)


class _Cube:
    """A FITS cube that grows. astropy's own must be told its length beforehand."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._header: fits.Header | None = None
        self._frame_bytes = 0

    def append(self, image: Array) -> None:
        if self._header is None:
            header = fits.PrimaryHDU(image[None]).header
            header["SIMULATD"] = True, "Frames of rtspeckle's simulated bench"
            self._path.write_bytes(header.tostring().encode())
            self._header, self._frame_bytes = header, image.nbytes
        if image.dtype == np.uint16:
            image = image ^ np.uint16(0x8000)  # FITS stores these less BZERO = 32768
        with self._path.open("ab") as file:
            file.write(image.astype(image.dtype.newbyteorder(">")).tobytes())

    def finish(self, frames: int) -> None:
        """Cut the cube to its first `frames` frames, and make it valid FITS."""
        if self._header is None:
            return
        self._header["NAXIS3"] = frames
        with self._path.open("r+b") as file:
            end = file.write(self._header.tostring().encode()) + frames * self._frame_bytes
            file.truncate(end)
            file.truncate(end + -end % FITS_BLOCK)


def _write_instrument(bench: Bench, folder: Path) -> None:
    """What a user would know: the stated instrument, and its calibration images."""
    sections = {"telescope", "camera", "wfs", "sky"}
    tables = bench.config.model_dump(include=sections, exclude_defaults=True)
    images = [
        ("camera", "dark", "dark.fits", bench.dark_adu),
        ("camera", "flat", "flat.fits", bench.flat),
        ("wfs", "reference", "wfs_reference.fits", bench.wfs_reference),
    ]
    for section, key, name, image in images:
        if image is not None:
            fits.writeto(folder / name, image.astype(np.float32))
            tables[section][key] = name
    for section, table in tables.items():
        for key, value in table.items():
            if isinstance(value, Path):
                table[key] = f"{section}_{key}{''.join(value.suffixes)}"
                copy = shutil.copytree if value.is_dir() else shutil.copyfile
                copy(value, folder / table[key])
    (folder / "instrument.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")


def _write_truth(bench: Bench, folder: Path, frames: int, photons: float) -> None:
    settings = bench.config.simulation.model_dump(mode="json")
    truth = {
        "format_version": TRUTH_VERSION,
        "frames": frames,
        "photons": photons / max(frames, 1),
        "pixel_scale_mas": bench.pixel_scale_mas,
        "star_px": bench.star_px,
        "companions": settings["companions"],
        "simulation": settings,
    }
    (folder / "truth.json").write_text(json.dumps(truth, indent=1) + "\n")

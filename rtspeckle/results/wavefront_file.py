"""wavefronts.fits. While a run goes, its records grow in a journal, as they arrive."""

import io
import os
import struct
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtspeckle.config.schema import Config
from rtspeckle.detection.result import Wavefront
from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.results import layout
from rtspeckle.results.files import FORMAT_VERSION, replacing, writing

_HEAD = struct.Struct("<3I")
"""The journal's version, the samples across a phase, and the number of Zernike coefficients."""
_BLOCK_BYTES = 2880


def _record_type(size: int, modes: int) -> np.dtype[Any]:
    row = [("id", ">i8"), ("time_s", ">f8"), ("confirmed", "?"), ("zernike_rad", ">f4", modes)]
    return np.dtype([*row, ("phase_rad", ">f4", (size, size))])


def _records(wavefronts: Sequence[Wavefront]) -> Array:
    kind = _record_type(len(wavefronts[0].phase_rad), len(wavefronts[0].zernike_rad))
    rows = [
        (w.id, np.nan if w.time_s is None else w.time_s, w.confirmed, w.zernike_rad, w.phase_rad)
        for w in wavefronts
    ]
    return np.array(rows, kind)


def write_wavefronts(path: Path, wavefronts: Sequence[Wavefront], config: Config) -> None:
    """The file of wavefronts that are at hand."""
    _write_fits(path, _records(wavefronts), wavefronts[0].aperture, config)


class WavefrontJournal:
    """Keeps one accumulation's wavefronts through restarts, in memory that does not grow."""

    def __init__(self, folder: Path, is_settled: Callable[[int], bool]) -> None:
        """Earlier records are kept as far as the checkpoint has counted their frames."""
        self._path, self._table = folder / layout.WAVEFRONT_JOURNAL, folder / layout.WAVEFRONTS
        if self._table.exists() and not self._path.exists():
            self._reopen()
        records, self._bytes = self.records(), 0
        kept = len(records)
        while kept and not is_settled(int(records["id"][kept - 1])):
            kept -= 1
        if kept:
            self._bytes = _HEAD.size + kept * records.itemsize
        if self._path.exists():
            with writing(self._path):
                os.truncate(self._path, self._bytes)

    def records(self) -> Array:
        """Those on the disk, which are read as they are needed."""
        if not self._path.exists() or self._path.stat().st_size < _HEAD.size:
            return np.zeros(0)
        with self._path.open("rb") as file:
            version, size, modes = _HEAD.unpack(file.read(_HEAD.size))
        if version != FORMAT_VERSION or not 0 < size <= 4096 or not 0 < modes <= 4096:
            raise InputError(f"{self._path} is damaged, or from a newer rtspeckle")
        kind = _record_type(size, modes)
        count = (self._path.stat().st_size - _HEAD.size) // kind.itemsize
        return np.memmap(self._path, kind, "r", _HEAD.size, (count,)) if count else np.zeros(0)

    def append(self, wavefronts: Sequence[Wavefront]) -> None:
        if wavefronts:
            first = wavefronts[0]
            head = _HEAD.pack(FORMAT_VERSION, len(first.phase_rad), len(first.zernike_rad))
            content = head * (not self._bytes) + _records(wavefronts).tobytes()
            with writing(self._path), self._path.open("ab") as file:
                file.truncate(self._bytes)  # An earlier write may have broken off.
                file.write(content)
            self._bytes += len(content)

    def sync(self) -> None:
        """Wait until the journal is on the disk. Another thread may call this."""
        if self._bytes:
            with writing(self._path), self._path.open("ab") as file:
                os.fsync(file.fileno())

    def publish(self, aperture_of: Callable[[int], Array], config: Config) -> None:
        """Turn the journal into wavefronts.fits. If that fails, the journal stays."""
        if len(records := self.records()):
            aperture = aperture_of(records["phase_rad"].shape[-1])
            _write_fits(self._table, records, aperture, config)
        self._path.unlink(missing_ok=True)

    def _reopen(self) -> None:
        from astropy.io import fits

        try:
            with fits.open(self._table) as hdus:
                rows, phases = hdus["FRAMES"].data, hdus["PHASE"].section
                size, modes = len(phases[0]), rows["zernike_rad"].shape[1]
                with replacing(self._path) as journal:
                    journal.write(_HEAD.pack(FORMAT_VERSION, size, modes))
                    for index, row in enumerate(rows):
                        record = np.array((*row, phases[index]), _record_type(size, modes))
                        journal.write(record.tobytes())
        except (OSError, KeyError, ValueError, TypeError, IndexError) as error:
            raise InputError(f"{self._table} is damaged; move it away to go on: {error}") from error


def _write_fits(path: Path, records: Array, aperture: Array, config: Config) -> None:
    from astropy.io import fits

    order, size = np.argsort(records["id"]), len(aperture)
    primary = fits.PrimaryHDU()
    primary.header["RTSWAVEF"] = FORMAT_VERSION, "Version of this format"
    primary.header["WAVELEN"] = config.camera.wavelength_nm, "[nm] at which the phase holds"
    primary.header["DIAMETER"] = config.telescope.diameter_m, "[m] which the images span"
    primary.header["TWIN"] = config.wfs is None, "Whether all may be -phase(-x, -y)"
    pupil = fits.ImageHDU(aperture.astype(np.float32), name="APERTURE")
    cube = fits.ImageHDU(np.zeros((1, size, size), np.float32), name="PHASE").header
    cube["NAXIS3"], cube["BUNIT"] = len(order), "rad"
    for header in cube, pupil.header:
        for axis, name in enumerate("XY", 1):
            header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = name, "m"
            header[f"CRPIX{axis}"], header[f"CRVAL{axis}"] = (size + 1) / 2, 0.0
            header[f"CDELT{axis}"] = config.telescope.diameter_m / size
    modes = records["zernike_rad"].shape[1]
    forms = {"id": "K", "time_s": "D", "confirmed": "L", "zernike_rad": f"{modes}E"}
    units = {"time_s": "s", "zernike_rad": "rad"}
    columns = [
        fits.Column(name, form, units.get(name), array=records[name][order])
        for name, form in forms.items()
    ]
    with replacing(path) as file:
        file.write(primary.header.tostring().encode() + cube.tostring().encode())
        for index in order:
            file.write(records["phase_rad"][index].tobytes())
        file.write(bytes(-file.tell() % _BLOCK_BYTES))
        _append(file, pupil, fits.BinTableHDU.from_columns(columns, name="FRAMES"))


def _append(file: IO[bytes], *extensions: Any) -> None:
    """Astropy writes whole files only. An empty primary unit takes one block."""
    from astropy.io import fits

    whole = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(whole)
    file.write(whole.getbuffer()[_BLOCK_BYTES:])

"""A cube of uint16 frames, saved as each kind of program would."""

import bz2
import gzip
import struct
import zlib

import h5py
import numpy as np
import tifffile
from astropy.io import fits

TICKS_AT_1970 = 621_355_968_000_000_000


def ser_bytes(
    cube, flag=0, order="<", bits=None, count=None, times_s=None, colour=0, start_s=(), kind=1
):
    """`start_s` is the header's local time and its UTC."""
    frames, rows, columns = cube.shape[:3]
    bits = 8 * cube.itemsize if bits is None else bits
    fields = (0, colour, flag, columns, rows, bits, frames if count is None else count)
    header = (b"LUCAM-RECORDER" + struct.pack("<7i", *fields)).ljust(162, b"\0")
    starts = [TICKS_AT_1970 + round(t * 1e7) for t in start_s]
    header += np.array(starts, "<i8").tobytes().ljust(16, b"\0")
    ticks = [] if times_s is None else [TICKS_AT_1970 + round(t * 1e7) for t in times_s]
    trailer = np.array(ticks, "<u8") | np.uint64(kind << 62)
    return header + cube.astype(cube.dtype.newbyteorder(order)).tobytes() + trailer.tobytes()


def write_png(path, image):
    """By the specification, since Pillow writes no 16-bit colours. Each row has the filter Up."""
    samples = image.shape[2] if image.ndim == 3 else 1
    rows = image.astype(image.dtype.newbyteorder(">")).reshape(len(image), -1).view(np.uint8)
    filtered = np.insert(np.diff(rows, axis=0, prepend=np.uint8(0)), 0, 2, axis=1)
    kind = {1: 0, 2: 4, 3: 2, 4: 6}[samples]
    size = struct.pack(">IIBBxxx", image.shape[1], image.shape[0], 8 * image.itemsize, kind)
    chunks = (b"IHDR" + size, b"IDAT" + zlib.compress(filtered.tobytes()), b"IEND")
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def _spe(path, cube):
    header = bytearray(4100)
    for offset, value in (42, cube.shape[2]), (108, 3), (656, cube.shape[1]), (1446, len(cube)):
        struct.pack_into("<H", header, offset, value)
    path.write_bytes(header + cube.astype("<u2").tobytes())


def _units(path, units):
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path)


def _packed(pack):
    def write(path, cube):
        fits.writeto(path.with_name("plain"), cube)
        path.write_bytes(pack(path.with_name("plain").read_bytes(), 1))

    return write


def _scaled(path, cube):
    fits.writeto(path, (cube.astype(np.int32) - 1000) * 4)
    with fits.open(path, "update", do_not_scale_image_data=True) as units:
        units[0].header.update(BZERO=1000.0, BSCALE=0.25)


def _folder(suffix, write):
    def write_all(path, cube):
        path.mkdir()
        (path / f"._f0{suffix}").write_bytes(b"resource fork")
        (path / "notes.txt").write_text("seeing was good")
        for index, frame in enumerate(cube):
            write(path / f"f{index}{suffix}", frame)

    return write_all


def _tiff_pages(path, cube):
    with tifffile.TiffWriter(path) as file:
        for frame in cube:
            file.write(frame, metadata=None)


def _hdf5(**options):
    def write(path, cube):
        with h5py.File(path, "w") as file:
            file["entry/dark"] = cube[0]
            chunks = {"chunks": (min(5, len(cube)), 16, cube.shape[2])} if options else {}
            file.create_dataset("entry/data", data=cube, **chunks, **options)

    return write


def _hdf5_frames(path, cube):
    with h5py.File(path, "w") as file:
        for index, frame in enumerate(cube):
            file[f"frames/{index}"] = frame


WRITERS = {
    "cube.fits": fits.writeto,
    "four-axes.fits": lambda path, cube: fits.writeto(path, cube[None]),
    "float.fits": lambda path, cube: fits.writeto(path, cube.astype(np.float32)),
    "scaled.fits": _scaled,
    "in-extension.fits": lambda path, cube: _units(path, [fits.ImageHDU(cube)]),
    "extensions.fits": lambda path, cube: _units(
        path, [fits.ImageHDU(frame, name=f"FRAME{n}") for n, frame in enumerate(cube)]
    ),
    "rice.fits.fz": lambda path, cube: _units(path, [fits.CompImageHDU(cube)]),
    "deep-tiles.fits.fz": lambda path, cube: _units(
        path, [fits.CompImageHDU(cube, compression_type="GZIP_2", tile_shape=(5, 16, 16))]
    ),
    "rice-extensions.fits.fz": lambda path, cube: _units(
        path, [fits.CompImageHDU(frame, tile_shape=frame.shape) for frame in cube]
    ),
    "cube.fits.gz": _packed(gzip.compress),
    "cube.fits.bz2": _packed(bz2.compress),
    "fits-folder": _folder(".fits", fits.writeto),
    "little.ser": lambda path, cube: path.write_bytes(ser_bytes(cube)),
    "big.ser": lambda path, cube: path.write_bytes(ser_bytes(cube, flag=1, order=">")),
    "cube.spe": _spe,
    "stack.tif": tifffile.imwrite,
    "big-endian.tif": lambda path, cube: tifffile.imwrite(path, cube, byteorder=">", bigtiff=True),
    "imagej.tif": lambda path, cube: tifffile.imwrite(path, cube, imagej=True, truncate=True),
    "deflate.tif": lambda path, cube: tifffile.imwrite(path, cube, compression="zlib"),
    "pages.tif": _tiff_pages,
    "tiff-folder": _folder(".TIFF", tifffile.imwrite),
    "png-folder": _folder(".png", write_png),
    "cube.npy": np.save,
    "fortran.npy": lambda path, cube: np.save(path, np.asfortranarray(cube.astype(">u2"))),
    "plain.h5": _hdf5(),
    "chunked.h5": _hdf5(compression="gzip"),
    "frames.h5": _hdf5_frames,
    "cube.raw": lambda path, cube: cube.astype("<u2").tofile(path),
}

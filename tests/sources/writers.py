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


def sif_bytes(cube, flag=b"0\n", pixels=True):
    """With the lines of Solis's header that matter, and binning. Without `pixels` it is a .sifx."""
    frames, rows, columns = cube.shape
    text = (
        "Andor Technology Multi-Channel File\n65538 1\n65567 0 0 1 1740873300 -70 \0 \3 0 0.002\n"
        "DU897_BV \n 512 512 8\nstar.sif \n65538 9\n65541 1\n\0\n65538 \1 \2 0.027 0\n12\n"
        f"Pixel number6\nCounts12\nPixel number65541 1 512 512 1 {frames} 1 {cube.size} "
        f"{rows * columns}\n65538 11 {20 + 2 * rows} {10 + 3 * columns} 21 2 3 0\n"
    )
    times = "".join(f"{2000 * frame:10}\n" for frame in range(frames)).encode()
    header = text.encode() + times + flag + times * (flag == b"1\n")
    return header + cube.astype("<f4").tobytes() * pixels + b"0\n0\n0\n0\n<?xml?>" * 9


def write_spool(folder, cube, per_file=1, encoding="Mono16", has_sifx=True):
    """Rows and frames are padded, and the last file is filled up with stale frames."""
    folder.mkdir()
    if encoding == "Mono12Packed":
        even, odd = cube[..., ::2], cube[..., 1::2]
        data = np.stack([even >> 4, even & 15 | (odd & 15) << 4, odd >> 4], -1).astype("u1")
    else:
        data = cube.astype("<u4" if encoding == "Mono32" else "<u2").view("u1")
    rows = np.pad(data.reshape(*cube.shape[:2], -1), ((0, 0), (0, 0), (0, 8)), constant_values=7)
    stale = -len(cube) % per_file
    frames = np.pad(rows.reshape(len(cube), -1), ((0, stale), (0, 40)), constant_values=9)
    for number, part in enumerate(frames.reshape(-1, per_file, frames.shape[1])):
        part.tofile(folder / (f"{number:010}"[::-1] + "spool.dat"))
    (folder / "acquisitionmetadata.ini").write_text(
        f"[data]\nAOIHeight = {cube.shape[1]}\nAOIWidth = {cube.shape[2]}\n"
        f"AOIStride = {rows.shape[2]}\nPixelEncoding = {encoding}\n"
        f"ImageSizeBytes = {frames.shape[1]}\n\n[multiimage]\nImagesPerFile = {per_file}\n",
        encoding="utf-8-sig",
        newline="\r\n",
    )
    if has_sifx:
        (folder / "Spooled files.sifx").write_bytes(sif_bytes(cube, pixels=False))


def avi_bytes(frames, size, bits, codec=bytes(4), palette=b"", is_closed=True):
    """`frames` are each one's bytes, and `size` is (width, height).

    A stream of sound comes first, and the later frames lie in a second part, as beyond 1 GB.
    """

    def chunk(name, data, is_sized=True):
        return name + struct.pack("<I", len(data) * is_sized) + data + bytes(len(data) % 2)

    def stream(kind, form):
        header = kind + bytes(16) + struct.pack("<4I", 1, 25, 0, len(frames) * is_closed)
        return chunk(b"LIST", b"strl" + chunk(b"strh", header + bytes(20)) + chunk(b"strf", form))

    def movie(part):
        pairs = (chunk(b"00wb", b"odd") + chunk(b"01db", frame) for frame in part)
        return chunk(b"LIST", b"movi" + b"".join(pairs), is_closed)

    bitmap = struct.pack("<I2i2H4s20x", 40, *size, 1, bits, codec) + palette
    streams = stream(b"auds", struct.pack("<2H2I2H24x", 1, 1, 8000, 8000, 1, 8)) + stream(
        b"vids", bitmap
    )
    head = chunk(b"LIST", b"hdrl" + chunk(b"avih", bytes(56)) + streams) + chunk(b"JUNK", bytes(9))
    first = b"AVI " + head + movie(frames[:2]) + chunk(b"idx1", b"01db" * 8)
    return chunk(b"RIFF", first, is_closed) + chunk(b"RIFF", b"AVIX" + movie(frames[2:]), is_closed)


def _avi(path, cube):
    frames = [frame.astype("<u2").tobytes() for frame in cube]
    path.write_bytes(avi_bytes(frames, cube.shape[:0:-1], 16, b"Y16 "))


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
    "cube.npz": lambda path, cube: np.savez(path, dark=cube[0], frames=cube),
    "packed.npz": lambda path, cube: np.savez_compressed(path, cube.astype(">u2")),
    "fortran.npz": lambda path, cube: np.savez(path, np.asfortranarray(cube)),
    "frames.npz": lambda path, cube: np.savez(path, *cube),
    "cube.sif": lambda path, cube: path.write_bytes(sif_bytes(cube)),
    "spool-folder": write_spool,
    "cube.avi": _avi,
    "plain.h5": _hdf5(),
    "chunked.h5": _hdf5(compression="gzip"),
    "frames.h5": _hdf5_frames,
    "cube.raw": lambda path, cube: cube.astype("<u2").tofile(path),
}

"""The choice of reader, by a file's first bytes rather than its name."""

from pathlib import Path

from rtspeckle.config.source import Feed
from rtspeckle.errors import InputError
from rtspeckle.sources.files import SPOOL_LAYOUT, spool_number
from rtspeckle.sources.formats import andor, packed
from rtspeckle.sources.formats.avi import AviStack
from rtspeckle.sources.formats.channels import one_channel
from rtspeckle.sources.formats.fits import FitsStack
from rtspeckle.sources.formats.npz import NpzStack
from rtspeckle.sources.formats.stack import CutOffError, Stack, cause_of

_RAW_SUFFIXES = (".raw", ".dat", ".bin")
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs")
_LOSSY_SUFFIXES = (".mp4", ".mov", ".jpg", ".jpeg")
_SIGNED_SUFFIXES = (
    ".fits", ".fit", ".fts", ".fz", ".tif", ".tiff", ".npy", ".npz", ".png", ".xrif", ".sif", ".avi"
)  # fmt: skip


def open_stack(
    path: Path,
    feed: Feed,
    key: str | None = None,
    camera: str = "science",
    follows_mosaics: bool = False,
) -> Stack:
    """One file's frames. `key` names a header key whose value is wanted for each frame."""
    try:
        stack = _reader(path, feed, key)
        stack.camera = camera
        return one_channel(stack, feed.channel, follows_mosaics)
    except InputError:
        raise
    except Exception as error:  # The formats' libraries raise all kinds on a damaged file.
        raise InputError(f"cannot read {path}: {cause_of(error)}") from None


def _reader(path: Path, feed: Feed, key: str | None) -> Stack:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file")
    with path.open("rb") as stream:
        start = stream.read(16)
    suffix = path.suffix.lower()
    if not start:
        raise CutOffError(f"{path} is empty")
    if spool_number(path.name) is not None and path.with_name(SPOOL_LAYOUT).is_file():
        return andor.SpoolStack(path)
    if feed.raw_shape and suffix in _RAW_SUFFIXES:  # Pixels can spell a short signature.
        return packed.open_raw(path, feed)
    if start.startswith((b"SIMPLE", b"\x1f\x8b\x08", b"BZh")):
        return FitsStack(path, feed, key)
    if start.startswith(b"\x93NUMPY"):
        return packed.open_npy(path)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        from rtspeckle.sources.formats.tiff import open_tiff

        return open_tiff(path)
    if start.startswith(b"\x89HDF") or suffix in _HDF5_SUFFIXES:
        from rtspeckle.sources.formats.hdf5 import Hdf5Stack

        return Hdf5Stack(path, feed, key)
    if start.startswith(b"\x89PNG"):
        from rtspeckle.sources.formats.png import PngStack

        return PngStack(path)
    if start.startswith(b"xrif"):
        from rtspeckle.sources.formats.xrif import XrifStack

        return XrifStack(path, feed.time_scale)
    if start.startswith(b"PK\x03\x04"):
        return NpzStack(path, feed, key)
    if start.startswith(andor.SIF_SIGNATURE):
        return andor.open_sif(path)
    if start.startswith(b"RIFF") and start[8:12] == b"AVI ":
        return AviStack(path)
    if start.startswith(b"LUCAM-RECORDER") or suffix == ".ser":
        return packed.open_ser(path)
    if suffix == ".spe":
        return packed.open_spe(path)
    if suffix in _SIGNED_SUFFIXES:
        kind = CutOffError if len(start) < 16 else InputError
        raise kind(f"{path} does not begin as a {suffix} file does; it is damaged or misnamed")
    if suffix in _LOSSY_SUFFIXES:
        raise InputError(f"{path} is a video or JPEG, which is not read; record SER, FITS or PNG")
    return packed.open_raw(path, feed)

"""Compiling kernels with numba, and keeping the machine code from run to run.

Numba's own cache notices a change only in a kernel's own file, though the code also holds what the
kernel calls. Its numbered files can be mixed up by two hosts that write at once, and a damaged or
unwritable file ends the program. Here each processor and signature has a file of its own, with a
checksum over the code and all that went into it. If that does not match, the kernel is compiled.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.extending import is_jitted

# Each file that defines a kernel, or a part of one, imports one of these.
_KERNEL_IMPORT = re.compile(
    rb"^(?:from|import) (?:numba|rtspeckle\.compiled|rtspeckle\.optics\.kernels)\b", re.MULTILINE
)
_VERSIONS = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
_CHECKSUM_BYTES = hashlib.sha256().digest_size

log = logging.getLogger(__name__)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `numba.njit(cache=True, **options)`. Every kernel is made with it."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel: Any = numba.njit(**options)(function)
        if is_jitted(kernel):  # It is not under NUMBA_DISABLE_JIT.
            try:
                vars(kernel)["_cache"] = _KernelCache(function)
            except RuntimeError:
                _warn_once("no folder for them can be written to")
        return kernel

    return decorate


def make_sure_of(kernel: Any, signature: tuple[Any, ...]) -> None:
    """Compile a kernel, unless its code is kept already. That is far quicker than to load it."""
    cache = vars(kernel).get("_cache")
    if not (isinstance(cache, _KernelCache) and cache.kept(signature, kernel.targetctx.codegen())):
        kernel.compile(signature)


class _KernelCache(FunctionCache):
    """It keeps numba's choice of the folder, and its way to store machine code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function
        # Taken on import: by the first call, an upgrade may have replaced the files.
        self._sources = _sources_digest(function.__module__.partition(".")[0])

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        code = self.kept(sig, target_context.codegen())
        return self._impl.rebuild(target_context, pickle.loads(code)) if code else None

    def kept(self, signature: Any, codegen: Any) -> bytes:
        """The stored code, or nothing if it is missing, damaged or out of date."""
        path = self._path(signature, codegen)
        try:
            content = path.read_bytes()
        except OSError:
            return b""
        checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return code if checksum == self._checksum(path, code) else b""

    def save_overload(self, sig: Any, data: Any) -> None:
        if not self._impl.check_cachable(data):
            return
        path, code = self._path(sig, data.codegen), dumps(self._impl.reduce(data))
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(self._checksum(path, code) + code)
            partial.replace(path)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            _warn_once(error.strerror or str(error))

    def _path(self, signature: Any, codegen: Any) -> Path:
        """The name leaves out the sources, so that new code replaces the old."""
        fields = [getattr(kind, "fields", ()) for kind in getattr(signature, "args", signature)]
        # Numba's key has the signature, the processor with its features, and a closure's content.
        variant = repr((self._index_key(signature, codegen), fields, _VERSIONS))
        name = f"{self._function.__module__}.{self._function.__name__}"
        return Path(self.cache_path, f"{name}-{hashlib.sha256(variant.encode()).hexdigest()}.nbc")

    def _checksum(self, path: Path, code: bytes) -> bytes:
        parts = (self._sources, path.name.encode(), *_frozen_in(self._function, set()), code)
        return hashlib.sha256(b"\0".join(parts)).digest()


@functools.cache
def _sources_digest(package: str) -> bytes:
    """Of the package's files that hold kernels. A change in any other compiles nothing anew."""
    module = sys.modules[package]
    folders = [Path(folder) for folder in getattr(module, "__path__", ())]
    paths = sorted(path for folder in folders for path in folder.rglob("*.py"))
    digest = hashlib.sha256()
    for path in paths or [Path(getattr(module, "__file__", ""))]:
        with contextlib.suppress(OSError):  # An editor's lock file is a link to nothing.
            if _KERNEL_IMPORT.search(source := path.read_bytes()):
                digest.update(source)
    return digest.digest()


def _frozen_in(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """The global constants of a kernel and of those it calls, which may come from any file."""
    seen.add(function)
    for name in _names_in(function.__code__):
        value = function.__globals__.get(name)
        if is_jitted(value) and value.py_func not in seen:
            yield from _frozen_in(value.py_func, seen)
        else:
            yield from _constants(value)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _constants(value: Any) -> Iterator[bytes]:
    if isinstance(value, tuple):
        for item in value:
            yield from _constants(item)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, int | float | complex | str | np.generic):
        yield repr(value).encode()


@functools.cache
def _warn_once(cause: str) -> None:
    log.warning(
        "Compiled kernels cannot be kept (%s), so every start will be slow. "
        "Set NUMBA_CACHE_DIR to a folder with room.",
        cause,
    )

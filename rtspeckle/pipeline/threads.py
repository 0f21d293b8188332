"""Keeping the linear algebra to the calling thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


class _SharedLimit:
    """The libraries have one setting for the whole process, so callers in several threads share
    it: the first sets it, and the last puts it back."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._callers:
                self._limits = threadpool_limits(1)
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._limits.restore_original_limits()


one_thread = _SharedLimit()
"""The matrices are small: further threads only get in each other's way, and change the rounding."""

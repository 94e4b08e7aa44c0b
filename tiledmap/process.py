"""Settings that are one for the whole process, changed for as long as any thread needs them."""

from __future__ import annotations

import ctypes
import os
import platform
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

Change = Callable[[], AbstractContextManager[Any]]
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # parameters of mallopt


def shared(change: Change) -> Change:
    """The first thread in makes the change, and the last one out undoes it."""
    lock, undo, users = threading.Lock(), ExitStack(), 0

    @contextmanager
    def hold() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                undo.enter_context(change())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    undo.close()

    return hold


@shared
def one_blas_thread() -> AbstractContextManager[Any]:
    """How BLAS rounds depends on its threads, which differ from one process to the next."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


@shared
@contextmanager
def reusing_memory() -> Iterator[None]:
    """Dask's nanny has glibc return every freed array to the system at once, and faulting the pages
    in again can double a task's time. Here they are returned when the last task ends."""
    threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_nannys = threshold.isdigit() and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not is_nannys or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
    libc.mallopt(_TRIM_THRESHOLD, 64 * 2**20)  # both as high as glibc would raise them by itself
    try:
        yield
    finally:
        libc.mallopt(_MMAP_THRESHOLD, 128 * 2**10)
        libc.mallopt(_TRIM_THRESHOLD, int(threshold))
        libc.malloc_trim(0)

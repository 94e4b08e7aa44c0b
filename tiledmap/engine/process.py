"""How BLAS and the memory allocator are set up while tasks run."""

from __future__ import annotations

import ctypes
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from typing import Any

from ..raster.process_wide import shared

_MIB = 2**20


@shared
def one_blas_thread() -> AbstractContextManager[Any]:
    """How BLAS rounds depends on its threads, which differ from one process to the next."""
    return _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(1)
def _thread_pools(modules: int) -> Any:
    """Looking for the libraries is slow, and only an import can bring another."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@shared
@contextmanager
def reusing_memory() -> Iterator[None]:
    """glibc hands freed arrays back to the system after each tile, and at once under Dask's nanny.

    Faulting the pages in again can double a task's time, so they are kept while tasks run.
    """
    is_tuned = os.environ.keys() & {"MALLOC_MMAP_THRESHOLD_", "MALLOC_TOP_PAD_", "GLIBC_TUNABLES"}
    if is_tuned or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc, nannys = ctypes.CDLL(None), os.environ.get("MALLOC_TRIM_THRESHOLD_", "")

    def tune(trim_threshold: int, top_pad: int, mmap_threshold: int) -> None:
        for parameter, value in ((-1, trim_threshold), (-2, top_pad), (-3, mmap_threshold)):
            libc.mallopt(parameter, value)

    tune(256 * _MIB, 64 * _MIB, 32 * _MIB)
    try:
        yield
    finally:
        if nannys.isdigit():
            tune(int(nannys), _MIB // 8, _MIB // 8)
        else:  # where glibc's own adjustment ends, once a process has freed a large array
            tune(64 * _MIB, _MIB // 8, 32 * _MIB)
        libc.malloc_trim(0)

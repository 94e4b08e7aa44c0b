"""The one place that sets numba's options.

Kernels release the GIL, so that Dask's threads can run them side by side, and never use fast
maths, which would let the compiler round differently from one loop shape to the next.
"""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# numba sees an edit only in a kernel's own file. Kernels may therefore call across files only
# into these, whose text names the cache folder.
SHARED_SOURCES = ("jit.py", "simd.py", "blocking.py", "random.py", "energies.py")


@cache
def cache_folder() -> str | None:
    """The first writable place for compiled code; never the install, which may be read-only."""
    here = Path(__file__).parent
    digest = hashlib.sha256(b"".join((here / name).read_bytes() for name in SHARED_SOURCES))
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), user_cache)):
        folder = Path(root, "tiledmap", digest.hexdigest()[:12])
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], object]) -> None:
        self.announce, self.announced = announce, False

    def on_start(self, compilation: Any) -> None:
        # The caller's own functions are heard too, and generated ones have no module.
        module = getattr(compilation.data["dispatcher"].py_func, "__module__", None) or ""
        if module.startswith(f"{__package__}.") and not self.announced:
            self.announced = True
            self.announce()

    def on_end(self, compilation: Any) -> None:
        """Nothing more to say."""


def announcing_compilation(say: Callable[[str], object]) -> AbstractContextManager[Any]:
    """Says so once if a kernel has to be compiled, which takes seconds."""
    if cache_folder():
        text = "Compiling for this processor; later runs skip this."
    else:
        text = "Compiling; with NUMBA_CACHE_DIR set to a writable folder, later runs skip this."
    return event.install_listener("numba:compile", _FirstCompilation(lambda: say(text)))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and keep the result on disk."""
    folder = cache_folder()
    config: Any = numba.config
    # numba reads the folder while decorating; other packages' kernels keep their own.
    before, config.CACHE_DIR = config.CACHE_DIR, folder or ""
    try:
        return numba.njit(nogil=True, cache=folder is not None, error_model="numpy")(function)
    finally:
        config.CACHE_DIR = before


def borrowing(function: Callable[..., Any]) -> Any:
    """As `inline`, for a helper that makes no array and is called for every pixel.

    It then need not count references to its arguments, which can cost more than its work.
    """
    return numba.njit(nogil=True, forceinline=True, error_model="numpy", _nrt=False)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into each kernel that calls it."""
    return numba.njit(nogil=True, forceinline=True, error_model="numpy")(function)

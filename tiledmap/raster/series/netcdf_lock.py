"""netCDF and HDF5 are not thread-safe, and other threads may call them through xarray."""

from __future__ import annotations

import threading

_held = threading.local()


class NetcdfLock:
    """xarray's own lock, made re-entrant, as xarray takes it for pixels but not for metadata."""

    def acquire(self, blocking: bool = True) -> bool:
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

        depth = getattr(_held, "depth", 0)
        if not depth and not NETCDF4_PYTHON_LOCK.acquire(blocking):
            return False
        _held.depth = depth + 1
        return True

    def release(self) -> None:
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

        _held.depth -= 1
        if not _held.depth:
            NETCDF4_PYTHON_LOCK.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()

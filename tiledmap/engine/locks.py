"""One run at a time in a folder, with a lock that a killed run does not leave held."""

from __future__ import annotations

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import filelock
import psutil

from ..errors import OutputError
from ..locations import filesystem, is_url

LEASE_SECONDS = 90


@contextmanager
def exclusive(folder: str, subject: str) -> Iterator[None]:
    """Make and hold `folder`; remove it afterwards if nothing else is in it."""
    busy = OutputError(f"another run is using {subject}; wait for it, or choose another")
    with (_lease if is_url(folder) else _file_lock)(f"{folder}/lock", busy):
        yield


@contextmanager
def _file_lock(path: str, busy: Exception) -> Iterator[None]:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise busy from None
    try:
        yield
    finally:
        with suppress(OSError):
            os.remove(path)
        lock.release()
        with suppress(OSError):
            os.rmdir(os.path.dirname(path))


@contextmanager
def _lease(url: str, busy: Exception) -> Iterator[None]:
    """Object stores have no locks: the holder renews a claim, which lapses if it dies."""
    storage, path = filesystem(url)

    def claim(mode: str) -> None:
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
        storage.pipe_file(path, json.dumps(holder).encode(), mode=mode)

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                claim("overwrite")

    with suppress(FileNotFoundError):
        holder = json.loads(storage.cat_file(path))
        dead = holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"])
        if not dead and time.time() - holder["time"] < LEASE_SECONDS:
            raise busy
        storage.rm_file(path)
    try:
        claim("create")
    except FileExistsError:
        raise busy from None
    released = threading.Event()
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        with suppress(OSError):
            storage.rm_file(path)

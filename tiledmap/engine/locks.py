"""One run at a time in a folder, with a lock that a killed run does not leave held."""

from __future__ import annotations

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import filelock
import psutil

from ..errors import OutputError
from ..raster.locations import filesystem, is_url
from ..raster.storage import storage_failures

LEASE_SECONDS = 90
_abandoned: set[str] = set()  # this process's leases that an outage kept it from giving back


class Busy(OutputError):
    """Another run holds the lock."""


@contextmanager
def exclusive(folder: str, subject: str) -> Iterator[None]:
    """Make and hold `folder`; remove it afterwards if nothing else is in it."""
    busy = Busy(f"another run is using {subject}; wait for it, or choose another")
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
    token, released = uuid.uuid4().hex, threading.Event()

    def claim(mode: str) -> None:
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
        storage.pipe_file(path, json.dumps(holder | {"token": token}).encode(), mode=mode)

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(*storage_failures()):
                claim("overwrite")

    with suppress(FileNotFoundError):
        if _is_held(json.loads(storage.cat_file(path))):
            raise busy
        storage.rm_file(path)
    try:
        claim("create")
    except FileExistsError:
        raise busy from None
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        try:
            storage.rm_file(path)
        except storage_failures():
            _abandoned.add(token)


def _is_held(holder: dict[str, Any]) -> bool:
    dead = holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"])
    lapsed = time.time() - holder["time"] >= LEASE_SECONDS
    return not (dead or lapsed or holder.get("token") in _abandoned)

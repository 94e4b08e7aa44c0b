"""One run at a time in a folder, with a lock that a killed run does not leave held."""

from __future__ import annotations

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import psutil

from ..errors import OutputError
from ..raster.storage.locations import filesystem, is_url
from ..raster.storage.objects import call_on_object, status_of, storage_failures

LEASE_SECONDS = 90
LOCK_FILES = ("lock", "lock.holder")
_UNMET = (404, 409, 412)  # the object is gone, is being written, or is another than was expected
_NOT_IMPLEMENTED = 501
_abandoned: set[str] = set()  # this process's leases that an outage kept it from giving back


class Busy(OutputError):
    """Another run holds the lock."""


class Lost(OutputError):
    """The lock lapsed, and another run took it."""


class Lock:
    """One on a file, which is held for as long as its process lives."""

    def confirm(self) -> None:
        """Raise `Lost` unless it is held, and will be for a whole lease."""

    def check(self) -> None:
        """The same, but without a request unless the last one was long ago."""


def exclusive(folder: str, subject: str) -> AbstractContextManager[Lock]:
    """Make and hold `folder`; remove it afterwards if nothing else is in it."""
    return (_leased if is_url(folder) else _locked)(f"{folder}/lock", subject)


def write_fenced(
    write: Callable[..., object], confirm: Callable[[], object], etag: str = ""
) -> None:
    """Write an object that should be absent, or have this `etag`. `write` takes S3's condition.

    A process may sleep between confirming a lock and writing. The store then refuses to replace
    what its successor has written, and only who still holds the lock may insist.
    """
    try:
        write(**_condition(etag))
        return
    except OSError as error:
        if status_of(error) not in (*_UNMET, _NOT_IMPLEMENTED):
            raise
    confirm()
    write()


def _condition(etag: str) -> dict[str, str]:
    return {"IfMatch": etag} if etag else {"IfNoneMatch": "*"}


def _this_process() -> dict[str, Any]:
    return {"host": socket.gethostname(), "pid": os.getpid()}


def _busy(subject: str, holder: dict[str, Any], lapse: str) -> Busy:
    who = f" (process {holder.get('pid')} on {holder['host']})" if "host" in holder else ""
    return Busy(f"another run{who} is using {subject}, {lapse}; wait for it, or choose another")


def _parsed(content: bytes) -> dict[str, Any]:
    with suppress(ValueError, TypeError):
        return dict(json.loads(content))
    return {}


@contextmanager
def _locked(path: str, subject: str) -> Iterator[Lock]:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    lock, record = filelock.FileLock(path), Path(f"{path}.holder")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        holder = {}
        with suppress(OSError):
            holder = _parsed(record.read_bytes())
        raise _busy(subject, holder, "until that process ends") from None
    try:
        record.write_text(json.dumps(_this_process()))
        yield Lock()
    finally:
        for file in (record, path):
            with suppress(OSError):
                os.remove(file)
        lock.release()
        with suppress(OSError):
            os.rmdir(os.path.dirname(path))


class _Claim(NamedTuple):
    holder: dict[str, Any]
    etag: str
    age: float  # by the store's own clock, as those of two hosts may differ

    @property
    def is_held(self) -> bool:
        host, pid = self.holder.get("host"), self.holder.get("pid", 0)
        is_dead = host == socket.gethostname() and not psutil.pid_exists(pid)
        return not (is_dead or self.age > LEASE_SECONDS or self.holder.get("token") in _abandoned)


class _Lease(Lock):
    """Object stores have no locks: the holder renews a claim, which lapses if it falls silent.

    Every change to the claim names the version that it replaces, so only one of two can succeed.
    """

    def __init__(self, url: str, subject: str) -> None:
        self._url, self._subject, self._token = url, subject, uuid.uuid4().hex
        self._etag, self._asked, self._is_lost = "", time.time(), False
        self._turn = threading.Lock()

    def take(self) -> None:
        claim = self._current()
        if not (claim and claim.is_held):
            self._etag = claim.etag if claim else ""
            if self._write():
                return
            claim = self._current()
        left = max(LEASE_SECONDS - claim.age, 0) + 1 if claim else 0
        lapse = f"and its lock lapses in {left:.0f} s unless it is renewed"
        raise _busy(self._subject, claim.holder if claim else {}, lapse)

    def confirm(self) -> None:
        with self._turn:
            try:
                self._is_lost = self._is_lost or not self._write()
            finally:
                self._asked = time.time()
        if self._is_lost:
            raise Lost(
                f"another run took over {self._subject} while this one was silent for over "
                f"{LEASE_SECONDS} s, so this one has stopped; look at that run's result"
            )

    def check(self) -> None:
        if self._is_lost or time.time() - self._asked > LEASE_SECONDS / 2:
            with suppress(*storage_failures()):  # work elsewhere may outlast an outage
                self.confirm()

    def release(self) -> None:
        if self._is_lost:
            return
        try:
            remove = partial(call_on_object, self._url, "delete_object")
            write_fenced(remove, self.confirm, self._etag)
        except Lost:
            pass
        except storage_failures():
            _abandoned.add(self._token)

    def _write(self) -> bool:
        """Replace the claim that was last seen, and tell whether that was still there."""
        claim = json.dumps(_this_process() | {"time": time.time(), "token": self._token}).encode()
        put = partial(call_on_object, self._url, "put_object", Body=claim)
        try:
            self._etag = put(**_condition(self._etag))["ETag"]
            return True
        except OSError as error:
            status = status_of(error)
            if status not in (*_UNMET, _NOT_IMPLEMENTED) or (status == 404 and not self._etag):
                raise
        found = self._current()
        if status == _NOT_IMPLEMENTED and (found.etag if found else "") == self._etag:
            self._etag = put()["ETag"]  # such a store leaves a moment for a race
            return True
        # The answer to an earlier request of ours may have been lost on its way.
        if found and found.holder.get("token") == self._token and found.etag != self._etag:
            self._etag = found.etag
            return self._write()
        return False

    def _current(self) -> _Claim | None:
        from fsspec.asyn import sync

        try:
            answer = call_on_object(self._url, "get_object")
        except FileNotFoundError:
            return None
        holder = _parsed(sync(filesystem(self._url)[0].loop, answer["Body"].read))
        now = parsedate_to_datetime(answer["ResponseMetadata"]["HTTPHeaders"]["date"])
        return _Claim(holder, answer["ETag"], (now - answer["LastModified"]).total_seconds())


@contextmanager
def _leased(url: str, subject: str) -> Iterator[Lock]:
    if not url.startswith("s3://"):  # a work directory elsewhere; its output's lock covers it
        yield Lock()
        return
    lease, released = _Lease(url, subject), threading.Event()

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(Lost, *storage_failures()):
                lease.confirm()

    lease.take()
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield lease
    finally:
        released.set()
        renewer.join()
        lease.release()

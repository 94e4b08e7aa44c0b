"""Running a round's tasks on dask.distributed."""

from __future__ import annotations

import hashlib
import operator
import os
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import distributed
from distributed.comm import CommClosedError

from ..errors import ClusterError, UsageError, root_cause
from ..raster.locations import filesystem
from ..raster.storage import remove
from ..version import build
from . import records
from .executor import Collector, Task
from .process import reusing_memory

CONNECT_SECONDS = 5
FIRST_WORKER_SECONDS = 30
NO_WORKER_SECONDS = 600  # how long to wait for a queue or an autoscaler to replace lost workers
TASKS_PER_THREAD = 3  # in flight: enough to hide a round trip, and a bound on the scheduler's load
_POLL_SECONDS = 2
_RESUME = "the same command resumes the run"


@contextmanager
def connect(address: str | None, client: Any) -> Iterator[Cluster]:
    """Use the caller's client and leave it open, or open one and close it."""
    if client is not None:
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise UsageError("client must be a distributed.Client that is not asynchronous")
        yield Cluster(client)
        return
    # Made in two steps, so that one that fails to connect can be closed: its thread would linger.
    client = object.__new__(distributed.Client)
    try:
        try:
            client.__init__(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ClusterError(
                f"cannot reach the scheduler at {address} ({root_cause(error)}); "
                "check the address, that it is running, and Dask's TLS settings"
            ) from None
        yield Cluster(client)
    finally:
        with suppress(OSError, CancelledError, AttributeError):
            client.close(timeout=CONNECT_SECONDS)


class Cluster:
    def __init__(self, client: distributed.Client) -> None:
        self.client, self._counted = client, time.monotonic()
        with self._watching():
            try:
                client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
            except TimeoutError:
                raise ClusterError(
                    f"the scheduler had no worker for {FIRST_WORKER_SECONDS} s; start some first"
                ) from None
            workers = client.scheduler_info(n_workers=-1)["workers"].values()
        self.threads = sum(worker["nthreads"] for worker in workers)
        # The memory, if limited, and the threads of each worker.
        self.sizes = {(worker["memory_limit"] or None, worker["nthreads"]) for worker in workers}

    @contextmanager
    def _watching(self) -> Iterator[None]:
        lost = ClusterError(f"lost the scheduler; once one is running, {_RESUME}")
        if self.client.status != "running":
            raise lost
        try:
            yield
        except distributed.KilledWorker:
            raise ClusterError(
                f"one task killed several workers, most likely for lack of memory; "
                f"lower --tile, or give them more and {_RESUME}"
            ) from None
        except (CancelledError, CommClosedError):
            raise lost from None
        except Exception:
            if self.client.status != "running":
                raise lost from None
            raise

    def attach(self, work_url: str, probe: Callable[[], object]) -> None:
        self._work_url = work_url
        token = uuid.uuid4().hex
        records.save(f"{work_url}/probe", {"token": token})
        try:
            with self._watching():
                check = pickle.dumps(partial(_check_storage, work_url, token, probe))
                answers = self.client.run(_make_inspector(), build(), check, on_error="return")
        finally:
            remove(f"{work_url}/probe")
        faults = sorted((worker, fault) for worker, fault in answers.items() if fault)
        if faults:
            others = f" (and {len(faults) - 1} more)" * (len(faults) > 1)
            raise ClusterError(f"worker {faults[0][0]}{others} {faults[0][1]}")

    def run(self, task: Task, items: Sequence[Any], collect: Collector) -> None:
        prefix, sent = f"tiledmap-{uuid.uuid4().hex}", 0
        flying: set[Any] = set()
        landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        with self._watching():
            shared = self._share(task)
            try:
                while flying or sent < len(items):
                    room = max(TASKS_PER_THREAD * self.threads, 1) - len(flying)
                    if batch := items[sent : sent + max(room, 0)]:
                        keys = [f"{prefix}-{sent + index}" for index in range(len(batch))]
                        # Items are wrapped, or Dask would search them for keys and futures.
                        calls = [partial(shared.call, item) for item in batch]
                        for future in self.client.map(operator.call, calls, key=keys):
                            flying.add(future)
                            future.add_done_callback(landed.put)
                        sent += len(batch)
                    done = self._wait(landed)
                    flying.difference_update(done)
                    for result in self.client.gather(done):
                        collect(result)
            except BaseException:
                self._drain(flying)
                raise

    def _share(self, task: Task) -> _SharedTask:
        """The task holds the round's model, which is too large to send with every tile.

        As a future it would draw all the tiles to the one worker that holds it.
        """
        content = pickle.dumps(task)
        shared = _SharedTask(f"{self._work_url}/task", hashlib.sha256(content).hexdigest(), build())
        storage, path = filesystem(shared.url)
        storage.pipe_file(path, content)
        return shared

    def _wait(self, landed: queue.SimpleQueue[Any]) -> list[Any]:
        last_seen = time.monotonic()
        while True:
            if time.monotonic() - self._counted > _POLL_SECONDS:  # workers come and go
                with self._watching():
                    self.threads = sum(self.client.nthreads().values())
                self._counted = time.monotonic()
            with suppress(queue.Empty):
                first = landed.get(timeout=_POLL_SECONDS)
                return [first, *(landed.get() for _ in range(landed.qsize()))]
            if self.threads:
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > NO_WORKER_SECONDS:
                raise ClusterError(f"every worker has gone; once some are running, {_RESUME}")

    def _drain(self, flying: set[Any]) -> None:
        """Running tasks cannot be stopped, and should not write into a folder being removed."""
        deadline = time.monotonic() + CONNECT_SECONDS
        while self.client.status == "running" and not all(future.done() for future in flying):
            if time.monotonic() > deadline:
                self.client.cancel(list(flying))
                return
            time.sleep(0.05)

    def compute(self, collection: Any) -> Any:
        with self._watching():
            return self.client.compute(collection, sync=True)


@dataclass(frozen=True)
class _SharedTask:
    url: str
    digest: str  # sent by the scheduler, so that the storage cannot supply other code
    build: str

    def call(self, item: Any) -> Any:
        with reusing_memory():
            return _load(self)(item)


@lru_cache(maxsize=2)
def _load(shared: _SharedTask) -> Task:
    if build() != shared.build:  # a worker that joined after the check
        address = distributed.get_worker().address
        raise ClusterError(f"worker {address} has tiledmap {build()}; install {shared.build} on it")
    storage, path = filesystem(shared.url)
    content = storage.cat_file(path)
    if hashlib.sha256(content).hexdigest() != shared.digest:
        raise ClusterError(f"{shared.url} was altered during the run; {_RESUME}")
    task: Task = pickle.loads(content)
    return task


def _make_inspector() -> Callable[[str, bytes], str | None]:
    """A nested function travels as code, so it also runs where tiledmap is missing."""

    def inspect(expected: str, check: bytes) -> str | None:
        import importlib
        import pickle

        try:
            found = importlib.import_module("tiledmap.version").build()
        except ImportError:
            return f"has no tiledmap; install {expected} on it"
        if found != expected:
            return f"has tiledmap {found}; install {expected} on it"
        return pickle.loads(check)()

    return inspect


def _check_storage(work_url: str, token: str, probe: Callable[[], object]) -> str | None:
    try:
        if records.load(f"{work_url}/probe") != {"token": token}:
            raise FileNotFoundError("it is not there")
        storage, path = filesystem(f"{work_url}/probe-{uuid.uuid4().hex}")
        storage.pipe_file(path, b"")
        storage.rm_file(path)
    except Exception as error:  # whatever stops it, the worker is of no use
        return (
            f"cannot use the work directory {os.path.dirname(work_url)} ({root_cause(error)}); "
            "give a --work-dir that all workers share"
        )
    try:
        probe()
    except Exception as error:
        return f"cannot read the input ({root_cause(error)}); put it where all workers reach it"
    return None

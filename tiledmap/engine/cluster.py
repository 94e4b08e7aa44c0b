"""Running a round's tasks on dask.distributed."""

from __future__ import annotations

import asyncio
import atexit
import copy
import hashlib
import operator
import pickle
import queue
import secrets
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import distributed
import numpy as np
from distributed.comm import CommClosedError
from distributed.threadpoolexecutor import thread_state

from ..errors import ClusterError, UsageError, root_cause
from ..raster.storage.locations import filesystem, lacks_s3_keys
from ..raster.storage.objects import remove, storage_failures
from ..redaction import redact
from ..version import build
from . import records
from .executor import Collector, Task
from .process import reusing_memory
from .workspace import clear_if_ended

CONNECT_SECONDS = 5
FIRST_WORKER_SECONDS = 30
NO_WORKER_SECONDS = 600  # how long to wait for a queue or an autoscaler to replace lost workers
# In flight. An adaptive cluster grows only if it sees more than 5 s of work for each thread.
TASKS_PER_THREAD = 32
_SMALL_TASK_BYTES = 4096
_POLL_SECONDS = 2
_LINGER_SECONDS = 90
_in_flight: set[object] = set()
_RESUME = "the same command resumes the run"


@contextmanager
def _out_of_the_pool() -> Iterator[None]:
    """A caller that is itself a task gives up its thread, which our tasks may be waiting for."""
    pool = getattr(getattr(thread_state, "executor", None), "_threads", ())
    if threading.current_thread() not in pool:
        yield
        return
    distributed.secede()
    try:
        yield
    finally:
        distributed.rejoin()


@contextmanager
def connect(address: str | None, client: Any) -> Iterator[Cluster]:
    with _out_of_the_pool(), _connected(address, client) as cluster:
        yield cluster


@contextmanager
def _connected(address: str | None, client: Any) -> Iterator[Cluster]:
    """Use the caller's client and leave it open, or open one and close it."""
    if isinstance(client, Cluster):  # a batch's, which has had its first worker
        yield copy.copy(client)
        return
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
        self.client, self._work_url = client, ""
        self._counted = time.monotonic()
        self.stopping = threading.Event()  # stands for Ctrl-C in the threads of a batch
        # An adaptive cluster may have to queue for its workers.
        patience = (
            NO_WORKER_SECONDS
            if getattr(client.cluster, "_adaptive", None)
            else FIRST_WORKER_SECONDS
        )
        with self._watching():
            # It starts its first worker for a task, and keeps it for the result.
            self._anchor = client.submit(int, pure=False)
            try:
                client.wait_for_workers(1, timeout=patience)
            except TimeoutError:
                raise ClusterError(
                    f"the scheduler had no worker for {patience} s; start some first"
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

    def attach(self, work_url: str, probe: Callable[[], bool]) -> bool:
        self._work_url = work_url
        if faults := self.faults(f"{work_url}/probe"):
            others = f" (and {len(faults) - 1} more)" * (len(faults) > 1)
            raise ClusterError(f"worker {faults[0][0]}{others} {faults[0][1]}")
        return self.all_pass(probe)

    def faults(self, url: str) -> list[tuple[str, str]]:
        """The workers that have another build, or cannot share a file at `url`."""
        token = uuid.uuid4().hex
        records.save(url, {"token": token})
        try:
            answers = self._ask_all(partial(_check_storage, url, token))
        finally:
            remove(url)
        return sorted((worker, fault) for worker, fault in answers.items() if fault)

    def all_pass(self, probe: Callable[[], bool]) -> bool:
        return all(answer is True for answer in self._ask_all(partial(_passes, probe)).values())

    def _ask_all(self, question: Callable[[], object]) -> dict[str, Any]:
        """A worker that does not answer is left out, as the scheduler will soon drop it."""
        with self._watching():
            inspect = _make_inspector()
            answers = self.client.run(inspect, build(), pickle.dumps(question), on_error="return")
        return {name: x for name, x in answers.items() if not isinstance(x, OSError)}

    def run(self, task: Task, items: Sequence[Any], collect: Collector) -> None:
        prefix, sent = f"tiledmap-{uuid.uuid4().hex}", 0
        flying: set[Any] = set()
        landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        with self._watching():
            shared = self._share(task)
            try:
                while flying or sent < len(items):
                    most = TASKS_PER_THREAD * max(self.threads, 1)
                    # Many tasks in one message cost the scheduler less than one in each.
                    room = most - len(flying) if 4 * len(flying) <= 3 * most else 0
                    if batch := items[sent : sent + room]:
                        keys = [f"{prefix}-{sent + index}" for index in range(len(batch))]
                        calls = [_Call(shared, *pair) for pair in zip(keys, batch, strict=True)]
                        for future in self.client.map(operator.call, calls, key=keys):
                            flying.add(future)
                            future.add_done_callback(landed.put)
                        sent += len(batch)
                    done = [self._patiently(partial(landed.get, True))]
                    done += [landed.get() for _ in range(landed.qsize())]
                    for result in self._gather(done):
                        collect(result)
                    flying.difference_update(done)
            except BaseException:
                self._drain(flying, prefix)
                raise

    def _share(self, task: Task) -> _SharedTask:
        """A task that holds the round's model is too large to send with every tile.

        As a future it would draw all the tiles to the one worker that holds it.
        """
        content, key = pickle.dumps(task), secrets.token_bytes(32)
        shared = _SharedTask(content, hashlib.sha256(content).hexdigest(), build(), self._work_url)
        if len(content) <= _SMALL_TASK_BYTES or not self._work_url:
            return shared
        storage, path = filesystem(f"{self._work_url}/task")
        storage.pipe_file(path, _enciphered(content, key))
        return replace(shared, content=b"", key=key)

    def _gather(self, futures: list[Any]) -> list[Any]:
        """`Client.gather` would wait for ever for a result that was lost with the last worker."""

        async def fetch() -> Any:
            return await self.client.gather(futures, asynchronous=True)

        loop: Any = self.client.loop
        fetching = asyncio.run_coroutine_threadsafe(fetch(), loop.asyncio_loop)
        try:
            self._patiently(partial(_ended, fetching))
            return list(fetching.result())
        finally:
            fetching.cancel()

    def _patiently(self, wait: Callable[[float], Any]) -> Any:
        """What `wait` gives within a timeout, tried for as long as workers may yet come."""
        last_seen = time.monotonic()
        while True:
            if time.monotonic() - self._counted > _POLL_SECONDS:  # workers come and go
                with self._watching():
                    self.threads = sum(self.client.nthreads().values())
                self._counted = time.monotonic()
            with suppress(queue.Empty, TimeoutError):
                return wait(_POLL_SECONDS)
            if self.stopping.is_set():
                raise KeyboardInterrupt
            if self.threads:
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > NO_WORKER_SECONDS:
                raise ClusterError(f"every worker has gone; once some are running, {_RESUME}")

    def _drain(self, flying: set[Any], prefix: str) -> None:
        """Running tasks cannot be stopped, and should not write into a folder being removed."""
        deadline = time.monotonic() + CONNECT_SECONDS
        with suppress(ClusterError, OSError), self._watching():
            self.client.cancel(list(flying))
            while time.monotonic() < deadline:
                time.sleep(0.05)
                running = self.client.run(_is_running, prefix, on_error="ignore")
                if not any(running.values()):
                    return

    def compute(self, collection: Any) -> Any:
        with self._watching():
            return self._gather([self.client.compute(collection)])[0]


def _ended(future: Future[Any], seconds: float) -> None:
    """Unlike `result`, this tells a timeout of the wait from one that the task raised."""
    future.exception(seconds)


def _is_running(prefix: str, dask_worker: Any) -> bool:
    return any(str(task.key).startswith(prefix) for task in dask_worker.state.executing)


@dataclass(frozen=True)
class _SharedTask:
    content: bytes = field(repr=False)  # the pickled task, unless it is in the work directory
    digest: str  # sent by the scheduler, so that the storage cannot supply other code
    build: str
    work_url: str
    key: bytes = field(default=b"", repr=False)

    def call(self, item: Any) -> Any:
        _in_flight.add(ticket := object())
        try:
            with reusing_memory():
                return _load(self)(item)
        except Exception as error:
            failure = _fit_to_travel(error)
        finally:
            if self.work_url:
                clear_if_ended(self.work_url)
            _in_flight.discard(ticket)
        raise failure


@dataclass(frozen=True, repr=False)
class _Call:
    """Hides an item from Dask, which would search it for futures and pickle it to hash it."""

    shared: _SharedTask
    key: str
    item: Any

    def __call__(self) -> Any:
        return self.shared.call(self.item)

    def __dask_tokenize__(self) -> str:
        return self.key


def _let_tasks_end() -> None:
    """A worker that was cut off exits, but the system would still deliver its last write."""
    deadline = time.monotonic() + _LINGER_SECONDS
    while _in_flight and time.monotonic() < deadline:
        time.sleep(0.1)


# Under plain atexit, the threads that look up host names would be gone already.
getattr(threading, "_register_atexit", atexit.register)(_let_tasks_end)


def _fit_to_travel(error: Exception) -> Exception:
    """Dask pickles an error with its causes, and GDAL's and botocore's cannot be read back."""
    if isinstance(error, storage_failures()):
        return OSError(getattr(error, "errno", None), redact(root_cause(error)))
    cause = root_cause(error)
    error.__cause__ = error.__context__ = None
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return ClusterError(f"a task failed with {type(error).__name__} ({cause}); {_RESUME}")
    return error


def _enciphered(content: bytes, key: bytes) -> bytes:
    """A task may hold a signed address, so it is stored under a key stream that is used once."""
    stream = hashlib.shake_256(key).digest(len(content))
    return (np.frombuffer(content, np.uint8) ^ np.frombuffer(stream, np.uint8)).tobytes()


@lru_cache(maxsize=8)  # the rounds of a batch's scenes share the workers
def _load(shared: _SharedTask) -> Task:
    if build() != shared.build:  # a worker that joined after the check
        address = distributed.get_worker().address
        raise ClusterError(f"worker {address} has tiledmap {build()}; install {shared.build} on it")
    content, url = shared.content, f"{shared.work_url}/task"
    if shared.key:
        storage, path = filesystem(url)
        content = _enciphered(storage.cat_file(path), shared.key)
    if hashlib.sha256(content).hexdigest() != shared.digest:
        raise ClusterError(f"{url} was altered during the run; {_RESUME}")
    task: Task = pickle.loads(content)
    return task


def _make_inspector() -> Callable[[str, bytes], Any]:
    """A nested function travels as code, so it also runs where tiledmap is missing."""

    async def inspect(expected: str, check: bytes) -> Any:
        import asyncio
        import importlib
        import pickle

        try:
            found = importlib.import_module("tiledmap.version").build()
        except ImportError:
            return f"has no tiledmap; install {expected} on it"
        if found != expected:
            return f"has tiledmap {found}; install {expected} on it"
        # On a thread, as a store that is slow to answer would stop the worker's heartbeat.
        return await asyncio.to_thread(lambda: pickle.loads(check)())

    return inspect


def _check_storage(url: str, token: str) -> str | None:
    try:
        if records.load(url) != {"token": token}:
            raise FileNotFoundError("it is not there")
        storage, path = filesystem(f"{url}-{uuid.uuid4().hex}")
        storage.pipe_file(path, b"")
        storage.rm_file(path)
    except Exception as error:  # whatever stops it, the worker is of no use
        remedy = "give a --work-dir that all workers share"
        if url.startswith("s3://"):
            remedy = "check its credentials, its AWS_ENDPOINT_URL and that it reaches the store"
            if isinstance(error, UsageError):
                remedy = "install tiledmap[s3] on it"
            elif lacks_s3_keys():
                remedy = "it has no credentials: set AWS_ACCESS_KEY_ID and its secret there"
        return (
            f"cannot use the work directory {url.rsplit('/', 2)[0]} ({root_cause(error)}); {remedy}"
        )
    return None


def _passes(probe: Callable[[], bool]) -> bool:
    try:
        return probe()
    except Exception:  # the client then does the work, and meets any error that is real
        return False

"""Running the scenes of a batch side by side.

A small scene is one task, from input to output. The others are then cut into tiles as single
runs are; on a cluster several at a time, so that one's tiles fill the gaps in another's rounds.
"""

from __future__ import annotations

import os
import queue
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from dask.system import CPU_COUNT

from ..engine.locks import LEASE_SECONDS, Busy
from ..engine.planning import PROCESS_BYTES, machine_memory
from ..engine.progress import Listener, Progress
from ..methods.base import Method
from ..raster.storage.locations import is_url, normalised
from .ledger import Ledger
from .resources import input_probe
from .run_options import RunOptions
from .scenes import BatchScene, Settled, settle, settle_if_small

if TYPE_CHECKING:
    from ..engine.cluster import Cluster

_SMALL_SAMPLES = 2**22  # one tile of four bands
_MOST_TILES = 16  # in a scene that is one task, as it may be if the others keep the pool busy
_ESTIMATE_BYTES = 80e6  # each scene's sample and fit
_LEAST_TASK_BYTES = 120e6
_DRIVER_BYTES = 600e6  # what a large scene may take in the client, mostly while it is written
_MOST_DRIVERS = 8
_ORPHAN_SECONDS = 10  # how long the tasks of a killed batch may go on, and hold their outputs


def _with_absolute_paths(method: Method) -> Method:
    """A worker has a current folder of its own."""
    mask = method.how_to_read().mask
    paths = [*method.side_inputs(), *method.given_options("per_output").values()]
    paths += [mask] if mask and os.path.exists(mask) else []
    values = method.option_values().items()
    located: dict[str, Any] = {
        name: normalised(x) for name, x in values if isinstance(x, str) and x in paths
    }
    return replace(method, **located)


class Pool:
    def __init__(
        self, method: Method, options: RunOptions, cluster: Cluster | None, ledger: Ledger
    ) -> None:
        self._method, self._cluster, self._ledger = method, cluster, ledger
        self._options = replace(
            options, scheduler=None, client=None, report=None, progress=None, quiet=True
        )
        self._stopping = cluster.stopping if cluster else threading.Event()
        self._started = time.monotonic()

    def run(self, scenes: list[BatchScene], folders: Sequence[str]) -> None:
        """`folders` are those that the outputs go to."""
        # Nothing says that another package's method can run on several threads, or travel.
        is_own = type(self._method).__module__.startswith("tiledmap.")
        if is_own and all(map(self._workers_can_write, folders)) and self._workers_see(scenes):
            scenes = [scenes[number] for number in sorted(self._run_small(scenes))]
        drivers = 1
        if self._cluster and is_own:
            room = self._options.memory_limit or machine_memory() / 2
            drivers = int(min(_MOST_DRIVERS, 1 + self._cluster.threads // 2, room / _DRIVER_BYTES))
        self._on_threads(max(drivers, 1), self._drive, scenes, self._ledger.enter)

    def _workers_can_write(self, folder: str) -> bool:
        """With `--work-dir`, a cluster need not share the folder of the outputs."""
        probe = f"{folder}/.tiledmap-probe-{uuid.uuid4().hex}"
        return not (self._cluster and self._cluster.faults(probe))

    def _workers_see(self, scenes: list[BatchScene]) -> bool:
        """A worker may have other files under the same paths."""
        files = [*(x.source for x in scenes), *map(normalised, self._method.side_inputs())]
        return not self._cluster or self._cluster.all_pass(input_probe((), files))

    def _run_small(self, scenes: list[BatchScene]) -> list[int]:
        """Returns the numbers of the scenes that are left."""
        threads, memory = self._share_of_a_task()
        options = replace(self._options, workers=1, memory_limit=int(PROCESS_BYTES + memory))
        most = _SMALL_SAMPLES * min(len(scenes) // threads, _MOST_TILES) or _SMALL_SAMPLES
        left: list[int] = []

        def collect(result: Settled | int) -> None:
            if isinstance(result, int):
                left.append(result)
            else:
                self._ledger.enter(result)

        def here(scene: BatchScene, tell: Listener) -> Settled | int:
            silent = replace(options, progress=lambda event: event.note or tell(event))
            return settle_if_small(self._method, silent, most, scene)

        if self._cluster:
            options = replace(options, work_dir=options.work_dir and normalised(options.work_dir))
            task = partial(settle_if_small, _with_absolute_paths(self._method), options, most)
            self._cluster.run(task, scenes, collect)
        elif threads > 1 and len(scenes) > 1:
            self._on_threads(threads, here, scenes, collect)
        else:
            return list(range(len(scenes)))
        return left

    def _share_of_a_task(self) -> tuple[int, float]:
        """How many scenes run at once, and the bytes that the tiles of each may take."""
        limit = self._options.memory_limit

        def share(own: float | None, threads: int) -> float:
            room = (limit or 0.8 * (own or machine_memory())) - PROCESS_BYTES
            return max(room - (threads - 1) * _ESTIMATE_BYTES, 0) / threads

        if self._cluster:
            return max(self._cluster.threads, 1), min(share(*x) for x in self._cluster.sizes)
        counts = range(self._options.workers or CPU_COUNT, 0, -1)
        threads = next((x for x in counts if share(None, x) >= _LEAST_TASK_BYTES), 1)
        return threads, share(None, threads)

    def _drive(self, scene: BatchScene, tell: Listener) -> Settled:
        options = replace(self._options, client=self._cluster, progress=tell)
        patience = (LEASE_SECONDS if is_url(scene.target) else _ORPHAN_SECONDS) * bool(
            self._cluster
        )
        while True:
            settled = settle(self._method, options, scene)
            is_held = isinstance(settled.error, Busy)
            if not is_held or time.monotonic() > self._started + patience or self._stopping.wait(1):
                return settled

    def _on_threads(
        self,
        count: int,
        work: Callable[[BatchScene, Listener], Any],
        scenes: list[BatchScene],
        collect: Callable[[Any], None],
    ) -> None:
        """The ledger, and so the caller's listener, is called on this thread alone."""
        if count == 1 or len(scenes) == 1:
            for scene in scenes:
                collect(work(scene, partial(self._ledger.hear, scene)))
            return
        calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        waiting = iter(scenes)

        def tell(scene: BatchScene, event: Progress) -> None:
            if self._stopping.is_set():
                raise KeyboardInterrupt  # which keeps the work, to be resumed
            calls.put(partial(self._ledger.hear, scene, event))

        def serve() -> None:
            while not self._stopping.is_set() and (scene := next(waiting, None)):
                calls.put(partial(collect, work(scene, partial(tell, scene))))

        def ended(thread: Any) -> None:
            calls.put(thread.result)  # which raises what the thread raised
            calls.put(None)

        with ThreadPoolExecutor(count, "tiledmap-scene") as threads:
            try:
                for _ in range(count):
                    threads.submit(serve).add_done_callback(ended)
                for _ in range(count):
                    for call in iter(calls.get, None):
                        call()
            except BaseException:
                self._stopping.set()
                raise

"""Running a round's tasks in this process, on Dask's threaded scheduler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Protocol

import dask.local
import dask.threaded

from .process import reusing_memory

Task = Callable[[Any], Any]
Collector = Callable[[Any], None]
_GRAPH_SIZE = 4096  # bounds the scheduler's memory, however many tiles there are


class Executor(Protocol):
    threads: int

    def run(self, task: Task, items: Sequence[Any], collect: Collector) -> None:
        """Call `task` on each item, and `collect` here on each result as it arrives."""

    def compute(self, collection: Any) -> Any:
        """Evaluate a Dask collection."""

    def attach(self, work_url: str, probe: Callable[[], bool]) -> bool:
        """Refuse workers that cannot share the work directory. Tell whether all pass `probe`."""


def chosen_scheduler() -> Any:
    """Dask's setting for how a caller's graph may run, unless that leaves it to a cluster."""
    chosen = dask.config.get("scheduler", None)
    is_cluster = chosen in ("distributed", "dask.distributed") or hasattr(chosen, "scheduler_info")
    return None if is_cluster else chosen


def map_here(threads: int, task: Task, items: Sequence[Any]) -> list[Any]:
    """The results in order, for the driver's own short steps, which need no graph."""
    if min(threads, len(items)) <= 1:
        return list(map(task, items))
    with ThreadPoolExecutor(threads, "tiledmap") as pool:
        return list(pool.map(task, items))


class Embedded:
    """Kernels release the GIL, so threads suffice: nothing to start, and no port."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def run(self, task: Task, items: Sequence[Any], collect: Collector) -> None:
        watch = [(None, None, None, lambda key, result, *_: collect(result), None)]
        # Leaving the pool waits for running tasks, so none writes after a failure or Ctrl-C.
        with reusing_memory(), ThreadPoolExecutor(self.threads, "tiledmap") as pool:
            for start in range(0, len(items), _GRAPH_SIZE):
                batch = enumerate(items[start : start + _GRAPH_SIZE])
                # Dask starts from the key that sorts last, and results are best had in order.
                graph: Any = {f"{_GRAPH_SIZE - at:04}": (partial(task, x),) for at, x in batch}
                if self.threads == 1 or len(items) == 1:
                    dask.local.get_sync(graph, list(graph), callbacks=watch)
                else:
                    dask.threaded.get(graph, list(graph), pool=pool, callbacks=watch, chunksize=1)

    def compute(self, collection: Any) -> Any:
        if scheduler := chosen_scheduler():
            return collection.compute(scheduler=scheduler)
        with ThreadPoolExecutor(self.threads, "tiledmap") as pool:
            return collection.compute(scheduler="threads", pool=pool)

    def attach(self, work_url: str, probe: Callable[[], bool]) -> bool:
        return True  # the workers are this process

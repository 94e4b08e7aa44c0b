"""Bundles: several tiles in one of a cluster's tasks, as its scheduler pays by the task.

The tiles of a bundle are done one after another, so memory and records still follow the tile.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from .executor import Collector, Embedded, Executor, Task

_MOST_ITEMS = 16  # a few seconds of work, after which the scheduler's share hardly shows


def run_in_bundles(
    executor: Executor, task: Task, items: Sequence[Any], collect: Collector
) -> None:
    """As `executor.run`."""
    if isinstance(executor, Embedded):
        executor.run(task, items, collect)
        return

    def collect_each(results: list[Any]) -> None:
        for result in results:
            collect(result)

    executor.run(partial(_run_bundle, task), list(bundles(items, executor.threads)), collect_each)


def run_in_order(
    executor: Executor,
    task: Task,
    items: Sequence[Any],
    tick: Callable[[], None] = lambda: None,
    take: Collector = lambda _: None,
) -> list[Any]:
    """The results of tasks that leave no record. `tick` is called as each one ends, and `take` on
    each result once it has had all the earlier ones.
    """
    results: list[Any] = []
    early: dict[int, Any] = {}

    def collect(outcome: tuple[int, Any]) -> None:
        early[outcome[0]] = outcome[1]
        tick()
        while len(results) in early:
            results.append(early.pop(len(results)))
            take(results[-1])

    if len(items) == 1 and isinstance(executor, Embedded):  # it needs no graph and no thread
        collect((0, task(items[0])))
    else:
        run_in_bundles(executor, partial(_numbered, task), list(enumerate(items)), collect)
    return results


def _numbered(task: Task, pair: tuple[int, Any]) -> tuple[int, Any]:
    return pair[0], task(pair[1])


def bundles(items: Sequence[Any], threads: int) -> Iterator[Sequence[Any]]:
    """Each turn of the threads takes at most half of what is left, so that they end together."""
    start, threads = 0, max(threads, 1)
    while start < len(items):
        size = min(-(-(len(items) - start) // (2 * threads)), _MOST_ITEMS)
        end = min(start + size * threads, len(items))
        yield from (items[first : first + size] for first in range(start, end, size))
        start = end


def _run_bundle(task: Task, bundle: Sequence[Any]) -> list[Any]:
    """Dask cannot stop a task that is running, so this one looks whether it is still wanted."""
    import distributed

    worker, results = distributed.get_worker(), list[Any]()
    state = worker.state.tasks.get(worker.get_current_task())
    for item in bundle:
        if results and state and state.state == "cancelled":
            raise distributed.Reschedule  # in case it is wanted again after all
        results.append(task(item))
    return results

"""A job: rounds of repeatable tasks, recorded so that none is done twice.

A method's `run`, the driver, is deterministic. To resume, or to repair a damaged chunk, it is run
again from the start, and each round that is on record returns its results at once.
"""

from __future__ import annotations

import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from ..errors import OutputError
from ..geometry import TileGrid
from ..raster.selection import Selection
from ..raster.source import Source
from ..raster.storage.objects import names_in, remove
from . import records
from .bundles import run_in_bundles, run_in_order
from .executor import Embedded, Executor, Task
from .layer import DamagedChunk, Layer, remembering_chunks
from .process import one_blas_thread, reusing_memory
from .progress import Listener, Progress

Result = TypeVar("Result")
_REPEATS_OF_ONE_REPAIR = 3


@dataclass(frozen=True)
class Tiling:
    """How the raster is cut into tasks, and what those may use."""

    grid: TileGrid
    halo: int
    overlap: int  # how much of its neighbours a task can read without decoding them whole
    threads: int = field(repr=False)  # in this process; stored work does not depend on them
    task_bytes: int  # the memory that one task may use


@dataclass(frozen=True)
class Deferred:
    """A task that is costly to make, and so is made only if its round has work left."""

    make: Callable[[], Task]


class Job:
    def __init__(
        self,
        url: str,
        tiling: Tiling,
        executor: Executor,
        seed: int,
        listener: Listener,
        select: Callable[[Source], Selection],
    ) -> None:
        self.select = select  # applies the run's bands and nodata to a further input
        self.url, self.tiling, self.grid, self.seed = url, tiling, tiling.grid, seed
        self.executor, self.listener = executor, listener
        self.workers_reach_inputs = True
        self.notes: list[str] = []
        self.seconds = dict.fromkeys(("staging", "estimating", "restoring", "writing"), 0.0)
        self.counts: Counter[str] = Counter(tasks_run=0, tasks_resumed=0, chunks_repaired=0)
        self._redo: dict[int, set[str]] = {}  # by round: the tasks to repeat
        self._is_muted = False
        self._rewind()

    def _rewind(self) -> None:
        self._round = self._layers = self._kept = 0
        self._makers: dict[str, int] = {}
        self._retired: list[Layer] = []

    def note(self, text: str) -> None:
        """Tell the user something, once."""
        if text not in self.notes and not self._is_muted:
            self.notes.append(text)
            self.listener(Progress("", note=text))

    @contextmanager
    def muted(self, is_muted: bool = True) -> Iterator[None]:
        """Drop the notes of work that is done once for each of many dates."""
        before, self._is_muted = self._is_muted, self._is_muted or is_muted
        try:
            yield
        finally:
            self._is_muted = before

    def layer(self, planes: int, dtype: Any, grid: TileGrid | None = None, **layout: Any) -> Layer:
        """Make a layer for the next round to write."""
        self._layers += 1
        url = f"{self.url}/layers/{self._layers}"
        layer = Layer(url, grid or self.grid, planes, dtype, **layout)
        self._makers[layer.url] = self._round + 1
        return layer

    def retire(self, *layers: Layer | None) -> None:
        """Delete layers after the next round, which may yet need the last one done again."""
        self._retired += filter(None, layers)

    def run(
        self,
        label: str,
        task: Task | Deferred,
        items: Iterable[Any],
        *,
        step: tuple[int, int] = (0, 1),
        here: bool = False,
    ) -> list[Any]:
        """One round: `task` on every item, each named by its `str`. Returns their results in order.

        A task writes only to new layers, and returns None or a small value that JSON can hold.
        `step` places the round among those with its label; `here` keeps it in this process.
        """
        self._round += 1
        named = {str(item): item for item in items}
        folder = f"{self.url}/records/{self._round}"
        results, closed = self._recorded(folder, named)
        pending = [item for name, item in named.items() if name not in results]

        def collect(outcome: tuple[str, Any] | None = None) -> None:
            if outcome is not None:
                results[outcome[0]] = outcome[1]
                self.counts["tasks_run"] += 1
            finished = step[0] * len(named) + len(results)
            self.listener(Progress(label, finished, step[1] * len(named)))

        if pending and isinstance(task, Deferred):
            task = task.make()
        started = time.perf_counter()
        if pending:
            assert not isinstance(task, Deferred)
            collect()
            executor = Embedded(self.tiling.threads) if here else self.executor
            run_in_bundles(executor, partial(_run_and_record, task, folder), pending, collect)
        if pending or not closed:
            records.save(f"{folder}.all", results)
            remove(folder)
        self._redo.pop(self._round, None)
        while self._retired:
            remove(self._retired.pop().url)
        self.spend(label, started)
        return [results[name] for name in named]

    def spend(self, label: str, started: float) -> None:
        """Rounds name themselves freely, but reports keep to a few names."""
        phase = label if label in self.seconds else "restoring"
        self.seconds[phase] += time.perf_counter() - started

    @contextmanager
    def working(self, label: str) -> Iterator[None]:
        """Show and time work that the driver does itself."""
        started = time.perf_counter()
        self.listener(Progress(label, 0, 1))
        with reusing_memory():
            yield
        self.spend(label, started)

    def compute(
        self, label: str, function: Callable[[int], Result], count: int, on: Executor | None = None
    ) -> list[Result]:
        """Call `function` on each index, by default in this process, and record nothing."""
        started, done = time.perf_counter(), itertools.count()

        def tick() -> None:
            self.listener(Progress(label, next(done), count))

        tick()
        with reusing_memory():
            results = run_in_order(
                on or Embedded(self.tiling.threads), function, range(count), tick
            )
        self.spend(label, started)
        return results

    def estimate(
        self, errands: Sequence[Callable[[Job], Result]], keep: bool = False
    ) -> list[Result]:
        """Have the workers do the driver's estimating, so that a cluster's client stays idle.

        An errand runs no rounds, and its result need not fit in JSON. A resumed run does it again,
        unless `keep` has stored the results, as it must if they come from a layer that is retired.
        """
        self._kept += keep
        url = f"{self.url}/records/estimates-{self._kept}"
        if keep and (stored := records.load_objects(url)) is not None:
            return stored
        if isinstance(self.executor, Embedded) and len(errands) == 1:
            with self.working("estimating"):
                results = [_run_errand(self._with_threads(self.tiling.threads), errands[0])]
        else:
            task = partial(_run_numbered_errand, self._with_threads(1), errands)
            results = self.compute("estimating", task, len(errands), self.executor)
        if keep:
            records.save_objects(url, results)
        return results

    def _with_threads(self, threads: int) -> Job:
        """What stands for the job in an errand."""
        tiling = replace(self.tiling, threads=threads)
        return Job(self.url, tiling, Embedded(threads), self.seed, id, self.select)

    def _recorded(self, folder: str, named: dict[str, Any]) -> tuple[dict[str, Any], bool]:
        results = records.load(f"{folder}.all")
        closed = results is not None
        if results is None:
            found = ((name, records.load(f"{folder}/{name}")) for name in names_in(folder))
            results = {name: record["result"] for name, record in found if record}
        redo = self._redo.get(self._round, set())
        if not redo <= named.keys():  # this round's tasks are not its layer's tiles
            return {}, False
        if not self.counts["chunks_repaired"]:
            self.counts["tasks_resumed"] += len(results)
            if results:
                self.note("Resuming an earlier run.")
        return {name: value for name, value in results.items() if name not in redo}, closed

    def complete(self, driver: Callable[[], Result]) -> Result:
        """Run the driver to its end, making again whatever stored work proves damaged."""
        repairs: Counter[str] = Counter()
        while True:
            try:
                return driver()
            except DamagedChunk as damage:
                repairs[repair := self._schedule_repair(damage)] += 1
                if repairs[repair] > _REPEATS_OF_ONE_REPAIR:
                    raise OutputError(
                        f"{damage.url} keeps losing data; choose a --work-dir on sound storage"
                    ) from None
                self._rewind()

    def _schedule_repair(self, damage: DamagedChunk) -> str:
        """Returns a name for the repair."""
        self.counts["chunks_repaired"] += 1
        self.note("Part of the work directory was damaged; doing that part again.")
        if names_in(f"{damage.url}/tiles") in ([], ["zarr.json"]):
            # The layer was deleted, and so were those that it was made from, back to the source.
            remove(f"{self.url}/records")
            self._redo.clear()
            return "start"
        self._redo.setdefault(self._makers[damage.url], set()).add(damage.tile)
        return f"{damage.url} {damage.tile}"


def _run_errand(job: Job, errand: Callable[[Job], Result]) -> Result:
    with remembering_chunks(), one_blas_thread():
        return errand(job)


def _run_numbered_errand(job: Job, errands: Sequence[Callable[[Job], Result]], at: int) -> Result:
    return _run_errand(job, errands[at])


def _run_and_record(task: Task, folder: str, item: Any) -> tuple[str, Any]:
    return str(item), records.save(f"{folder}/{item}", {"result": task(item)})["result"]


def total(results: Sequence[Any]) -> Any:
    """The exact sum of tasks' results, which are integers or nested lists of them."""
    if isinstance(results[0], list):
        return [total(column) for column in zip(*results, strict=True)]
    return sum(results)

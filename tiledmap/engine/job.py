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
from typing import Any, NoReturn, TypeVar

from ..errors import InputError, OutputError, UsageError
from ..geometry import TileGrid
from ..raster.selection import Selection
from ..raster.source import Source
from ..raster.storage.objects import names_in, remove
from . import records
from .bundles import run_in_bundles, run_in_order
from .executor import Embedded, Executor, Task
from .layer import DamagedChunk, Layer, remembering_chunks
from .process import reusing_memory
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
        self._round = self._layers = 0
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

    def compute_here(
        self, label: str, function: Callable[[int], Result], count: int
    ) -> list[Result]:
        """Call `function` on each index in this process, for results that do not fit in JSON."""
        started, done = time.perf_counter(), itertools.count()

        def tick() -> None:
            self.listener(Progress(label, next(done), count))

        tick()
        with reusing_memory():
            results = run_in_order(Embedded(self.tiling.threads), function, range(count), tick)
        self.spend(label, started)
        return results

    def delegate(self, function: Callable[[Job], Result]) -> Result:
        """Have a worker do the driver's own estimating, so that a cluster's client stays idle.

        Work that turns out to need rounds of tasks, or a file of the client's, is done here.
        """
        if isinstance(self.executor, Embedded):
            with remembering_chunks():
                return function(self)
        answers: list[Any] = []
        started, tiling = time.perf_counter(), replace(self.tiling, threads=1)
        self.listener(Progress("estimating", 0, 1))
        errand = _Errand(self.url, tiling, Embedded(1), self.seed, id, self.select)
        self.executor.run(partial(_run_errand, function), [errand], answers.append)
        self.spend("estimating", started)
        if answers[0] is None:
            return function(self)
        result: Result = answers[0][0]
        for note in answers[0][1]:
            self.note(note)
        return result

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


class _NeedsRounds(Exception):
    """Rounds and layers are numbered by the driver, so no one else can make them."""


class _Errand(Job):
    """What stands for the job on a worker."""

    def run(self, *_: Any, **__: Any) -> NoReturn:
        raise _NeedsRounds

    def layer(self, *_: Any, **__: Any) -> NoReturn:
        raise _NeedsRounds


def _run_errand(function: Callable[[Job], Any], errand: _Errand) -> tuple[Any, list[str]] | None:
    try:
        with remembering_chunks():
            return function(errand), errand.notes
    except (_NeedsRounds, UsageError, InputError):
        return None


def _run_and_record(task: Task, folder: str, item: Any) -> tuple[str, Any]:
    return str(item), records.save(f"{folder}/{item}", {"result": task(item)})["result"]


def total(results: Sequence[Any]) -> Any:
    """The exact sum of tasks' results, which are integers or nested lists of them."""
    if isinstance(results[0], list):
        return [total(column) for column in zip(*results, strict=True)]
    return sum(results)

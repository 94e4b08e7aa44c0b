"""A scene that is stored nowhere: a Dask array, and the rounds that are yet to be applied to it.

Estimates read windows of it as they would of a staged scene, which computes only the chunks that
they touch. A round is noted and not run, and at the end all of them become one Dask graph.
"""

from __future__ import annotations

import threading
import uuid
from bisect import bisect_left, bisect_right
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, product
from typing import Any, Protocol

import numpy as np

from ..geometry import TileGrid, Window
from ..raster.info import RasterInfo
from ..raster.patch import Patch

Index = tuple[int, int]
Compute = Callable[[Sequence[Any]], Sequence[np.ndarray]]


class LocalRound(Protocol):
    """A round whose result in a window follows from the pixels around that."""

    @property
    def block(self) -> int:
        """The side of the blocks that it solves whole, or 1."""

    def reads(self, window: Window, bounds: Window) -> Window: ...

    def __call__(self, patch: Patch, window: Window) -> tuple[np.ndarray, object]:
        """The planes in the window, and whatever else a stored round would keep."""


class Chunks:
    """The chunks of a Dask array of (plane, y, x). The latest are kept, up to `room` bytes."""

    def __init__(self, array: Any, compute: Compute, room: float) -> None:
        self.array, self._compute = array, compute
        self._edges = [[0, *accumulate(sides)] for sides in array.chunks[1:]]
        self._most = max(int(room // (np.prod(array.chunksize) * array.itemsize)), 1)
        self._kept: OrderedDict[Index, np.ndarray] = OrderedDict()
        self._expected: deque[Index] = deque()
        self._lock = threading.Lock()

    def touching(self, window: Window) -> dict[Index, Window]:
        """`window` lies within the array."""
        (rows, columns), (top, left, bottom, right) = self._edges, window
        down = range(bisect_right(rows, top) - 1, bisect_left(rows, bottom))
        across = range(bisect_right(columns, left) - 1, bisect_left(columns, right))
        return {
            (i, j): Window(rows[i], columns[j], rows[i + 1], columns[j + 1])
            for i, j in product(down, across)
        }

    def expect(self, windows: Iterable[Window]) -> None:
        self._expected = deque(dict.fromkeys(i for x in windows for i in self.touching(x)))

    def read(self, window: Window) -> np.ndarray:
        places = self.touching(window)
        with self._lock:
            for index in places.keys() & self._kept.keys():
                self._kept.move_to_end(index)
            if missing := [index for index in places if index not in self._kept]:
                self._fetch(missing, spare=self._most - len(places))
            chunks = [self._kept[index] for index in places]
            while len(self._kept) > self._most:
                self._kept.popitem(last=False)
        return _joined(window, list(places.values()), chunks)

    def _fetch(self, needed: list[Index], spare: int) -> None:
        """Those that are expected next come too, so that Dask computes them side by side."""
        wanted = dict.fromkeys(needed)
        while self._expected and len(wanted) < len(needed) + spare:
            if (index := self._expected.popleft()) not in self._kept:
                wanted[index] = None
        chunks = self._compute([self.array.blocks[0, i, j] for i, j in wanted])
        self._kept.update(zip(wanted, chunks, strict=True))


def _joined(window: Window, places: list[Window], chunks: Sequence[np.ndarray]) -> np.ndarray:
    result = np.zeros((len(chunks[0]), *window.shape), chunks[0].dtype)
    for place, chunk in zip(places, chunks, strict=True):
        part = place & window
        result[part.inside(window)] = chunk[part.inside(place)]
    return result


@dataclass(frozen=True)
class _Recipe:
    info: RasterInfo
    rounds: tuple[LocalRound, ...] = ()

    def windows(self, core: Window) -> list[Window]:
        """What each round is given, and last the core itself."""
        windows = [core]
        for each in reversed(self.rounds):
            windows.insert(0, each.reads(windows[0], self.info.bounds))
        return windows

    def apply(self, planes: np.ndarray, core: Window) -> np.ndarray:
        windows = self.windows(core)
        for each, given, wanted in zip(self.rounds, windows, windows[1:], strict=False):
            planes, _ = each(Patch(self.info, given, planes), wanted)
        return planes


@dataclass(frozen=True)
class LazyLayer:
    """Reads as a `Layer` does."""

    chunks: Chunks
    grid: TileGrid
    recipe: _Recipe
    url: str = ""

    @classmethod
    def of(cls, chunks: Chunks, grid: TileGrid, info: RasterInfo) -> LazyLayer:
        return cls(chunks, grid, _Recipe(info))

    @property
    def planes(self) -> int:
        return self.recipe.info.planes

    def then(self, each: LocalRound) -> LazyLayer:
        return replace(self, recipe=replace(self.recipe, rounds=(*self.recipe.rounds, each)))

    def expect(self, windows: Iterable[Window]) -> None:
        cores = (window & self.grid.bounds for window in windows)
        self.chunks.expect(self.recipe.windows(core)[0] for core in cores if core.area)

    def read(self, window: Window) -> np.ndarray:
        core = window & self.grid.bounds
        if not core.area:
            return np.zeros((self.planes, *window.shape), self.recipe.info.dtype)
        planes = self.recipe.apply(self.chunks.read(self.recipe.windows(core)[0]), core)
        return planes if core == window else _joined(window, [core], [planes])

    def to_dask(self) -> Any:
        """Each task needs only the chunks around it. All share one copy of the recipe."""
        import dask.array
        from dask.highlevelgraph import HighLevelGraph

        source, name = self.chunks.array, f"restored-{uuid.uuid4().hex}"
        block = max((each.block for each in self.recipe.rounds), default=1)
        rows, columns = (side + -side % block for side in (self.grid.rows, self.grid.columns))
        tasks: dict[Any, Any] = {f"recipe-{name}": self.recipe}
        for tile in TileGrid(self.grid.bounds, rows, columns):
            places = self.chunks.touching(self.recipe.windows(tile.window)[0])
            task = partial(_restore_block, tile.window, list(places.values()))
            keys = [(source.name, 0, *index) for index in places]
            tasks[name, 0, tile.row, tile.column] = (task, f"recipe-{name}", *keys)
        graph = HighLevelGraph.from_collections(name, tasks, [source])
        chunks = dask.array.core.normalize_chunks((-1, rows, columns), source.shape)
        return dask.array.Array(graph, name, chunks, meta=source._meta)


def _restore_block(
    core: Window, places: list[Window], recipe: _Recipe, *chunks: np.ndarray
) -> np.ndarray:
    return recipe.apply(_joined(recipe.windows(core)[0], places, chunks), core)

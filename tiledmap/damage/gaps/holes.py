"""Which missing samples are filled: holes are cut into pieces tile by tile, and judged whole.

A hole is a set of missing samples of one band that are joined by their sides. Its pieces are
bodies, which are too wide for a stripe or run along the raster's edge, and arms: all the rest.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ...geometry import Window
from ...priors.neighbourhoods import opened

NARROW = 16  # the clique mixture alone bridges a gap this wide
_WIDEST_STRIPE = 128
ALONG_THE_EDGE = 96  # a stripe of 24 pixels that meets the edge at 14° or more is shorter
_FRINGE = 2  # dents this deep in a body's edge belong to the body


class Piece(NamedTuple):
    """A body or an arm, or as much of one as lies in a tile."""

    is_body: int
    is_broad: int  # wider than NARROW
    width: int  # of a body; 0 until it has been measured
    rim: int  # the length of its outline that meets data
    edge: int  # the length that meets the raster's edge
    bare_edge: int  # the part of that where no band has data
    top: int
    left: int
    bottom: int
    right: int

    @property
    def box(self) -> Window:
        return Window(self.top, self.left, self.bottom, self.right)

    def joined(self, other: Piece) -> Piece:
        lengths = (a + b for a, b in zip(self[3:6], other[3:6], strict=True))
        return Piece._make([*map(max, self[:3], other[:3]), *lengths, *(self.box | other.box)])


def widest_stripe(max_gap: int) -> int:
    return min(max_gap, _WIDEST_STRIPE)


def _run_along_the_edge(max_gap: int) -> int:
    return max(min(4 * max_gap, ALONG_THE_EDGE), widest_stripe(max_gap) + 1)


def reach_of_bodies(max_gap: int) -> int:
    """How far around a tile `cut_into_pieces` must see."""
    return _run_along_the_edge(max_gap) + _FRINGE + NARROW + 1


def widest_square(rows: Iterable[np.ndarray]) -> int:
    """The side of the largest square that is all True, from one row at a time."""
    widest, sides = 0, np.zeros(0, int)
    for row in rows:
        if not len(sides):
            sides = np.zeros(len(row) + 1, int)
        # These are the sides of the squares that end at each column, after one column of zeros.
        sides[1:] = (np.minimum(sides[:-1], sides[1:]) + 1) * row
        columns = np.arange(len(sides))
        sides = np.minimum.accumulate(sides - columns) + columns
        widest = max(widest, int(sides.max()))
    return widest


def cut_into_pieces(
    valid: np.ndarray, given: Window, core: Window, bounds: Window, max_gap: int
) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """For each band, the numbers of the pieces in `core`, and what `Holes` must know of them.

    At the raster's edge a stripe and a thin collar look alike, but the collar runs along the edge
    for longer: a large square fits into it, if the square may stick out of the raster.
    """
    side, empty = _run_along_the_edge(max_gap), ~np.asarray(valid.any(axis=0))
    collar = opened(np.pad(empty, side, constant_values=True), side)[side:-side, side:-side]
    # One more row and column are shared with the next tiles, which is how pieces are joined.
    shared = core._replace(bottom=core.bottom + 1, right=core.right + 1) & bounds
    inside = shared.inside(given)
    labels = np.zeros((len(valid), *core.shape), np.int32)
    summaries: list[dict[str, Any]] = []
    for band, missing in enumerate(~valid):
        if band and np.array_equal(valid[band], valid[band - 1]):
            labels[band] = labels[band - 1]
            summaries.append(summaries[-1])
            continue
        body = opened(missing, widest_stripe(max_gap) + 1) | collar
        for _ in range(_FRINGE if body.any() else 0):
            body = ndimage.maximum_filter(body, 3) & missing
        broad = opened(missing & ~body, NARROW + 1) | opened(body, NARROW + 1)
        masks = (x[inside] for x in (missing, body, broad, empty))
        numbers, summary = _Part(core, shared, bounds, *masks).summarise()
        labels[band] = numbers[core.inside(shared)]
        summaries.append(summary)
    return labels, summaries


@dataclass(frozen=True)
class _Part:
    """One band of one tile. The masks cover `shared`."""

    core: Window
    shared: Window
    bounds: Window
    missing: np.ndarray
    body: np.ndarray
    broad: np.ndarray
    empty: np.ndarray

    def summarise(self) -> tuple[np.ndarray, dict[str, Any]]:
        """Narrow holes that lie within the tile are always filled, so they go unnumbered."""
        labels, count = ndimage.label(self.missing & ~self.body)
        if self.body.any():
            labels[self.body] = ndimage.label(self.body)[0][self.body] + count
        pairs = self._neighbours(labels)
        contacts = pairs[:, pairs.all(axis=0)]
        sides = labels[[0, -1]], labels[:, [0, -1]]
        notable = (*sides, labels[self.body | self.broad], contacts)
        is_kept = np.zeros(labels.max() + 1, bool)
        for numbers in notable:
            is_kept[numbers] = True
        is_kept[0] = False
        renumbered = (np.cumsum(is_kept) * is_kept).astype(np.int32)
        labels = renumbered[labels]
        touching, lengths = np.unique(renumbered[contacts], axis=1, return_counts=True)
        return labels, {
            "pieces": self._pieces(labels, renumbered[pairs[:, ~pairs.all(axis=0)]]),
            "contacts": np.vstack([touching, lengths]).T.tolist(),
            "seams": self._seams(labels),
        }

    def _neighbours(self, labels: np.ndarray) -> np.ndarray:
        """The unlike labels of pixels side by side. Each pair is counted in one tile only."""
        rows, columns = self.core.shape
        down = labels[:-1, :columns], labels[1:, :columns]
        across = labels[:rows, :-1], labels[:rows, 1:]
        return np.hstack([(a[differ], b[differ]) for a, b in (down, across) for differ in [a != b]])

    def _pieces(self, labels: np.ndarray, rims: np.ndarray) -> list[list[int]]:
        def tally(numbers: np.ndarray) -> np.ndarray:
            return np.bincount(numbers.ravel(), minlength=labels.max() + 1)

        rim, bodies, broad = tally(rims), tally(labels[self.body]), tally(labels[self.broad])
        edge, bare = tally(self._on_edge(labels)), tally(self._on_edge(labels * self.empty))
        interior, (top, left), pieces = self.shared.grown(-1), self.shared[:2], []
        for at, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
            box = Window(
                top + rows.start, left + columns.start, top + rows.stop, left + columns.stop
            )
            is_whole_body = bodies[at] and interior.covers(box)
            width = widest_square(labels[rows, columns] == at) if is_whole_body else 0
            facts = bodies[at] > 0, broad[at] > 0, width, rim[at], edge[at], bare[at], *box
            pieces.append(list(map(int, facts)))
        return pieces

    def _on_edge(self, labels: np.ndarray) -> np.ndarray:
        own = labels[self.core.inside(self.shared)]
        sides = zip((own[0], own[:, 0], own[-1], own[:, -1]), self.core, self.bounds, strict=True)
        return np.concatenate([own[0, :0], *(line for line, at, end in sides if at == end)])

    def _seams(self, labels: np.ndarray) -> list[list[int]]:
        """The row, column and number of the first pixel of each run along the four sides."""
        (top, left), seams = self.shared[:2], []
        for row in (0, labels.shape[0] - 1):
            seams += [[top + row, left + x, number] for x, number in _runs(labels[row])]
        for column in (0, labels.shape[1] - 1):
            seams += [[top + y, left + column, number] for y, number in _runs(labels[:, column])]
        return seams


def _runs(line: np.ndarray) -> list[tuple[int, int]]:
    starts = np.flatnonzero((np.diff(line, prepend=0) != 0) & (line != 0))
    return list(zip(starts.tolist(), line[starts].tolist(), strict=True))

"""Joining the pieces of holes across tiles, and judging each: filled, too wide, or open."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .holes import ALONG_THE_EDGE, Piece

_RIM_PER_MOUTH = 6  # a stripe has data along nearly all its outline; a bay of the collar has not


class Verdict(IntEnum):
    FILL = 0
    TOO_WIDE = 1
    OPEN = 2


class Holes:
    """The holes of one band, from each tile's summary."""

    def __init__(self, summaries: Iterable[dict[str, Any]]) -> None:
        parts: list[Piece] = []
        starts, links, contacts = [], [], []
        first_at: dict[tuple[int, int], int] = {}
        for summary in summaries:
            starts.append(len(parts))
            base = len(parts) - 1  # a tile numbers its pieces from 1
            parts += map(Piece._make, summary["pieces"])
            contacts += [(base + a, base + b, length) for a, b, length in summary["contacts"]]
            for row, column, number in summary["seams"]:
                links.append((base + number, first_at.setdefault((row, column), base + number)))
        whole = _components(len(parts), links)
        joined: dict[int, Piece] = {}
        for at, part in zip(whole.tolist(), parts, strict=True):
            joined[at] = joined[at].joined(part) if at in joined else part
        self.pieces = [joined[at] for at in range(len(joined))]
        self.in_tiles = np.split(whole, starts[1:])  # the piece for each of a tile's numbers
        self._contacts = [(int(whole[a]), int(whole[b]), length) for a, b, length in contacts]

    def unmeasured(self) -> list[int]:
        """The bodies that cross tiles, and whose width decides their fate."""
        return [at for at, x in enumerate(self.pieces) if x.is_body and not (x.edge or x.width)]

    def judge(self, max_gap: int) -> np.ndarray:
        """Each piece's verdict. An enclosed hole has one for all its pieces."""
        hole_of = _components(len(self.pieces), [x[:2] for x in self._contacts]).tolist()
        pieces = list(zip(hole_of, self.pieces, strict=True))
        are_open = {hole for hole, x in pieces if x.edge}
        too_wide = {hole for hole, x in pieces if x.width > max_gap} - are_open
        verdicts = np.full(len(pieces), Verdict.FILL, np.uint8)
        for at, (hole, piece) in enumerate(pieces):
            if piece.is_body and piece.edge:
                verdicts[at] = Verdict.OPEN
            elif hole in too_wide or piece.width > max_gap:
                verdicts[at] = Verdict.TOO_WIDE
        self._leave_bays(verdicts)
        return verdicts

    def _leave_bays(self, verdicts: np.ndarray) -> None:
        """An arm of what is left stays with it, unless it is a stripe."""
        mouths: dict[int, Counter[int]] = defaultdict(Counter)
        for one, other, length in self._contacts:
            arm, body = (other, one) if self.pieces[one].is_body else (one, other)
            if verdicts[body] != Verdict.FILL:
                mouths[arm][int(verdicts[body])] += length
        for at, piece in enumerate(self.pieces):
            if piece.is_broad or piece.bare_edge > 2 * ALONG_THE_EDGE:
                mouths[at] += Counter({int(Verdict.OPEN): piece.bare_edge})
        for at, mouth in mouths.items():
            piece = self.pieces[at]
            if not piece.is_body and piece.rim < _RIM_PER_MOUTH * mouth.total():
                verdicts[at] = max(mouth)


def _components(count: int, links: list[tuple[int, int]]) -> np.ndarray:
    ends = np.array(links, int).reshape(-1, 2).T
    graph = sparse.coo_matrix((np.ones(len(links), bool), tuple(ends)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1])

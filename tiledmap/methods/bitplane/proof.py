"""Proving pixels tile by tile.

The cut with the fewest ones rises with its boundary. Solved with the unproven outside held at 0
and then at 1, a window brackets the cut of the whole raster; where the two agree, so does it.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...engine.layer import Layer
from ...geometry import Tile
from ...kernels.gridflow import EDGE, GridFlow
from ...kernels.planes import tighten
from .problem import SIDES, Knowledge, Plane, Problem, link_pairs

HALO = 32


def prove_tile(
    known: Knowledge, planes: tuple[Plane, ...], solver: str, target: Layer, tile: Tile
) -> list[int]:
    """Tighten the tile's bounds; count, for each plane, the pixels still unproven."""
    window = tile.window.grown(HALO - 1) & target.grid.bounds
    evidence = known.read(window)
    low, high, core = evidence.low, evidence.high, tile.window.inside(window.grown(1))
    open_bits = np.bitwise_or.reduce(low[core] ^ high[core], axis=(1, 2))
    bracket = partial(_by_grid, GridFlow(*window.shape)) if solver == "grid" else _by_pymaxflow
    for plane in planes:
        if open_bits[plane.band] & plane.bit:
            tighten(
                low[plane.band], high[plane.band], *bracket(evidence.pose(plane), plane), plane.bit
            )
    del bracket  # frees the solver's memory before the bounds are copied
    target.write(tile, np.concatenate([low[core], high[core]]))
    unproven = [band[band != 0] for band in low[core] ^ high[core]]
    return [int(np.count_nonzero(unproven[plane.band] & plane.bit)) for plane in planes]


def _hold_outside(problem: Problem, gain: np.ndarray, pull: int) -> bool:
    for side, links in zip(SIDES, problem.outward, strict=True):
        gain[side] += pull * links
    return any(links.any() for links in problem.outward)


def _by_grid(flow: GridFlow, problem: Problem, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    _hold_outside(problem, problem.field, -EDGE)
    flow.load(problem.field, problem.links)
    if np.count_nonzero(problem.links) > problem.links.size // 16:
        flow.diffuse(plane.alpha / EDGE)
    least = flow.solve()
    # The second solve starts from the first one's flow.
    return least, flow.solve() if _hold_outside(
        problem, flow.excess[1:-1, 1:-1], -2 * EDGE
    ) else least


def _by_pymaxflow(problem: Problem, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    from ...kernels.graphcut import cut_graph

    field = problem.field
    pairs = link_pairs(problem.links, np.arange(field.size, dtype=np.int32).reshape(field.shape))
    _hold_outside(problem, field, -EDGE)
    least = cut_graph(field.ravel(), *pairs).reshape(field.shape)
    if not _hold_outside(problem, field, 2 * EDGE):
        return least, least
    return least, cut_graph(field.ravel(), *pairs).reshape(field.shape)

"""Proving pixels tile by tile. A pixel is *proven* once its value in the whole cut is certain.

The cut with the fewest ones rises with its boundary. Solved with the unproven outside held at 0
and then at 1, a window brackets the cut of the whole raster; where the two agree, so does it.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...engine.layer import Layer
from ...geometry import Tile
from ...kernels.diffusion import EDGE
from ...kernels.gridflow import GridFlow
from .problem import SIDES, Knowledge, Plane, Problem, link_pairs

HALO = 32


def prove_tile(
    known: Knowledge, planes: tuple[Plane, ...], solver: str, target: Layer, tile: Tile
) -> list[int]:
    """Tighten the tile's bounds; count, for each plane, the pixels still unproven."""
    window = tile.window.grown(HALO - 1) & target.grid.bounds
    evidence = known.read(window)
    core = tile.window.inside(window.grown(1))
    bracket = partial(_by_grid, GridFlow(*window.shape)) if solver == "grid" else _by_pymaxflow
    left = []
    for plane in planes:
        if plane in known.opening and solver == "grid":
            evidence.settle(plane)
        if evidence.count_unproven(plane, core):
            evidence.tighten(plane, *bracket(evidence.pose(plane), plane))
        left.append(evidence.count_unproven(plane, core))
    del bracket  # frees the solver's memory before the bounds are copied
    target.write(tile, evidence.stored(core))
    return left


def _hold_outside(problem: Problem, gain: np.ndarray, pull: int) -> bool:
    for side, links in zip(SIDES, problem.outward, strict=True):
        gain[side] += pull * links
    return any(links.any() for links in problem.outward)


def _by_grid(flow: GridFlow, problem: Problem, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    _hold_outside(problem, problem.field, -EDGE)
    is_dense = np.count_nonzero(problem.links) > problem.links.size // 32
    flow.load(problem.field, problem.links, plane.alpha / EDGE if is_dense else None)
    least = flow.solve()
    if not _hold_outside(problem, flow.excess[1:-1, 1:-1], -2 * EDGE):
        return least, least
    return least, flow.solve()  # this solve starts from the first one's flow


def _by_pymaxflow(problem: Problem, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    from ...kernels.graphcut import cut_graph

    field = problem.field
    pairs = link_pairs(problem.links, np.arange(field.size, dtype=np.int32).reshape(field.shape))
    _hold_outside(problem, field, -EDGE)
    least = cut_graph(field.ravel(), *pairs).reshape(field.shape)
    if not _hold_outside(problem, field, 2 * EDGE):
        return least, least
    return least, cut_graph(field.ravel(), *pairs).reshape(field.shape)

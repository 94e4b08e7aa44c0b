"""Minimum cuts on any graph, by PyMaxflow. It is GPL, and imported nowhere else."""

from __future__ import annotations

import maxflow
import numpy as np

from .diffusion import EDGE

NODE_BYTES = 320  # the graph's 176, and the index arrays that build it


def cut_graph(field: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """The fewest ones that minimise EDGE · (unequal pairs) - (the field summed over the ones)."""
    if not len(field):
        return np.zeros(0, bool)
    graph = maxflow.Graph[int](len(field), len(tails))
    nodes = graph.add_nodes(len(field))
    if len(tails):
        capacities = np.full(len(tails), EDGE)
        graph.add_edges(tails, heads, capacities, capacities)
    graph.add_grid_tedges(nodes, np.maximum(-field, 0), np.maximum(field, 0))
    graph.maxflow()
    return graph.get_grid_segments(nodes)  # undecided nodes go to the source, which is 0

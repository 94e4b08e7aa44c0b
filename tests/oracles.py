"""Independent answers that the product is checked against."""

import itertools

import maxflow
import numpy as np


def plane_cut(votes, valid, alpha, right=None, down=None):
    """PyMaxflow on a whole plane. `votes` is the sum of ±1 over the observations."""
    right = valid[:, :-1] & valid[:, 1:] & (True if right is None else right)
    down = valid[:-1] & valid[1:] & (True if down is None else down)
    graph = maxflow.Graph[int]()
    nodes = graph.add_grid_nodes(votes.shape)
    for weights, structure in (
        (np.pad(right, ((0, 0), (0, 1))), [[0, 0, 0], [0, 0, 1], [0, 0, 0]]),
        (np.pad(down, ((0, 1), (0, 0))), [[0, 0, 0], [0, 0, 0], [0, 1, 0]]),
    ):
        graph.add_grid_edges(nodes, 10_000 * weights, np.array(structure), symmetric=True)
    gain = round(alpha * 10_000) * votes.astype(int) * valid
    graph.add_grid_tedges(nodes, np.maximum(-gain, 0), np.maximum(gain, 0))
    graph.maxflow()
    return graph.get_grid_segments(nodes)


def bitplane_map(looks, valid, alpha, *, halving=False, hierarchical=False, planes=-1):
    """The paper's estimator on one band, from one or more observations."""
    words = [look.view(f"u{look.itemsize}").astype(int) for look in looks]
    depth, result = 8 * looks[0].itemsize, words[0].copy()
    for plane in reversed(range(depth)):
        if not planes >> plane & 1:
            continue
        higher = result >> plane + 1 if hierarchical else np.zeros_like(result)
        votes = sum(2 * (word >> plane & 1) - 1 for word in words)
        weight = alpha * 2 ** ((depth - 1 - plane) * halving)
        ones = plane_cut(votes, valid, weight, np.diff(higher) == 0, np.diff(higher, axis=0) == 0)
        result = np.where(valid, result & ~(1 << plane) | ones << plane, result)
    return result.astype(f"u{looks[0].itemsize}").view(looks[0].dtype)


def every_image(shape, levels):
    return np.array(list(itertools.product(range(levels), repeat=np.prod(shape)))).reshape(
        -1, *shape
    )


def brute_force_cut(bits, alpha):
    images = every_image(bits.shape, 2)
    unequal = sum((np.diff(images, axis=axis) != 0).sum(axis=(1, 2)) for axis in (1, 2))
    energy = round(alpha * 10_000) * (images != bits).sum(axis=(1, 2)) + 10_000 * unequal
    best = images[energy == energy.min()]
    return best[best.sum(axis=(1, 2)).argmin()]

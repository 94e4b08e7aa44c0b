"""The minimum cuts of `bitplane` against PyMaxflow, on one thread."""

import tracemalloc

import maxflow
import numpy as np
from benchmarking import as_bytes, show, timed, with_bit_errors

import tiledmap


def by_pymaxflow(pixels, alpha):
    """Its fastest use: preallocated, integer, and one arc pair for each pair of neighbours."""
    result, weight = np.zeros_like(pixels), round(alpha * 10_000)
    for plane in range(8):
        gain = weight * (pixels >> plane & 1).astype(np.int64)
        graph = maxflow.Graph[int](pixels.size, 2 * pixels.size)
        nodes = graph.add_grid_nodes(pixels.shape)
        graph.add_grid_edges(nodes, 10_000, np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]]), True)
        graph.add_grid_tedges(nodes, weight - gain, gain)
        graph.maxflow()
        result |= graph.get_grid_segments(nodes).astype(np.uint8) << plane
    return result


def main(bench):
    noisy = with_bit_errors(as_bytes(bench.pixels()[-2:][0]), 0.1)

    def ours(alpha, pixels=noisy):
        return tiledmap.restore_array(pixels, tiledmap.BitPlane(alpha=alpha), workers=1)

    ours(1, noisy[:64, :64])
    ratios = []
    for alpha in (0.7, 1.3, 2.2, 3.0):
        own, result = timed(lambda alpha=alpha: ours(alpha), 2)
        peer, expected = timed(lambda alpha=alpha: by_pymaxflow(noisy, alpha))
        assert np.array_equal(result, expected)
        ratios.append(peer / own)
        name = f"bitplane, α = {alpha}: {own:.2f} s against {peer:.2f} s"
        show(name, f"{ratios[-1]:.1f}x", "at least 5x" if alpha < 1 else "")
    show(
        "bitplane against PyMaxflow, geometric mean",
        f"{np.exp(np.log(ratios).mean()):.1f}x",
        "at least 10x",
    )
    tracemalloc.start()
    ours(2.2)
    peak = tracemalloc.get_traced_memory()[1] / noisy.size
    tracemalloc.stop()
    show("bitplane, peak bytes a pixel of the whole call", f"{peak:.1f}", "at most 40")

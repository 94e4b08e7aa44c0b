"""Each plane's β and error rate, from exact counts of unequal pairs over the whole raster."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...engine.job import Job, total
from ...engine.scene import Scene, Staged
from ...geometry import Tile
from ...kernels.planes import count_pairs
from ...options import rounded
from ...priors.ising import PlaneStatistics
from .problem import as_words

Statistics = list[list[PlaneStatistics]]  # by band, then by plane from the least significant


def measure(job: Job, staged: Staged) -> Statistics:
    info = staged.scene.info
    results = job.run("estimating", partial(_count_tile, staged.scene), staged.tiles)
    nothing = np.zeros((len(info.data_bands), 2, info.bit_depth + 1), int).tolist()

    def of_plane(axial: list[int], diagonal: list[int], plane: int) -> PlaneStatistics:
        products = _mean_product(axial, plane), _mean_product(diagonal, plane)
        return PlaneStatistics(*products, diagonal[-1])

    bands, planes = total([nothing, *results]), range(info.bit_depth)
    return [[of_plane(axial, diagonal, plane) for plane in planes] for axial, diagonal in bands]


def _count_tile(scene: Scene, tile: Tile) -> list[np.ndarray]:
    patch = scene.read(tile.window.grown(1))
    bands = zip(as_words(patch.pixels), patch.valid, strict=True)
    return [count_pairs(words, valid, scene.info.bit_depth) for words, valid in bands]


def _mean_product(counts: list[int], plane: int) -> float:
    return 1 - 2 * counts[plane] / counts[-1] if counts[-1] else 0.0


def shared_rate(statistics: Statistics, beta: float | None = None) -> float:
    """The channel has one error rate, and the smoothest planes tell it best.

    Lower planes pass fine detail off as noise. The very smallest estimate is biased low, so this
    takes the median over the two most correlated planes of every band.
    """
    rates = [
        plane.estimate()[1] if beta is None else plane.rate_at(beta)
        for band in statistics
        for plane in sorted(band, key=lambda plane: -plane.axial)[:2]
        if plane.is_usable
    ]
    return rounded(float(np.median(rates))) if rates else 0.0


def describe(statistics: Statistics) -> list[dict[str, Any]]:
    rows = []
    for band, planes in enumerate(statistics, 1):
        for number, plane in reversed(list(enumerate(planes))):
            beta, rate = map(rounded, plane.estimate()) if plane.is_usable else (None, None)
            rows.append({"band": band, "plane": number, "beta": beta, "rate": rate})
    return rows

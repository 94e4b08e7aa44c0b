"""Which planes to cut, and at what α."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from ...engine.job import Job
from ...engine.scene import Staged
from ...kernels.gridflow import EDGE
from ...priors.ising import PlaneStatistics, alpha_for
from . import BitPlane, estimates
from .problem import Plane


def choose_planes(
    method: BitPlane, job: Job, staged: Staged
) -> tuple[BitPlane, list[Plane], dict[str, Any]]:
    """The method with its rate filled in, the planes, and the estimates."""
    info = staged.scene.info
    if method.alpha or (method.beta and method.rate):
        alpha = method.alpha or alpha_for(method.beta or 0, method.rate or 0)
        return method, _planes(method, [[alpha] * info.bit_depth] * len(info.data_bands)), {}
    statistics = estimates.measure(job, staged)
    rate = method.rate or estimates.shared_rate(statistics, method.beta)
    if method.rate is None:
        job.note(
            f"About {100 * rate:.3g}% of the bits are wrong; --rate {rate:g} repeats this run."
            if rate
            else "The planes show no bit errors, so nothing is changed; --alpha overrides that."
        )
        method = replace(method, rate=rate or None)
    if method.plane_weights == "halving" and not method.beta:
        job.note("Each plane's estimated β has its own weight in it, so none is halved.")
        method = replace(method, plane_weights="equal")

    def alpha_of(plane: PlaneStatistics) -> float:
        if method.beta or plane.is_usable:
            return alpha_for(method.beta or plane.beta_at(rate), rate)
        return math.inf

    planes = _planes(method, [list(map(alpha_of, band)) for band in statistics])
    chosen = {(plane.band + 1, plane.number): plane.alpha / EDGE for plane in planes}
    rows = [
        row | {"alpha": chosen.get((row["band"], row["plane"]))}
        for row in estimates.describe(statistics)
    ]
    return method, planes, {"rate": rate, "planes": rows}


def _planes(method: BitPlane, alphas: list[list[float]]) -> list[Plane]:
    """List the planes that can change, highest first. `alphas` are by band, then by plane."""
    planes = []
    for band, weights in enumerate(alphas):
        depth = len(weights)
        for number in reversed(range(depth)):
            doublings = depth - 1 - number if method.plane_weights == "halving" else 0
            units = max(round(min(weights[number], 5) * EDGE), 1) << doublings
            # Above 4 a single observation decides alone; several still vote.
            matters = units <= 4 * EDGE or (bool(method.also) and weights[number] < math.inf)
            if matters and (method.planes or -1) >> number & 1:
                higher = 2**depth - 2 ** (number + 1)
                planes.append(Plane(band, number, units, higher * method.hierarchical))
    return planes

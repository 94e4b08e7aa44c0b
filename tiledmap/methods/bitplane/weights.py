"""Which planes to cut, and at what α."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import dropwhile
from typing import Any

import numpy as np

from ...engine.job import Job
from ...engine.process import one_blas_thread
from ...engine.scene import Staged
from ...errors import UsageError
from ...kernels.diffusion import EDGE
from ...priors.ising import PlaneStatistics, alpha_for
from ...raster.info import RasterInfo
from . import BitPlane, estimates
from .problem import Plane

_NO_ERRORS = "The planes show no bit errors, so nothing is changed; --alpha overrides that."


def choose_planes(
    method: BitPlane, job: Job, staged: Staged
) -> tuple[BitPlane, list[Plane], dict[str, Any]]:
    """The method with its rate filled in, the planes, and the estimates."""
    info = staged.scene.info
    if method.alpha or (method.beta and method.rate):
        alpha = method.alpha or alpha_for(method.beta or 0, method.rate or 0)
        return method, _planes(method, [[alpha] * info.bit_depth] * len(info.data_bands)), {}
    if method.plane_alphas:
        return method, _listed_planes(method, info), {}
    statistics = estimates.measure(job, staged)
    # A 1-bit image is what the paper's model describes, and has no grey values to predict.
    is_plain = not method.given_options("affects_pixels") and info.bit_depth > 1
    choose = _by_risk if method.alpha_from == "risk" or is_plain else _by_ising
    method, planes, rate = choose(method, job, staged, statistics)
    chosen = {(plane.band + 1, plane.number): plane.alpha / EDGE for plane in planes}
    rows = [
        row | {"alpha": chosen.get((row["band"], row["plane"]))}
        for row in estimates.describe(statistics)
    ]
    return method, planes, {"rate": rate, "planes": rows}


def _listed_planes(method: BitPlane, info: RasterInfo) -> list[Plane]:
    listed = np.atleast_1d(method.plane_alphas or ()).tolist()
    if len(listed) > info.bit_depth:
        raise UsageError(
            f"--plane-alphas has {len(listed)} values for {info.bit_depth} planes; give fewer"
        )
    alphas = [math.inf] * (info.bit_depth - len(listed)) + listed[::-1]
    return _planes(method, [alphas] * len(info.data_bands))


def _by_risk(
    method: BitPlane, job: Job, staged: Staged, statistics: estimates.Statistics
) -> tuple[BitPlane, list[Plane], float]:
    # These load the models of damage, which is slow, and no other choice of α needs them.
    from ..survey import sample_scene
    from . import risk

    info = staged.scene.info
    free = [
        bool((method.planes or -1) >> number & 1) and any(plane.is_usable for plane in bands)
        for number, bands in enumerate(zip(*statistics, strict=True))
    ]
    with job.working("estimating"), one_blas_thread():
        sample = sample_scene(job, staged, max(96 // len(info.data_bands), 24))
        rate = method.rate or risk.bit_error_rate(sample)
        alphas = risk.least_risk_alphas(sample, rate, free, job.tiling.threads) if rate else []
    alphas = list(dropwhile(lambda alpha: alpha == risk.UNCHANGED, alphas))
    listed = tuple(map(float, reversed(alphas))) or risk.UNCHANGED
    method = replace(method, alpha_from=None, plane_alphas=listed, rate=rate or None)
    if rate:
        job.note(f"About {100 * rate:.3g}% of the bits are wrong; to repeat: {method.as_flags()}")
    else:
        job.note(_NO_ERRORS)
    return method, _listed_planes(method, info), rate


def _by_ising(
    method: BitPlane, job: Job, staged: Staged, statistics: estimates.Statistics
) -> tuple[BitPlane, list[Plane], float]:
    rate = method.rate or estimates.shared_rate(statistics, method.beta)
    if method.rate is None:
        job.note(
            f"About {100 * rate:.3g}% of the bits are wrong; --rate {rate:g} repeats this run."
            if rate
            else _NO_ERRORS
        )
        method = replace(method, rate=rate or None)
    if method.plane_weights == "halving" and not method.beta:
        job.note("Each plane's estimated β has its own weight in it, so none is halved.")
        method = replace(method, plane_weights="equal")

    def alpha_of(plane: PlaneStatistics) -> float:
        if method.beta or plane.is_usable:
            return alpha_for(method.beta or plane.beta_at(rate), rate)
        return math.inf

    return method, _planes(method, [list(map(alpha_of, band)) for band in statistics]), rate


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

"""The one round of `degrade`, with its defaults taken from the raster."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from ...engine.job import Job
from ...engine.planning import Footprint
from ...engine.scene import Staged
from ...engine.survey import distinct_values, sample_cells
from ...errors import UsageError
from ...options import for_each_band, rounded
from ...raster.info import RasterInfo
from ..base import Outcome
from ..shared.blur import load_psf
from . import KINDS, Degrade
from .tiles import BandFacts, damage_tile


def footprint(method: Degrade, info: RasterInfo) -> Footprint:

    if method.noise == "bitflip" and not info.is_integer:
        raise UsageError(f"bit errors need integers, not {info.dtype}; try --noise=impulse")
    reach = max(load_psf(method.psf or "gaussian:1.4").shape) // 2 if method.noise == "blur" else 0
    return Footprint(reach, 60 + 12 * len(info.data_bands))


def run(method: Degrade, job: Job, staged: Staged) -> Outcome:

    info, cells = staged.scene.info, sample_cells(job, staged)
    bands = [cells.values(band).astype(float) for band in range(len(info.data_bands))]
    bands = [band if len(band) else band.sum(keepdims=True) for band in bands]
    sigmas = [band.std() / 5 or 1.0 for band in bands]
    gains = [s**2 / (abs(band.mean()) or 1.0) for s, band in zip(sigmas, bands, strict=True)]
    measured = {"sigma": tuple(map(rounded, sigmas)), "gain": tuple(map(rounded, gains))}
    missing: dict[str, Any] = {
        name: measured[name] if default is None else default
        for name, default in KINDS[method.noise].items()
        if getattr(method, name) is None
    }
    used = replace(method, **missing)
    classes = distinct_values(job, staged, 4096) if method.noise == "labels" else bands
    if classes is None:
        raise UsageError("the raster has too many values for a class map; try --noise=impulse")
    sigma, gain = (for_each_band(n, getattr(used, n), len(bands)) for n in ("sigma", "gain"))
    facts = [
        BandFacts(
            band.min(),
            band.max(),
            sigma[i],
            gain[i],
            classes[i] if method.noise == "labels" else None,
        )
        for i, band in enumerate(bands)
    ]
    kernel = load_psf(used.psf, job.note) if used.psf else None
    result = staged.result_layer(job)
    task = partial(damage_tile, staged.scene, used, facts, kernel, job.seed, result)
    job.run("damaging", task, staged.tiles)
    job.note(f"Damaged with {used._flags()}.")
    return Outcome(result, used, categorical=method.noise == "labels")

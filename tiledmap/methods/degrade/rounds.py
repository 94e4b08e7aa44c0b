"""The one round of `degrade`. Random numbers belong to blocks fixed to the raster, not to tiles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...damage.base import Block, NoiseModel
from ...damage.blur import blurred
from ...damage.clouds.simulation import in_season
from ...damage.registry import KINDS
from ...damage.roles import Role, bands_with
from ...engine.job import Job
from ...engine.layer import Layer
from ...engine.planning import Footprint
from ...engine.scene import Scene, Staged
from ...errors import UsageError
from ...geometry import Tile, TileGrid
from ...options import for_each_band, rounded
from ...raster.info import RasterInfo
from ...raster.patch import Patch, storable
from ..base import Outcome
from ..psf_option import load_psf
from ..survey import distinct_values, encoding_of, sample_scene
from . import Degrade

_BLOCK = 128


@dataclass(frozen=True)
class _BandDamage:
    model: NoiseModel
    span: tuple[float, float]
    classes: np.ndarray
    key: tuple[int, int]
    brightest: float | None
    season: tuple[tuple[int, int], float] | None  # a key that all dates share, and the day


def footprint(method: Degrade, info: RasterInfo) -> Footprint:
    KINDS[method.noise].load().check(encoding_of(info), restoring=False)
    psf = method.psf or (KINDS[method.noise].degrade or {}).get("psf")
    return Footprint(max(load_psf(psf).shape) // 2 if psf else 0, 60 + 12 * len(info.data_bands))


def _with_defaults(method: Degrade, bands: list[np.ndarray]) -> Degrade:
    sigmas = [band.std() / 5 or 1.0 for band in bands]
    gains = [s**2 / (abs(band.mean()) or 1.0) for s, band in zip(sigmas, bands, strict=True)]
    measured = {"sigma": tuple(map(rounded, sigmas)), "gain": tuple(map(rounded, gains))}
    missing: dict[str, Any] = {
        name: measured[name] if default is None else default
        for name, default in (KINDS[method.noise].degrade or {}).items()
        if getattr(method, name) is None
    }
    return replace(method, **missing)


def run(
    method: Degrade, job: Job, staged: Staged, date: int = 0, day: float | None = None
) -> Outcome:
    """Each `date` of a series has its own random numbers. A `day` adds that day's season."""
    sample, categorical = sample_scene(job, staged), KINDS[method.noise].load().categorical
    cells = sample.cells
    values = [cells.values(band).astype(float) for band in range(len(cells.pixels))]
    values = [band if len(band) else np.zeros(1) for band in values]
    used = _with_defaults(method, values)
    classes = distinct_values(job, staged, 4096) if categorical else [np.empty(0)] * len(values)
    if classes is None:
        raise UsageError("the raster has too many values for a class map; try --noise=impulse")
    kernel = load_psf(used.psf, job.note) if used.psf else None
    parameters = {name: getattr(used, name) for name in KINDS[used.noise].degrade or {}}
    model = replace(NoiseModel(used.noise, **parameters), psf=kernel)
    sigma, gain = (for_each_band(n, getattr(used, n), len(values)) for n in ("sigma", "gain"))
    models = [replace(model, sigma=s, gain=g) for s, g in zip(sigma, gain, strict=True)]
    images = [] if staged.scene.info.has_palette else bands_with(sample, Role.IMAGE, Role.SPECTRUM)
    brightest = max((values[band].max() for band in images), default=None)
    bands = [
        _BandDamage(
            models[i],
            (band.min(), band.max()),
            classes[i],
            (job.seed + (date << 64), i),
            brightest if i in images else None,
            None if day is None or categorical or i not in images else ((job.seed, i), day),
        )
        for i, band in enumerate(values)
    ]
    result = staged.result_layer(job)
    job.run("damaging", partial(_damage_tile, staged.scene, used, bands, result), staged.tiles)
    job.note(f"Damaged with {used.as_flags()}.")
    return Outcome(result, used, categorical=categorical)


def _damage_tile(
    scene: Scene, method: Degrade, bands: list[_BandDamage], target: Layer, tile: Tile
) -> None:
    info, kernel, simulate = scene.info, bands[0].model.psf, KINDS[method.noise].load().simulate
    window = tile.window.snapped(_BLOCK) & info.bounds
    inside = tile.window.inside(window)
    patch = scene.read(window.grown(0 if kernel is None else max(kernel.shape) // 2))
    if any(band.season for band in bands):
        patch = _in_season(patch, bands)
    damaged, gaps = list[np.ndarray](), list[np.ndarray]()
    for band, pixels, valid in zip(bands, patch.pixels, patch.valid, strict=True):
        values = np.where(valid, pixels, 0)
        values = values if kernel is None else blurred(values, valid, kernel)
        facts = info.width, encoding_of(info), band.span, band.classes, band.key, band.brightest
        rows: dict[int, list[np.ndarray]] = {}
        for row, _, square in TileGrid(info.bounds, _BLOCK, _BLOCK).touching(window):
            block = Block(values[square.inside(patch.window)], square, *facts)
            rows.setdefault(row, []).append(simulate(block, band.model))
        for planes, part in ((damaged, np.ma.getdata), (gaps, np.ma.getmaskarray)):
            planes.append(np.block([list(map(part, row)) for row in rows.values()])[inside])
    core = patch.cropped(tile.window)
    core = Patch(info, core.window, core.with_values(damaged))
    target.write(
        tile, _with_gaps(core, gaps, method.output_info(info)) if method.makes_gaps else core.planes
    )


def _in_season(patch: Patch, bands: list[_BandDamage]) -> Patch:
    pairs = zip(np.where(patch.valid, patch.pixels, 0), bands, strict=True)
    values = [in_season(x, patch.window, *band.season) if band.season else x for x, band in pairs]
    return Patch(patch.info, patch.window, patch.with_values(values))


def _with_gaps(core: Patch, gaps: list[np.ndarray], marked: RasterInfo) -> np.ndarray:
    planes = core.planes.copy()
    for band, missing, valid in zip(core.info.data_bands, gaps, core.valid, strict=True):
        np.copyto(planes[band], storable(planes[band], marked), where=valid)
        planes[band][missing] = marked.nodata
    return planes

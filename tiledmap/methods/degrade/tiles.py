"""Damaging one tile. Random numbers belong to blocks fixed to the raster, not to the tile."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...engine.layer import Layer
from ...engine.scene import Scene
from ...geometry import Tile, TileGrid, Window
from ...models import damage
from ...raster.info import RasterInfo
from ...raster.patch import storable
from . import Degrade

_BLOCK = 128


@dataclass(frozen=True)
class BandFacts:
    low: float
    high: float
    sigma: float | None
    gain: float | None
    classes: np.ndarray | None


def damage_tile(
    scene: Scene,
    method: Degrade,
    facts: list[BandFacts],
    kernel: np.ndarray | None,
    seed: int,
    target: Layer,
    tile: Tile,
) -> None:
    info, window = scene.info, tile.window.snapped(_BLOCK) & scene.info.bounds
    patch = scene.read(window.grown(0 if kernel is None else max(kernel.shape) // 2))
    bands = []
    for band, (pixels, valid) in enumerate(zip(patch.pixels, patch.valid, strict=True)):
        values = np.where(valid, pixels, 0)
        if kernel is not None:
            values = _blurred(values, valid, kernel)
        rows: dict[int, list[np.ndarray]] = {}
        for block in TileGrid(info.bounds, _BLOCK, _BLOCK).touching(window):
            part = values[block.window.inside(patch.window)]
            damaged = _damaged(method, facts[band], info, (seed, band), block.window, part)
            rows.setdefault(block.row, []).append(damaged)
        bands.append(np.block(list(rows.values()))[tile.window.inside(window)])
    core = patch.cropped(tile.window)
    if method.noise != "gaps":
        target.write(tile, core.with_values(np.array(bands)))
        return
    marked = method._output_info(info)
    planes = core.planes.copy()
    for band, missing, valid in zip(info.data_bands, bands, core.valid, strict=True):
        np.copyto(planes[band], storable(planes[band], marked), where=valid)
        planes[band][missing] = marked.nodata
    target.write(tile, planes)


def _blurred(values: np.ndarray, valid: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Over the valid pixels alone, so that borders and nodata do not darken their neighbours."""
    sums, weights = (
        ndimage.convolve(x.astype(float), kernel, mode="constant") for x in (values, valid)
    )
    return np.divide(sums, weights, out=values.astype(float), where=weights > 0.01)


def _damaged(
    method: Degrade,
    band: BandFacts,
    info: RasterInfo,
    key: tuple[int, int],
    window: Window,
    values: np.ndarray,
) -> np.ndarray:
    """The new values; for gaps, where they are."""
    random, shape = np.random.default_rng((*key, window.top, window.left)), window.shape
    rate, looks = method.rate or 0.0, method.looks or 1.0
    match method.noise, method.pattern:
        case "bitflip", _:
            return damage.flip_bits(random, values, rate, info.bit_depth)
        case "labels", _ if band.classes is not None:
            return damage.swap_labels(random, values, band.classes, rate)
        case "impulse", _:
            return np.where(
                random.random(shape) < rate, random.uniform(band.low, band.high, shape), values
            )
        case "salt-and-pepper", _:
            extremes = info.limits if info.is_integer else (band.low, band.high)
            return np.where(random.random(shape) < rate, random.choice(extremes, shape), values)
        case "speckle", _:
            return values * random.gamma(looks, 1 / looks, shape)
        case "gaps", "stripes":
            rows, columns = np.ogrid[window.top : window.bottom, window.left : window.right]
            return damage.stripes(rows, columns, info.width, rate)
        case "gaps", "lines":
            lines = np.random.default_rng((*key, window.top)).random((shape[0], 1)) < rate
            return np.broadcast_to(lines, shape)
        case "gaps", _:
            return random.random(shape) < rate
    if band.gain:
        values = damage.count_photons(random, values, band.gain)
    return values + random.normal(0, band.sigma or 0.0, shape)

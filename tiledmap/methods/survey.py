"""Facts about a whole raster that do not depend on how it is tiled."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from ..damage.recognition.metadata import BandMetadata
from ..damage.recognition.names import Role, named_role
from ..damage.sample import Encoding, SceneSample
from ..engine.executor import map_here
from ..engine.job import Job
from ..engine.layer import Layer
from ..engine.scene import Scene, Staged
from ..geometry import Tile, TileGrid, Window
from ..priors.images import Cells
from ..raster.info import ROLE_TAG, Band, RasterInfo
from ..raster.metadata.band_names import NAME_TAGS
from ..raster.patch import Patch

CELL = 64
_FLAG_TAGS = {"flag_values", "flag_masks"}
_TELLING = re.compile(r"(?i)polari[sz]ation|wavelength|units?$|radiometry|product_type|sensor")


def encoding_of(info: RasterInfo) -> Encoding:
    whole = _telling(info.tags.get("", {}))
    bands = tuple(_metadata(info.bands[band], whole) for band in info.data_bands)
    return Encoding(info.dtype, info.limits, info.bit_depth, info.has_palette, bands)


def quality_bands(info: RasterInfo) -> list[int]:
    pairs = zip(info.data_bands, encoding_of(info).bands, strict=True)
    return [at for at, band in pairs if band.role == Role.QUALITY]


def code_bands(info: RasterInfo) -> list[int]:
    """The bands that the file declares or names as classes or flags, counted among all of them."""
    pairs = zip(info.data_bands, encoding_of(info).bands, strict=True)
    return [
        at
        for at, x in pairs
        if x.role in (Role.CLASSES, Role.QUALITY) or info.bands[at].tags.keys() & _FLAG_TAGS
    ]


def _metadata(band: Band, whole_file: str) -> BandMetadata:
    tags = {key.lower(): value for key, value in band.tags.items()}
    names = band.description, *(tags.get(key, "") for key in NAME_TAGS)
    context = band.unit, _telling(band.tags | band.domains.get("IMAGERY", {})), whole_file
    has_classes = bool(band.palette or band.categories or "flag_meanings" in tags)
    declared = next((role for role in Role if role == band.tags.get(ROLE_TAG, "").lower()), None)
    said = declared or named_role(names) or (Role.CLASSES if has_classes else Role.IMAGE)
    has_classes |= declared == Role.CLASSES
    words = " ".join(names), " ".join(context)
    return BandMetadata(*words, band.scale, band.offset, has_classes, said)


def _telling(tags: dict[str, str]) -> str:
    """The tags that say what the pixels measure. Our own record of options is not among them."""
    return " ".join(f"{key} {value[:80]}" for key, value in tags.items() if _TELLING.search(key))


def sample_scene(job: Job, staged: Staged, count: int = 96) -> SceneSample:
    cells = sample_cells(job, staged, count)
    return SceneSample.of(cells, encoding_of(staged.scene.info), job.seed)


def sample_cells(job: Job, staged: Staged, count: int = 96, side: int = CELL) -> Cells:
    """Up to `count` cells that hold data, spread evenly in an order fixed by the size and the seed.

    Cells of one value teach nothing, and are passed over while others may be found.
    """
    scene = staged.scene
    count = min(count, max(16 * count // len(scene.info.data_bands), count // 4, 1))
    lattice = TileGrid.square(scene.info.bounds, side)
    size, order = math.prod(lattice.counts), spread_windows(lattice, job.seed)
    busy = busy_tiles(job.grid, staged.tiles)
    # A lazy layer reads ahead by itself, in the order that it was told to expect.
    threads = job.tiling.threads if type(scene.layer) is Layer else 1
    varied: list[Cells] = []
    plain: list[Cells] = []
    start, seen, batch = 0, 0, count
    while start < size and len(varied) < count and seen < 8 * count:
        for cell in read_cells(scene, job.grid, busy, list(islice(order, batch)), threads):
            if len(varied) < count and seen < 8 * count:
                seen += 1
                bands = map(cell.values, range(len(cell.pixels)))
                (varied if any((x != x[:1]).any() for x in bands) else plain).append(cell)
        start, batch = start + batch, min(3 * batch, 100_000)
    found = varied or plain[:count]
    if not found:
        shape = (len(scene.info.data_bands), 1, lattice.rows, lattice.columns)
        return Cells(np.zeros(shape, scene.info.dtype), np.zeros(shape, bool), ((0, 0),))
    valid = np.concatenate([cell.valid for cell in found], axis=1)
    pixels = np.where(valid, np.concatenate([cell.pixels for cell in found], axis=1), 0)
    return Cells(pixels, valid, tuple(cell.corners[0] for cell in found))


def spread_windows(lattice: TileGrid, seed: int) -> Iterator[Window]:
    """Steps of the golden section visit every cell, and any run of them is evenly spread."""
    across, size = lattice.counts[1], math.prod(lattice.counts)
    stride = next(s for s in range(int(size * 0.618034), size + 2) if math.gcd(s, size) == 1)
    return (lattice.full_window(*divmod((seed + i * stride) % size, across)) for i in range(size))


def busy_tiles(grid: TileGrid, tiles: Iterable[Tile]) -> np.ndarray:
    busy = np.zeros(grid.counts, bool)
    for tile in tiles:
        busy[tile.row, tile.column] = True
    return busy


def read_cells(
    scene: Scene, grid: TileGrid, busy: np.ndarray, windows: list[Window], threads: int = 1
) -> list[Cells]:
    """Those with data, in order. Cells in one tile share one read."""
    by_tile = defaultdict(list)
    for window in windows:
        tiles = list(grid.touching(window))
        if any(busy[tile.row, tile.column] for tile in tiles):
            by_tile[tiles[0]].append(window)
    scene.layer.expect(window for group in by_tile.values() for window in group)
    groups = map_here(threads, partial(_read_group, scene), list(by_tile.values()))
    found = {window: cell for group in groups for window, cell in group.items()}
    return [found[window] for window in windows if window in found]


def _read_group(scene: Scene, windows: list[Window]) -> dict[Window, Cells]:
    tops, lefts, bottoms, rights = zip(*windows, strict=True)
    patch = scene.read(Window(min(tops), min(lefts), max(bottoms), max(rights)))
    planes = np.stack([patch.planes[x.inside(patch.window)] for x in windows], axis=1)
    # As one tall patch, since finding a cell's valid samples costs less than asking for them.
    tall = Patch.anywhere(scene.info, planes.reshape(len(planes), -1, planes.shape[-1]))
    pixels, valid = (x.reshape(len(x), *planes.shape[1:]) for x in (tall.pixels, tall.valid))
    cells = {}
    for at, window in enumerate(windows):
        rows, columns = (window & scene.info.bounds).shape
        valid[:, at, rows:] = valid[:, at, :, columns:] = False
        if valid[:, at].any():
            cells[window] = Cells(pixels[:, [at]], valid[:, [at]], (window[:2],))
    return cells


def distinct_values(job: Job, staged: Staged, limit: int) -> list[np.ndarray] | None:
    """Every value of each band, in order; None if a band has more than `limit`."""
    results = job.run("estimating", partial(_distinct_in_tile, staged.scene, limit), staged.tiles)
    bands = range(len(staged.scene.info.data_bands))
    values = [sorted({value for result in results for value in result[band]}) for band in bands]
    if max(map(len, values)) > limit:
        return None
    return [np.array(band, staged.scene.info.dtype) for band in values]


def _distinct_in_tile(scene: Scene, limit: int, tile: Tile) -> list[np.ndarray]:
    patch = scene.read(tile.window)
    return [
        _distinct(band[valid])[: limit + 1]
        for band, valid in zip(patch.pixels, patch.valid, strict=True)
    ]


def _distinct(values: np.ndarray) -> np.ndarray:
    if values.dtype in (np.uint8, np.uint16):  # counting is much faster than sorting
        return np.flatnonzero(np.bincount(values))
    return np.unique(values)


def value_range(job: Job, staged: Staged) -> list[np.ndarray]:
    """The least and the greatest value of each band; neither if it has no data."""
    results = job.run("estimating", partial(_range_in_tile, staged.scene), staged.tiles)
    bands = range(len(staged.scene.info.data_bands))
    return [np.array(_ends(np.array([x for result in results for x in result[b]]))) for b in bands]


def _range_in_tile(scene: Scene, tile: Tile) -> list[list[float]]:
    patch = scene.read(tile.window)
    return [_ends(band[valid]) for band, valid in zip(patch.pixels, patch.valid, strict=True)]


def _ends(values: np.ndarray) -> list[float]:
    return [float(values.min()), float(values.max())] if len(values) else []

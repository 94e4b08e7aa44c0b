"""The rounds of `bitplane`, which find for each observed bit plane y the plane x that minimises

    α · (pixels where x ≠ y) + (unequal pairs of 4-neighbours in x)

A staged raster goes in, and a layer of restored tiles comes out. Each tile settles the pixels that
cannot depend on what lies beyond its halo; the rest are solved across tiles. See Ferrari, Gubitoso
and Neves, "Reconstruction of Gray-scale Images".
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...engine.job import Job, total
from ...engine.layer import Layer
from ...engine.planning import Footprint
from ...engine.scene import Scene, Staged
from ...engine.staging import stage
from ...errors import UsageError
from ...geometry import Tile
from ...kernels.graphcut import NODE_BYTES
from ...raster.formats.gdal.reading import lie_apart
from ...raster.formats.registry import open_source
from ...raster.info import RasterInfo
from ...raster.selection import Selection
from ..base import Outcome
from . import BitPlane
from .discharge import discharge
from .leftovers import find_groups, solve_group
from .problem import Knowledge, Plane, as_words
from .proof import HALO, prove_tile
from .weights import choose_planes

Answers = Mapping[Plane, tuple[Layer, ...]]


def suits(info: RasterInfo) -> bool:
    return info.is_integer and np.dtype(info.dtype).itemsize <= 2


def footprint(method: BitPlane, info: RasterInfo) -> Footprint:
    if not suits(info):
        raise UsageError(
            f"bitplane takes integers of up to 16 bits, not {info.dtype}; use clean instead"
        )
    if (method.planes or 0) >> info.bit_depth:
        raise UsageError(
            f"--planes {method.planes:#x} names planes that {info.bit_depth}-bit data lack; "
            f"use at most {2**info.bit_depth - 1:#x}"
        )
    bands, looks = len(info.data_bands), 1 + len(method.also)
    solver = 110 if method.solver == "grid" else NODE_BYTES
    disk = 12 * bands + (looks - 1) * info.pixel_bytes
    return Footprint(HALO, solver + bands * (12 + 8 * looks), disk, tile=2048)


def run(method: BitPlane, job: Job, staged: Staged) -> Outcome:
    info = staged.scene.info
    others = [_open_alike(location, job, info) for location in method.also]
    scenes = (staged.scene, *(stage(job, source).scene for source in others))
    used, planes, found = choose_planes(method, job, staged)
    batches = [tuple(planes)]
    if method.hierarchical:  # each plane waits for those above it
        numbers = sorted({plane.number for plane in planes}, reverse=True)
        batches = [tuple(plane for plane in planes if plane.number == n) for n in numbers]
    known, counts = Knowledge(scenes, None), Counter(pixels_left_over=0, flow_exchange_turns=0)
    answers: Answers = {}
    for batch in batches if planes and staged.tiles else []:
        if answers:
            known = _merge(job, known, answers, staged.tiles)
        known, unproven = _prove(job, known, batch, method.solver, staged.tiles)
        answers = _solve_rest(job, known, unproven, counts)
    result, changed = staged.scene.layer, []
    if known.bounds is not None:
        result = staged.result_layer(job)
        task = partial(_assemble, known, answers, planes, result)
        changed = job.run("assembling", task, staged.tiles)
    if not any(changed) and found.get("rate") != 0:
        job.note("No pixel changed at this weight of the data; lower --alpha, or use clean.")
    changes = {"samples_changed": sum(changed)}
    return Outcome(result, used, found, changes, dict(counts), categorical=info.bit_depth == 1)


def _open_alike(location: str, job: Job, info: RasterInfo) -> Selection:
    source = job.select(open_source(location))

    def layout(raster: RasterInfo) -> str:
        return f"{raster.width} x {raster.height} x {len(raster.data_bands)} of {raster.dtype}"

    if layout(source.info) != layout(info):
        raise UsageError(
            f"{location} is {layout(source.info)} but the input is {layout(info)}; "
            "--also takes observations on the same grid"
        )
    if lie_apart(source.info.place, info.place):
        raise UsageError(f"{location} lies elsewhere than the input; warp it to the same grid")
    return source


def _bounds_layer(job: Job, known: Knowledge, tiles: list[Tile]) -> Layer:
    return job.layer(2 * len(known.scenes[0].info.data_bands), np.uint16, overlap=HALO, tiles=tiles)


def _prove(
    job: Job, known: Knowledge, planes: tuple[Plane, ...], solver: str, tiles: list[Tile]
) -> tuple[Knowledge, dict[Plane, dict[Tile, int]]]:
    known = replace(known, opening=planes)
    before = len(planes) * sum(tile.window.area for tile in tiles)
    while True:
        bounds = _bounds_layer(job, known, tiles)
        label = "cutting" if known.opening else "exchanging halos"
        results = job.run(label, partial(prove_tile, known, planes, solver, bounds), tiles)
        job.retire(known.bounds)
        known, left = Knowledge(known.scenes, bounds), total(results)
        # Another round pays while it halves a remainder that is too large for one graph.
        if max(left) <= _graph_limit(job) or 2 * sum(left) > before:
            by_plane = zip(planes, zip(*results, strict=True), strict=True)
            return known, {plane: dict(zip(tiles, row, strict=True)) for plane, row in by_plane}
        before = sum(left)


def _graph_limit(job: Job) -> int:
    """The most pixels for one graph: half a task's memory, and a few seconds with the GIL held."""
    return min(job.tiling.task_bytes // (2 * NODE_BYTES), 400_000)


def _solve_rest(
    job: Job, known: Knowledge, unproven: dict[Plane, dict[Tile, int]], counts: Counter[str]
) -> Answers:
    groups = [g for plane, tiles in unproven.items() for g in find_groups(job.grid, plane, tiles)]
    counts["pixels_left_over"] += sum(group.pixels for group in groups)
    small = [group for group in groups if group.pixels <= _graph_limit(job)]
    large = [group for group in groups if group.pixels > _graph_limit(job)]

    def tiles_of(plane: Plane, among: list[Any]) -> list[Tile]:
        return [tile for group in among if group.plane == plane for tile in group.tiles]

    layers = {
        plane: job.layer(1, np.uint8, tiles=tiles_of(plane, small))
        for plane in dict.fromkeys(group.plane for group in small)
    }
    if small:
        job.run("solving leftovers", partial(solve_group, known, layers), small)
    answers: dict[Plane, tuple[Layer, ...]] = {plane: (layer,) for plane, layer in layers.items()}
    for plane in dict.fromkeys(group.plane for group in large):
        layer, turns = discharge(job, known, plane, tiles_of(plane, large))
        answers[plane] = (*answers.get(plane, ()), layer)
        counts["flow_exchange_turns"] += turns
    return answers


def _flips(known: Knowledge, answers: Answers, tile: Tile) -> np.ndarray:
    """The bits to change, once the answers have removed every doubt."""
    assert known.bounds is not None
    flips, doubts = np.split(known.bounds.read(tile.window), 2)
    for plane, layers in answers.items():
        for layer in layers:
            if layer.holds(tile):
                ones = layer.read(tile.window)[0] * np.uint16(plane.bit)
                flips[plane.band] ^= doubts[plane.band] & ones
    return flips


def _merge(job: Job, known: Knowledge, answers: Answers, tiles: list[Tile]) -> Knowledge:
    merged = _bounds_layer(job, known, tiles)
    job.run("assembling", partial(_merge_tile, known, answers, merged), tiles)
    job.retire(known.bounds, *(layer for layers in answers.values() for layer in layers))
    return Knowledge(known.scenes, merged)


def _merge_tile(known: Knowledge, answers: Answers, target: Layer, tile: Tile) -> None:
    flips = _flips(known, answers, tile)
    target.write(tile, np.concatenate([flips, np.zeros_like(flips)]))


def _assemble(
    known: Knowledge, answers: Answers, planes: list[Plane], target: Layer, tile: Tile
) -> int:
    scene: Scene = known.scenes[0]
    patch, dtype = scene.read(tile.window), np.dtype(scene.info.dtype)
    words = _flips(known, answers, tile)
    words ^= as_words(patch.pixels)
    values = words.astype(f"u{dtype.itemsize}", copy=False).view(dtype)
    if scene.info.nodata is not None:
        # Step aside from nodata within the restored planes, so that the others stay as they were.
        for band, number in {plane.band: plane.number for plane in planes}.items():
            hit = values[band] == scene.info.nodata
            values[band][hit] ^= np.array(1 << number).astype(dtype)
    restored = patch.with_values(values)
    target.write(tile, restored)
    return patch.count_changed(restored)

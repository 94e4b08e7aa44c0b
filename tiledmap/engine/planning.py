"""Choosing the tile and the threads for a method's halo, and refusing a job that cannot fit."""

from __future__ import annotations

import os
import shutil
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from dask.system import CPU_COUNT

from ..errors import ResourceError
from ..geometry import TileGrid
from ..raster.info import RasterInfo
from ..raster.storage.locations import is_url, size_text
from .job import Tiling

PROCESS_BYTES = 420e6  # Python, the libraries, compiled code, GDAL's cache and the estimates
_USUAL_TASK_BYTES = 400e6
_LARGEST_CHUNK = 2e9  # Blosc's limit
_SIDES = (2048, 1536, 1024, 768, 512, 384, 256, 192, 128, 96, 64)
_COPIES = 6  # a tile is held this many times while it is read, decoded, changed and encoded


@dataclass(frozen=True)
class Footprint:
    """What a method needs beyond the staged input and its result."""

    halo: int  # the farthest that a task reads past its tile
    memory: float  # bytes for each pixel of a tile with its halo
    disk: float = 0  # bytes for each pixel of the raster, at the most at one time
    tile: int = 1024
    overlap: int | None = None  # the usual reach, if that is less than the halo
    fixed: float = 0  # bytes that a task needs whatever its tile

    def __or__(self, other: Footprint) -> Footprint:
        """What it takes to do one and then the other."""
        sizes = {
            x: max(getattr(self, x), getattr(other, x)) for x in ("halo", "memory", "disk", "fixed")
        }
        overlap = max(self.overlap or self.halo, other.overlap or other.halo)
        return Footprint(**sizes, tile=min(self.tile, other.tile), overlap=overlap)


def machine_memory() -> float:
    limits = [float(psutil.virtual_memory().total)]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(float(Path(path).read_text()))
    return min(limits)


def choose_tiling(
    info: RasterInfo,
    footprint: Footprint,
    tile: int | None,
    threads: int | None,
    limit: float | None,
    workers: Iterable[tuple[float | None, int]] = (),
) -> Tiling:
    """`limit` is for each process; `workers` are a cluster's memory limits and threads."""
    pixel_bytes = footprint.memory + _COPIES * info.pixel_bytes

    def task_bytes(side: int) -> float:
        grid = TileGrid.square(info.bounds, side)
        return grid.full_window(0, 0).grown(footprint.halo).area * pixel_bytes + footprint.fixed

    sides = [tile] if tile else [side for side in _SIDES if side <= footprint.tile]
    usual = _USUAL_TASK_BYTES + footprint.fixed
    sides = [side for side in sides if task_bytes(side) <= usual] or sides[-1:]
    if (task_bytes(sides[-1]) - footprint.fixed) * info.pixel_bytes / pixel_bytes > _LARGEST_CHUNK:
        raise ResourceError(f"one tile of {sides[-1]} is more than 2 GB to store; lower --tile")
    # Dask pauses a worker at 80% of its limit.
    remote = [(limit or 0.8 * (own or machine_memory()), count) for own, count in workers]
    counts = [threads or CPU_COUNT] if threads or remote else list(range(CPU_COUNT, 0, -1))
    # Threads are given up before tiles get so small that halos are most of the work.
    choices = [(side, count) for count in counts for side in sides if side >= 256]
    for side, count in [*choices, *((side, counts[-1]) for side in sides)]:
        grid = TileGrid.square(info.bounds, side)
        tiles = grid.counts[0] * grid.counts[1]
        processes = remote or [(limit or 0.8 * machine_memory(), count)]
        needs = [(PROCESS_BYTES + min(n, tiles) * task_bytes(side), room) for room, n in processes]
        need, room = max(needs, key=lambda pair: pair[0] - pair[1])
        if need <= room:
            overlap = footprint.overlap or footprint.halo
            return Tiling(grid, footprint.halo, overlap, count, int(task_bytes(side)))
    remedies = ["raise --memory-limit" if limit else "use more memory"]
    remedies += ["lower --tile"] * bool(tile) + ["lower --workers"] * (count > 1 and not remote)
    raise ResourceError(
        f"this job needs {size_text(need)} with tiles of {side}, but has {size_text(room)}; "
        + ", or ".join(remedies)
    )


def check_disk(needs: Mapping[str, float]) -> None:
    """`needs` are bytes by folder. What a folder already holds is work that will be resumed."""
    by_device: Counter[int] = Counter()
    for folder, need in needs.items():
        if is_url(folder):
            continue
        held = sum(file.stat().st_size for file in Path(folder).rglob("*"))
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        device = os.stat(folder).st_dev
        by_device[device] += int(max(need - held, 0))
        free = shutil.disk_usage(folder).free
        if by_device[device] > free:
            raise ResourceError(
                f"this job needs up to {size_text(by_device[device])} on the disk of {folder}, "
                f"which has {size_text(free)} free; make room, or choose another --work-dir"
            )

"""How a run is carried out, whatever its method: the options that every command shares."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any

from ..engine.progress import Listener
from ..errors import UsageError
from ..methods.base import Method
from ..options import Options, command_line, integer, location, option, positive, several, switch


def byte_count(value: Any) -> int:
    pattern = r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i)?)?b?\s*"
    match = re.fullmatch(pattern, str(value).lower())
    if not match or not 0 < float(match[1]) < 1e20:
        raise ValueError("a size such as 2GB or 800MiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def band_list(value: Any) -> tuple[int | str, ...]:
    try:
        bands: list[int | str] = []
        for item in several(str)(value.split(",") if isinstance(value, str) else value):
            if re.search(r"[^\W\d]", item):
                bands.append(item.strip())
                continue
            first, dash, last = item.partition("-")
            bands += range(
                integer(1)(first), integer(int(first), 65535)(last if dash else first) + 1
            )
        if bands and len(set(bands)) == len(bands):
            return tuple(bands)
    except ValueError:
        pass
    raise ValueError("different band numbers from 1 or names, such as 3,2,1 or 1-4 or red,nir")


def box(value: Any) -> tuple[float, ...]:
    with suppress(TypeError, ValueError):
        west, south, east, north = map(float, value.split(",") if isinstance(value, str) else value)
        if -90 <= south < north <= 90 and west != east and max(abs(west), abs(east)) <= 180:
            return west, south, east, north
    raise ValueError("W,S,E,N in degrees of longitude and latitude, such as 15.2,46.3,15.5,46.5")


def any_number(value: Any) -> float:
    try:
        return int(value) if re.fullmatch(r"-?\d+", str(value)) else float(value)
    except (TypeError, ValueError):
        raise ValueError("a number or nan") from None


def creation_options(value: Any) -> tuple[str, ...]:
    is_mapping = isinstance(value, Mapping)
    pairs = [f"{key}={item}" for key, item in value.items()] if is_mapping else value
    pairs = several(str)(pairs)
    if not all(re.fullmatch(r"\w+=.+", pair) for pair in pairs):
        raise ValueError("KEY=VALUE")
    return pairs


def address(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("an address such as tcp://127.0.0.1:8786")
    return value


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    tile: int | None = option(
        None,
        integer(1),
        "N",
        "Side of a tile in pixels. It never changes the result. Default: chosen to fit the memory.",
    )
    workers: int | None = option(
        None,
        integer(1, 4096),
        "N",
        "Threads for the tasks or, on a cluster, for writing. Default: one for each core.",
    )
    memory_limit: int | None = option(
        None,
        byte_count,
        "SIZE",
        "Memory to stay within, such as 2GB; on a cluster, for each worker.",
    )
    scheduler: str | None = option(
        None, address, "ADDRESS", "Run on this Dask scheduler's workers."
    )
    work_dir: str | None = option(
        None,
        location,
        "PATH_OR_URL",
        "Where tiles are kept during the run. Default: hidden, beside the output.",
    )
    seed: int = option(0, integer(0, 2**63 - 1), "N", "Fixes every random choice.")
    bands: tuple[int | str, ...] | None = option(
        None,
        band_list,
        "LIST",
        "Bands to read and write, by name or from 1: red,nir or B04,B08 or 1-4. Default: all.",
    )
    bbox: tuple[float, float, float, float] | None = option(
        None, box, "W,S,E,N", "Read and write only this box, in degrees of longitude and latitude."
    )
    resolution: float | None = option(
        None, positive, "SIZE", "The side of the output's pixels, in the units of its CRS."
    )
    like: str | None = option(None, location, "FILE", "Warp onto the grid of this raster.")
    nodata: float | None = option(
        None, any_number, "V", "The value that marks missing data, in place of the file's own."
    )
    report: str | None = option(
        None, location, "FILE.json", "Write the estimates, parameters, timings and counts."
    )
    cog: bool = switch("Write a Cloud Optimized GeoTIFF.")
    co: tuple[str, ...] = option(
        (), creation_options, "KEY=VALUE", "A creation option of the output's format.", repeat=True
    )
    overwrite: bool = switch("Replace outputs that exist.")
    quiet: bool = switch("Print nothing but errors.", default=True)
    # Only Python can give these two, so they have no flags.
    client: Any = None
    progress: Listener | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any], known: Sequence[str] = (), **python: Any) -> RunOptions:
        known = known or [field.name for field in fields(cls) if field.metadata]
        for name in options.keys() - known:
            raise UsageError(
                f"unknown argument {name}; the run takes {', '.join(known)}, "
                "and a method's options go to it, as in tiledmap.Clean(sigma=2)"
            )
        if python.get("progress") is not None and not callable(python["progress"]):
            raise UsageError("progress must be a function; for a progress bar, pass quiet=False")
        return cls(**options, **python)

    def flags_with(self, method: Method) -> str:
        """All the flags that bear on the pixels."""
        shared = {"seed": self.seed or None, "bands": self.bands, "nodata": self.nodata}
        shared |= {name: getattr(self, name) for name in _GRID_OPTIONS}
        return f"{method.as_flags()} {command_line(shared)}".strip()


_RESOURCE_OPTIONS = ("tile", "workers", "memory_limit", "scheduler", "work_dir")
_GRID_OPTIONS = ("bbox", "resolution", "like")
ESTIMATE_OPTIONS = (*_RESOURCE_OPTIONS, "seed", "bands", *_GRID_OPTIONS, "nodata", "quiet")
ARRAY_OPTIONS = (*_RESOURCE_OPTIONS, "seed", "bands", "nodata", "quiet", "report", "overwrite")

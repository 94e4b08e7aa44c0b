"""The Python interface."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar, cast

from .engine.progress import Listener
from .errors import UsageError
from .methods import Clean
from .methods.base import Method
from .raster.metadata.times import times_of_bands
from .raster.products.joined import Joined
from .raster.series.dates import Series
from .raster.series.quality import LAYERS
from .raster.source import Source
from .raster.storage.locations import is_web, normalised
from .redaction import redact
from .workflow import restoring
from .workflow.arrays import ArrayRoute
from .workflow.batch import restore_all
from .workflow.cubes import CubeRoute, is_cube
from .workflow.inputs import Inputs
from .workflow.lazy import can_stay_lazy, default_client, restore_lazily
from .workflow.ledger import Batch, Ledger
from .workflow.opening import open_dates, open_input
from .workflow.report import FORMAT_VERSION, Report, plain
from .workflow.run_options import ARRAY_OPTIONS, ESTIMATE_OPTIONS, RunOptions
from .workflow.series import restore_series

Location = str | os.PathLike[str]
Array = TypeVar("Array")


def restore(
    source: Location | Iterable[Location],
    target: Location,
    method: Method | None = None,
    *,
    client: Any = None,
    progress: Listener | None = None,
    **options: Any,
) -> Report:
    """Restore a raster file into another, tile by tile.

    Args:
        source: A path or URL of anything GDAL opens, of a Netpbm file, or of a zarr store.
            A zarr or netCDF cube with a time axis is a series, as is a folder of rasters under
            `Clean(series=True)`; the `target` of that is a folder or a cube. A downloaded product,
            a file of STAC items, or a list of their parts is joined into one raster or series.
        target: A path or s3:// URL; its extension picks the format. It appears whole or not at all.
        method: `Clean()` unless another is given.
        client: A `distributed.Client` to run the tasks on. It is left open.
        progress: Called with a `Progress` after each task and for each remark.
        **options: The shared options of the command line: `tile`, `workers`, `memory_limit`,
            `scheduler`, `work_dir`, `seed`, `bands`, `bbox`, `resolution`, `like`, `nodata`,
            `report`, `cog`, `co`, `overwrite` and `quiet`, which is True here unless it is set.

    Raises:
        TiledmapError: For every expected failure. After an interruption the same call resumes.
    """
    how = RunOptions.of(options, client=client, progress=progress)
    sources, target, method = _located(source), normalised(target), _checked(method)
    return restoring.restore(
        open_input(sources, target, method, how), target, method, how, named=sources
    )


def restore_many(
    sources: Location | Iterable[Location],
    folder: Location,
    method: Method | None = None,
    *,
    client: Any = None,
    progress: Listener | None = None,
    **options: Any,
) -> Batch:
    """Restore rasters, or those in folders, into `folder` under their own names.

    Scenes run side by side, and each has the pixels of a run on it alone.
    Unless `overwrite` is set, an input whose output exists is skipped, or fails if that was made
    from another source. One that fails does not stop the rest: see the result's `failed`.
    With `Clean(series=True)` they are the dates of one series, which is restored, skipped or
    refused as a whole: a failure is raised, and every date has the same report.
    The other arguments are those of `restore`.
    """
    how = RunOptions.of(options, client=client, progress=progress)
    located, folder, method = _located(sources), normalised(folder), _checked(method)
    if method.how_to_read().series:
        return restore_series(
            open_dates(located, folder, method, how), folder, method, how, located
        )
    with ExitStack() as stack:
        restore_all(located, folder, method, how, ledger := Ledger(stack))
        return ledger.batch()


def restore_array(
    pixels: Array,
    method: Method | None = None,
    *,
    client: Any = None,
    progress: Listener | None = None,
    **options: Any,
) -> Array:
    """Restore an array of (y, x) or (band, y, x), and return a new one of the same kind.

    NumPy, masked, Dask and xarray arrays are taken. Masked samples, NaN, `nodata` and xarray's
    `_FillValue` mark missing data. A Dask array gives a lazy one. `Clean` reads only what its
    estimates need, and any part of the result can be computed alone. Other methods, and `Clean`
    with a series, `fill`, `mask`, side outputs, a `report` or a `scheduler`, restore it at once,
    without gathering it, into a work directory that lasts as long as the result needs it.
    An xarray DataArray or Dataset with a time axis is a series, and may have bands as well. It
    comes back with its dimensions, coordinates, attributes and other variables.
    Side outputs, such as `Clean(uncertainty=...)`, are files, georeferenced if the array is.
    The other arguments are those of `restore`, without `cog` and `co`.
    """
    how = RunOptions.of(options, ARRAY_OPTIONS, client=client, progress=progress)
    method = _checked(method)
    is_dated = is_cube(pixels, method.how_to_read())
    route = CubeRoute(pixels, method) if is_dated else ArrayRoute(pixels, how.bands)
    if route.is_lazy and client is None and not how.scheduler:
        how = replace(how, client=default_client())  # it may hold the array's chunks
    if route.is_lazy and can_stay_lazy(inputs := Inputs(route.source, method, how), method, how):
        return cast(Array, route.take_lazily(inputs, restore_lazily(inputs, method, how)))
    on_cluster = how.client is not None or how.scheduler is not None
    results = []
    with ExitStack() as keeper:
        restoring.restore(
            route.source,
            None,
            method,
            how,
            lambda inputs, layers: results.append(route.take(inputs, layers, keeper, on_cluster)),
            keeper,
            route.place() if isinstance(route, ArrayRoute) and method.has_side_outputs else None,
        )
    return results.pop()


def estimate(
    source: Location, *, client: Any = None, progress: Listener | None = None, **options: Any
) -> dict[str, Any]:
    """Say which noise a raster has and how much, as `tiledmap estimate --json` does.

    The arguments are those of `restore` that do not concern an output.
    """
    from .methods import estimate as estimating  # it loads clean and bitplane, which is slow

    how = RunOptions.of(options, ESTIMATE_OPTIONS, client=client, progress=progress)
    raster = open_input([normalised(source)], "", Method(), how)
    recognised = ""
    if isinstance(raster, Series) and raster.dates[0].is_joined:
        recognised, raster = f"{raster.notes[0]} ", replace(raster, notes=raster.notes[1:])
    elif isinstance(raster, Source) and raster.is_joined:
        recognised, raster.notes = f"{raster.notes[0]} ", raster.notes[1:]
    method, found = restoring.inspect(raster, estimating.footprint, how, estimating.examine)
    has_dates = isinstance(raster, Series)
    if isinstance(raster, Series) or times_of_bands(raster.info):
        method = Clean(fill=method.option_values()["fill"])  # a series measures across its dates
    if has_dates:
        found["summary"] = f"On the fullest date: {found['summary']}"
    found["summary"] = recognised + found["summary"]
    if recognised and isinstance(raster, Series):
        first = raster.dates[0]
        has_clouds = isinstance(first, Joined) and any(map(first.layer, LAYERS))
        method = Clean(series=True, fill=has_clouds or method.option_values()["fill"])
    target = "OUT.zarr" if has_dates else "OUT.tif"
    words = (
        "tiledmap",
        method.command,
        shlex.quote(redact(normalised(source) if is_web(str(source)) else source)),
        target,
    )
    command = " ".join([*words, how.flags_with(method)]).strip()
    return plain({"format_version": FORMAT_VERSION, **found, "command": command})


def _located(sources: Location | Iterable[Location]) -> list[str]:
    is_list = (
        isinstance(sources, Iterable)
        and not isinstance(sources, str | os.PathLike)
        and not hasattr(sources, "shape")
    )
    located = list(map(normalised, sources if is_list else [sources]))  # type: ignore[arg-type]
    if not located:
        raise UsageError("the list of inputs is empty; name at least one raster")
    return located


def _checked(method: Method | None) -> Method:
    restoring.check_method(method := method or Clean())
    return method

"""A cube as an output. xarray copies all but the restored variables, which come in windows."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ...geometry import Window
from ..formats.zarr.chunks import Chunk, Chunking
from ..metadata.cf_labels import as_text
from ..sink import BLOCK
from .cube import NETCDF, Variable
from .netcdf_lock import NetcdfLock

CUBE_FORMATS = (".zarr", *NETCDF)
_HERE = {"scheduler": "synchronous"}  # the draft is on this host, and open in this process
_NARROW_PIXEL = 64  # bytes
CubeWriter = Callable[[int, Window, np.ndarray], None]  # takes a date, a window and its planes
_Target = tuple[Variable, Sequence[str], Any]  # with the order of its axes, and where it goes


def lay_out_cube(
    path: str, dataset: Any, variables: Sequence[Variable]
) -> Callable[[int, Window, np.ndarray], Iterator[Chunk]]:
    """Write a zarr store but for the restored chunks, and give what encodes those of a date."""
    with _zarr(path, _unrestored(dataset, variables)) as create:
        targets = _targets(create, dataset, variables)
    return partial(_encode, [(x, axes, Chunking.of(array)) for x, axes, array in targets])


def _encode(
    targets: Sequence[_Target], date: int, window: Window, planes: np.ndarray
) -> Iterator[Chunk]:
    for variable, axes, chunking in targets:
        places, values = _placed(axes, variable, date, window, planes)
        yield from chunking.encode([place.start or 0 for place in places], values)


@contextmanager
def write_netcdf(path: str, dataset: Any, variables: Sequence[Variable]) -> Iterator[CubeWriter]:
    with _netcdf(path, _unrestored(dataset, variables)) as create:
        with NetcdfLock():
            targets = _targets(create, dataset, variables)

        def write(date: int, window: Window, planes: np.ndarray) -> None:
            for variable, axes, target in targets:
                with NetcdfLock():
                    store(target, axes, variable, date, window, planes)

        yield write


def _unrestored(dataset: Any, variables: Sequence[Variable]) -> Any:
    rest = dataset.drop_vars([x.name for x in variables]).drop_encoding()
    for name, array in list(rest.data_vars.items()):
        if array.ndim > 1 and array.dtype.kind in "biuf":  # it may be too large to hold
            rest[name] = array.chunk(dict.fromkeys(array.dims[-2:], 4 * BLOCK))
    return rest


def _targets(create: Any, dataset: Any, variables: Sequence[Variable]) -> list[_Target]:
    pairs = ((x, dataset.variables[x.name]) for x in variables)
    side = chunk_side(variables)
    return [(x, array.dims, create(x, array, _chunks(x, array, side))) for x, array in pairs]


def store(
    target: Any,
    axes: Sequence[str],
    variable: Variable,
    date: int,
    window: Window,
    planes: np.ndarray,
) -> None:
    """Put a window of one date into an array that has the variable's axes in the order `axes`."""
    places, values = _placed(axes, variable, date, window, planes)
    target[places] = values


def _placed(
    axes: Sequence[str], variable: Variable, date: int, window: Window, planes: np.ndarray
) -> tuple[tuple[slice, ...], np.ndarray]:
    places = dict.fromkeys(variable.axes, slice(date, date + 1))
    places[variable.axes[-2]] = slice(window.top, window.bottom)
    places[variable.axes[-1]] = slice(window.left, window.right)
    if variable.band_axis is not None:
        places[variable.band_axis] = slice(None)
    values = variable.block(planes).transpose([variable.axes.index(axis) for axis in axes])
    return tuple(places[axis] for axis in axes), values


def chunk_side(variables: Sequence[Variable]) -> int:
    """A chunk is one band of one date, so a year has very many. All bands are written at once."""
    pixel_bytes = sum(len(x.planes) * x.dtype.itemsize for x in variables)
    return 2 * BLOCK if pixel_bytes <= _NARROW_PIXEL else BLOCK


def _chunks(variable: Variable, array: Any, side: int) -> tuple[int, ...]:
    sizes = array.sizes.items()
    return tuple(min(size, side) if axis in variable.axes[-2:] else 1 for axis, size in sizes)


@contextmanager
def _zarr(path: str, rest: Any) -> Iterator[Any]:
    rest.to_zarr(Path(path), zarr_format=2, consolidated=False, chunkmanager_store_kwargs=_HERE)
    group: Any = zarr.open_group(Path(path), mode="r+")

    def create(variable: Variable, array: Any, chunks: tuple[int, ...]) -> Any:
        attributes = json.loads(json.dumps(array.attrs, default=lambda x: x.tolist()))
        return group.create_array(
            variable.name,
            shape=array.shape,
            chunks=chunks,
            dtype=variable.dtype,
            fill_value=attributes.pop("_FillValue", None),
            attributes=attributes | {"_ARRAY_DIMENSIONS": list(array.dims)},
            config={"write_empty_chunks": True},
        )

    yield create
    zarr.consolidate_metadata(Path(path), zarr_format=2)


@contextmanager
def _netcdf(path: str, rest: Any) -> Iterator[Any]:
    with warnings.catch_warnings():  # its wheels compare the size of NumPy's arrays, to no purpose
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        from xarray.backends import NetCDF4DataStore
        from xarray.backends.common import ArrayWriter

        import_module("netCDF4")

    for holder in (rest, *rest.variables.values()):
        holder.attrs = _for_netcdf(holder.attrs)

    def create(variable: Variable, array: Any, chunks: tuple[int, ...]) -> Any:
        for axis in [axis for axis in array.dims if axis not in file.dimensions]:
            file.createDimension(axis, array.sizes[axis])
        attributes = _for_netcdf(array.attrs)
        layout: dict[str, Any] = {"chunksizes": chunks, "zlib": True, "complevel": 1}
        layout["fill_value"] = attributes.pop("_FillValue", None)
        target = file.createVariable(variable.name, variable.dtype.name, array.dims, **layout)
        target.setncatts(attributes)
        target.set_auto_maskandscale(False)
        target.set_var_chunk_cache(size=4 * 2**20)  # chunks are written whole, and once
        return target

    for array in rest.variables.values():
        if not array.chunks:  # now, as its own file may want the lock
            array.load()
    try:
        with ExitStack() as stack:
            with NetcdfLock():
                made = NetCDF4DataStore.open(path, "w", lock=NetcdfLock())
                stack.callback(made.close)
                rest.dump_to_store(made, writer=(chunked := ArrayWriter(lock=False)))
                file = made.ds
            chunked.sync(chunkmanager_store_kwargs=_HERE)
            yield create
    except RuntimeError as error:  # as the library reports a full disk, among other things
        raise OSError(str(error)) from None


def _for_netcdf(attributes: dict[str, Any]) -> dict[str, Any]:
    """What zarr can hold and netCDF cannot becomes JSON text."""

    def fits(value: Any) -> bool:
        items = value if isinstance(value, list | tuple) else [value]
        is_text = all(isinstance(x, str) for x in items)
        return is_text or all(type(x) in (int, float) or hasattr(x, "dtype") for x in items)

    return {key: value if fits(value) else as_text(value) for key, value in attributes.items()}

"""Arrays in, and the same kind of array out: NumPy, masked, Dask or xarray."""

from __future__ import annotations

import atexit
import sys
import weakref
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..engine.layer import Planes
from ..errors import UsageError
from ..raster.info import Georeferencing, RasterInfo
from ..raster.metadata import cf
from ..raster.metadata.axes import Axis, raster_order
from ..raster.metadata.band_names import Bands, band_numbers
from ..raster.metadata.cf_labels import coordinate, lists_bands
from ..raster.series.cube import Cube
from ..raster.source import ArraySource
from .inputs import Inputs

_MOVE_THE_BANDS = (
    "if the bands come last, pass np.moveaxis(array, -1, 0), and otherwise name the axes, as in "
    'xarray.DataArray(array, dims=("band", "y", "x"))'
)
_RENAME_THE_AXES = 'call them "y", "x" and "band" with its rename method'


class ArrayRoute:
    """Presents an array as a source, and gives the result that array's type, axes and labels."""

    def __init__(self, pixels: Any, bands: Bands | None) -> None:
        self.original, self.labelled = pixels, None
        attributes: cf.Attributes = {}
        if is_instance(pixels, "xarray", "DataArray"):
            self.labelled = _in_raster_order(pixels)
            attributes = cf.with_unpacked_range(pixels.attrs, pixels.encoding)
            pixels = self.labelled.data
        self.is_lazy = is_instance(pixels, "dask.array", "Array")
        try:
            pixels = pixels if self.is_lazy else np.asanyarray(pixels)
        except ValueError:
            raise UsageError("the rows differ in length; give a rectangular array") from None
        if pixels.ndim not in (2, 3) or not pixels.size > 0:
            raise UsageError(
                f"the array's shape is {pixels.shape}; give one of (y, x) or (band, y, x) that is "
                "known and not empty; for (time, band, y, x), give an xarray.DataArray"
            )
        if self.labelled is None:  # only to refuse a shape that leaves doubt
            raster_order(list(map(Axis, pixels.shape)), "the array", _MOVE_THE_BANDS)
        self.like = pixels
        self.masked = np.ma.isMaskedArray(pixels._meta if self.is_lazy else pixels)
        self.source = ArraySource(pixels if pixels.ndim == 3 else pixels[None], masked=self.masked)
        self.source.info = cf.decode(self.source.info, attributes)
        if self.labelled is not None and pixels.ndim == 3:
            self.source.info = _labelled(self.source.info, self.labelled)
        self.bands = band_numbers(self.source.info, bands, self.source.name)
        self.dtype = np.dtype(self.source.info.dtype if pixels.dtype.kind == "c" else pixels.dtype)

    def place(self) -> Georeferencing | None:
        """What its coordinates and attributes say of where it lies."""
        if self.labelled is None:
            return None
        image = self.labelled[0] if self.labelled.ndim == 3 else self.labelled
        with suppress(UsageError):  # its axes are not those of a map
            return Cube(image.to_dataset(name="the image")).info.place
        return None

    def take(
        self, inputs: Inputs, layers: Sequence[Planes], keeper: ExitStack, on_cluster: bool
    ) -> Any:
        """Give the result. A lazy one takes the work directory that it reads from `keeper`."""
        layer = inputs.joined(layers)
        if self.is_lazy:
            return self.take_lazily(inputs, as_dask([layer], inputs, keeper, on_cluster))
        result: Any = _pixels(self.masked, self.dtype, layer.read(layer.grid.bounds))
        if self.masked and self.like.dtype == self.dtype:
            result.fill_value = self.like.fill_value
        return self._laid_out(result)

    def take_lazily(self, inputs: Inputs, arrays: Sequence[Any]) -> Any:
        """The same from a Dask array of the planes."""
        (planes,), chunks = arrays, self.source.array.chunks
        convert = partial(_pixels, self.masked, self.dtype)
        meta = convert(np.empty((0, 0, 0), planes.dtype))
        count = len(planes) // 2 if self.masked else len(planes)
        result = planes.map_blocks(convert, chunks=(count, *planes.chunks[1:]), meta=meta)
        return self._laid_out(result.rechunk((-1 if self.bands else chunks[0], *chunks[1:])))

    def _laid_out(self, result: Any) -> Any:
        result = result[0] if self.like.ndim == 2 else result
        if self.labelled is None:
            return result
        template = self.labelled
        if self.bands and template.ndim == 3:
            template = _with_bands(template, [band - 1 for band in self.bands])
        result = template.copy(data=result).transpose(*self.original.dims)
        kept = [key for key in result.attrs if not str(key).startswith("STATISTICS_")]
        result.attrs = {key: result.attrs[key] for key in kept}
        return result


def _pixels(masked: bool, dtype: np.dtype, planes: np.ndarray) -> np.ndarray:
    count = len(planes) // 2 if masked else len(planes)
    pixels = planes[:count].astype(dtype, copy=False)
    return np.ma.masked_array(pixels, planes[count:] == 0) if masked else pixels


def _labelled(info: RasterInfo, labelled: Any) -> RasterInfo:
    """Its axis tells whether the bands are dates, and words along it are their names."""
    name = labelled.dims[0]
    entry = name in labelled.coords and coordinate(labelled[name].values, labelled[name].attrs)
    bands, names = (
        info.bands,
        entry["values"] if entry and entry["dtype"] == "str" else labelled.attrs.get("long_name"),
    )
    if lists_bands("long_name", names, len(bands)):
        bands = tuple(replace(x, description=str(y)) for x, y in zip(bands, names, strict=True))
    axis = {"name": str(name), "coordinates": {str(name): entry} if entry else {}}
    return replace(info, bands=bands, axis=axis)


def _in_raster_order(labelled: Any) -> Any:
    if labelled.ndim not in (2, 3):
        return labelled
    axes = [
        Axis(length, str(name), labelled[name].attrs)
        for name, length in zip(labelled.dims, labelled.shape, strict=True)
    ]
    order = raster_order(axes, "the array", _RENAME_THE_AXES)
    return labelled.transpose(*(labelled.dims[at] for at in order))


def _with_bands(labelled: Any, indices: list[int]) -> Any:
    """xarray picks the coordinates of the bands, but not their entries in attributes."""
    listed = {
        key: tuple(values[at] for at in indices)
        for key, values in labelled.attrs.items()
        if lists_bands(key, values, len(labelled))
    }
    return labelled[indices].assign_attrs(listed)


class _Stored:
    """The results in a work directory, which lasts as long as this does."""

    def __init__(self, layers: Sequence[Planes]) -> None:
        self.layers = layers

    def __call__(self, date: int, block_id: tuple[int, ...] = ()) -> np.ndarray:
        layer = self.layers[date]
        return layer.read(layer.grid.tile(*block_id[1:]).window)

    def __dask_tokenize__(self) -> str:
        return self.layers[0].url


def as_dask(
    layers: Sequence[Planes], inputs: Inputs, keeper: ExitStack, on_cluster: bool
) -> list[Any]:
    """Arrays of their planes. These take the work directory that they read from `keeper`."""
    import dask.array

    stored, arrays = _Stored(layers), []
    # A cluster works on copies of the reader, and may do so after the array has gone.
    if on_cluster:
        atexit.register(keeper.pop_all().close)
    else:
        weakref.finalize(stored, keeper.pop_all().close)
    meta = np.empty((0, 0, 0), inputs.info.dtype)
    for date, layer in enumerate(layers):
        grid, shape = layer.grid, (layer.planes, *layer.grid.bounds.shape)
        chunks = dask.array.core.normalize_chunks((-1, grid.rows, grid.columns), shape)
        layout = {"chunks": chunks, "dtype": meta.dtype, "meta": meta}
        arrays.append(dask.array.map_blocks(stored, date=date, token="restored", **layout))
    return arrays


def is_instance(value: Any, module: str, name: str) -> bool:
    """Test the type without an import: if its module is not loaded, nothing is an instance."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))

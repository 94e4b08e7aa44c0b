"""A Dataset, or an array of four axes, in; and the same with restored values out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from ..engine.layer import Planes
from ..methods.base import Reading
from ..raster.series.cube import Cube, Variable
from ..raster.series.cube_output import store
from ..raster.series.dates import series_of_cube
from .arrays import as_dask, is_instance
from .inputs import Inputs

_UNNAMED = "values"


def is_cube(pixels: Any, reading: Reading) -> bool:
    """An array without labels has dates as its first of four axes only if the caller says so."""
    has_four_axes = getattr(pixels, "ndim", 0) == 4
    if is_instance(pixels, "xarray", "DataArray"):
        return has_four_axes or reading.has_schedule
    is_masked = np.ma.isMaskedArray(getattr(pixels, "_meta", pixels))
    return is_instance(pixels, "xarray", "Dataset") or (
        reading.series and has_four_axes and not is_masked
    )


class CubeRoute:
    """Presents a cube as a series, and gives the result its axes, labels and other variables."""

    def __init__(self, pixels: Any, method: Any) -> None:
        import xarray

        self.original, self.method = pixels, method
        dataset = pixels
        if not isinstance(pixels, xarray.Dataset | xarray.DataArray):
            dataset = xarray.DataArray(pixels, dims=("time", "band", "y", "x"))
        if isinstance(dataset, xarray.DataArray):
            self.name = _UNNAMED if dataset.name in (None, *dataset.coords) else dataset.name
            dataset = dataset.to_dataset(name=self.name)
        self.cube = Cube(dataset)
        self.source = series_of_cube(self.cube)
        self.is_lazy = any(dataset[x.name].chunks for x in self.cube.variables)

    def take(
        self, inputs: Inputs, layers: Sequence[Planes], keeper: ExitStack, on_cluster: bool
    ) -> Any:
        if self.is_lazy:
            return self.take_lazily(inputs, as_dask(layers, inputs, keeper, on_cluster))
        return self._laid_out(inputs, partial(_gathered, layers))

    def take_lazily(self, inputs: Inputs, dates: Sequence[Any]) -> Any:
        """The same from a Dask array of each date's planes."""
        return self._laid_out(inputs, lambda *pair: list(map(partial(_lazy, dates), *pair)))

    def _laid_out(self, inputs: Inputs, make: Callable[[list[Variable], list[Any]], Any]) -> Any:
        nodata = self.method.output_info(inputs.chosen[0].info).nodata
        dataset, variables = (inputs.series.cube or self.cube).result(inputs.bands, nodata)
        arrays = [dataset.variables[variable.name] for variable in variables]
        values = make(variables, arrays)
        for variable, array, restored in zip(variables, arrays, values, strict=True):
            dataset[variable.name] = array.copy(deep=False, data=restored)
        if is_instance(self.original, "xarray", "Dataset"):
            return dataset
        result = dataset[self.name]
        is_labelled = is_instance(self.original, "xarray", "DataArray")
        result.name = self.original.name if is_labelled else None
        return result if is_labelled else result.data


def _gathered(layers: Sequence[Planes], variables: list[Variable], arrays: list[Any]) -> list[Any]:
    values = [np.empty(y.shape, x.dtype) for x, y in zip(variables, arrays, strict=True)]
    for date, layer in enumerate(layers):
        planes = layer.read(layer.grid.bounds)
        for variable, array, target in zip(variables, arrays, values, strict=True):
            store(target, array.dims, variable, date, layer.grid.bounds, planes)
    return values


def _lazy(dates: Sequence[Any], variable: Variable, like: Any) -> Any:
    """Without a time axis there is one date."""
    axes = variable.axes
    leading = [len(variable.planes) if axis == variable.band_axis else 1 for axis in axes[:-2]]
    layout = {
        "drop_axis": 0,
        "new_axis": list(range(len(leading))),
        "meta": np.empty((0,) * len(axes), variable.dtype),
    }
    parts = [
        x.map_blocks(variable.block, chunks=(*leading, *x.chunks[1:]), **layout) for x in dates
    ]
    result: Any = np.concatenate(parts)
    result = result.transpose([axes.index(axis) for axis in like.dims])
    return result.rechunk(like.chunks) if like.chunks else result

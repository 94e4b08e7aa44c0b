"""A Dataset, or an array of four axes, in; and the same with restored values out."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..engine.layer import Planes
from ..raster.cube import Cube, Variable
from ..raster.cube_output import store
from .arrays import hold_for, is_instance
from .inputs import Inputs

_UNNAMED = "values"


def is_cube(pixels: Any, as_series: bool) -> bool:
    """An array without labels has dates as its first of four axes only if the caller says so."""
    has_four_axes = getattr(pixels, "ndim", 0) == 4
    if is_instance(pixels, "xarray", "DataArray"):
        return has_four_axes
    is_masked = np.ma.isMaskedArray(getattr(pixels, "_meta", pixels))
    return is_instance(pixels, "xarray", "Dataset") or (
        as_series and has_four_axes and not is_masked
    )


class CubeRoute:
    """Presents a cube as a series, and gives the result its axes, labels and other variables."""

    def __init__(self, pixels: Any, bands: tuple[int, ...] | None, method: Any) -> None:
        import xarray

        self.original, self.bands, self.method = pixels, bands, method
        dataset = pixels
        if not isinstance(pixels, xarray.Dataset | xarray.DataArray):
            dataset = xarray.DataArray(pixels, dims=("time", "band", "y", "x"))
        if isinstance(dataset, xarray.DataArray):
            self.name = _UNNAMED if dataset.name in (None, *dataset.coords) else dataset.name
            dataset = dataset.to_dataset(name=self.name)
        self.cube = Cube(dataset)
        self.source = self.cube.series()
        self.is_lazy = any(dataset[x.name].chunks for x in self.cube.variables)

    def take(
        self, inputs: Inputs, layers: Sequence[Planes], keeper: ExitStack, on_cluster: bool
    ) -> Any:
        nodata = self.method.output_info(inputs.chosen[0].info).nodata
        (dataset, variables), dates = self.cube.result(self.bands, nodata), _Dates(layers)
        arrays = [dataset.variables[variable.name] for variable in variables]
        if self.is_lazy:
            hold_for(dates, keeper, on_cluster)
            values = [_lazy(dates, *pair) for pair in zip(variables, arrays, strict=True)]
        else:
            values = _gathered(layers, variables, arrays)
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


class _Dates:
    """The work directory lasts as long as this does."""

    def __init__(self, layers: Sequence[Planes]) -> None:
        self.layers = layers


class _BlockReader:
    def __init__(self, dates: _Dates, variable: Variable) -> None:
        self.dates, self.variable = dates, variable

    def __call__(self, block_id: tuple[int, ...] = ()) -> np.ndarray:
        layers = self.dates.layers  # without a time axis there is one, and one block of bands
        layer = layers[block_id[0] if len(layers) > 1 else 0]
        return self.variable.block(layer.read(layers[0].grid.tile(*block_id[-2:]).window))

    def __dask_tokenize__(self) -> object:
        return self.dates.layers[0].url, self.variable.name


def _lazy(dates: _Dates, variable: Variable, like: Any) -> Any:
    import dask.array

    grid, axes = dates.layers[0].grid, variable.axes
    sides = (
        *(-1 if axis == variable.band_axis else 1 for axis in axes[:-2]),
        grid.rows,
        grid.columns,
    )
    chunks = dask.array.core.normalize_chunks(sides, tuple(like.sizes[axis] for axis in axes))
    layout = {"chunks": chunks, "meta": np.empty((0,) * len(axes), variable.dtype)}
    reader = _BlockReader(dates, variable)
    result = dask.array.map_blocks(reader, token="restored", dtype=variable.dtype, **layout)
    result = result.transpose([axes.index(axis) for axis in like.dims])
    return result.rechunk(like.chunks) if like.chunks else result

"""An xarray Dataset as a series. The variables that lie on its grid are the bands of each date."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from ...errors import TiledmapError, UsageError
from ...geometry import Window
from ..formats.zarr.group import referred_to
from ..formats.zarr.store import readable_store
from ..info import Band, Georeferencing, RasterInfo
from ..metadata import cf, cf_labels, cf_place
from ..metadata.axes import Axis, raster_order
from ..metadata.times import Times, is_time_axis, times_along
from ..patch import storable
from ..source import ArraySource, Reader, Source, plain_info, real_planes
from ..storage.locations import extension, is_url
from ..storage.objects import failure_to_read
from .netcdf_lock import NetcdfLock

NETCDF = (".nc", ".nc4")
_USUAL_FILL = "usual_fill"  # it is not declared in the output, or xarray would give floats
_NAME_THE_AXES = 'call them "time", "band", "y" and "x"'


@dataclass(frozen=True)
class Variable:
    name: str
    axes: tuple[str, ...]  # time and band, if it has them, and then y and x
    band_axis: str | None
    info: RasterInfo  # of one date
    dtype: np.dtype  # in which its results are stored
    planes: list[int]  # where its bands stand among those of a date

    def block(self, planes: np.ndarray) -> np.ndarray:
        """Its part of a date's planes, along its `axes` and back in its own type."""
        values = planes[self.planes]
        with np.errstate(invalid="ignore", over="ignore"):
            own = values.astype(self.info.dtype, copy=False)
        if own.dtype != values.dtype and not (is_exact := (own == values) | np.isnan(values)).all():
            own = np.where(is_exact, own, storable(values, self.info, self.info.bands[0]))
        shape = (1, 1, *own.shape)[-len(self.axes) :]
        return own.astype(self.dtype, copy=False).reshape(shape)


class Cube:
    def __init__(self, dataset: Any, name: str = "the array", files: tuple[str, ...] = ()) -> None:
        self.dataset, self.name, self.files = dataset, name, files
        self.notes: tuple[str, ...] = ()
        holders = [dataset.attrs, *(x.attrs for x in dataset.variables.values())]
        describing = {name for x in holders for name in referred_to(x, "coordinates", "bounds")}
        arrays = {
            name: x
            for name, x in dataset.data_vars.items()
            if x.ndim >= 2 and x.dtype.kind in "iufc" and name not in describing
        }
        if not arrays:
            raise UsageError(f"{name} has no variable of numbers with y and x axes; give one")
        main = max(arrays.values(), key=lambda x: x.size)
        self.time = next(filter(self._is_time, main.dims), None)
        self.y, self.x = self._image_axes([axis for axis in main.dims if axis != self.time])
        self.variables: list[Variable] = []
        for key, array in arrays.items():
            self._add(key, array)
        self.info = self._date_info(main)

    def _is_time(self, axis: str) -> bool:
        return is_time_axis(str(axis), self.dataset[axis].dtype, self.dataset[axis].attrs)

    def _image_axes(self, names: list[str]) -> list[str]:
        if len(names) not in (2, 3):
            raise UsageError(
                f"{self.name} has the axes {', '.join(map(str, names))} beside any of time; "
                f"give it y, x and at most one of bands, and {_NAME_THE_AXES}"
            )
        axes = [Axis(self.dataset.sizes[x], str(x), self.dataset[x].attrs) for x in names]
        return [names[at] for at in raster_order(axes, self.name, _NAME_THE_AXES)[-2:]]

    def _add(self, name: str, array: Any) -> None:
        """Any variable that lacks one of the cube's axes, or has too many, is left as it is."""
        time = [] if self.time is None else [self.time]
        others = [axis for axis in array.dims if axis not in (*time, self.y, self.x)]
        if len(others) > 1 or not {*time, self.y, self.x} <= set(array.dims):
            return
        labels = [f" {x}" for x in array[others[0]].values] if others else [""]
        shape = (len(labels) * bool(array.size), array.sizes[self.y], array.sizes[self.x])
        attributes = cf.with_unpacked_range(array.attrs, array.encoding)
        fills = cf.numbers(array.encoding.get(_USUAL_FILL))
        info = cf.decode(plain_info(shape, array.dtype, self.name), attributes, fills)
        tags = {str(key): x for key, x in array.attrs.items() if isinstance(x, str)}
        bands = tuple(
            replace(band, description=f"{name}{label}", unit=tags.get("units", ""), tags=tags)
            for band, label in zip(info.bands, labels, strict=True)
        )
        first = sum(len(x.planes) for x in self.variables)
        dtype = np.dtype(info.dtype if array.dtype.kind == "c" else array.dtype)
        layout = (*time, *others, self.y, self.x), next(iter(others), None)
        planes = list(range(first, first + len(bands)))
        self.variables.append(Variable(name, *layout, replace(info, bands=bands), dtype, planes))

    def _date_info(self, main: Any) -> RasterInfo:
        bands: list[Band] = [
            replace(band, nodata=x.info.nodata, missing_values=x.info.other_nodata)
            for x in self.variables
            for band in x.info.bands
        ]
        dtype = np.result_type(*(x.info.dtype for x in self.variables)).name
        tags = {"": {str(k): x for k, x in self.dataset.attrs.items() if isinstance(x, str)}}
        shape, place = self.variables[0].info.bounds.shape, self._place(main)
        return RasterInfo(*shape, dtype, tuple(bands), place=place, tags=tags).with_shared_nodata()

    def _place(self, main: Any) -> Georeferencing:
        """A mask is checked against it."""
        known = self.dataset.variables
        names = referred_to(main.attrs | main.encoding, "grid_mapping")
        holders = [known[x].attrs for x in (*names, "spatial_ref") if x in known] + [main.attrs]
        centres = [known[x].values if x in known else None for x in (self.y, self.x)]
        ys, xs = (x if x is not None and x.dtype.kind in "iuf" else None for x in centres)
        with suppress(cf_place.NoGrid):
            transform = cf_place.grid_transform(ys, xs, cf_place.declared_transform(holders))
            return Georeferencing(cf_place.declared_crs(holders), transform)
        return Georeferencing()

    @property
    def times(self) -> Times:
        if self.time is None:
            return Times([None], [0.0])
        return times_along(self.dataset[self.time].values, self.dataset[self.time].attrs)

    def date(self, date: int) -> Source:
        arrays = [self.dataset.variables[x.name] for x in self.variables]
        if self.time is not None:
            arrays = [array.isel({self.time: date}) for array in arrays]
        source = _Date(self, arrays)
        if not any(array.chunks for array in arrays):
            return source
        lazy = ArraySource(source.joined([array.chunk() for array in arrays]))
        lazy.info = self.info
        return lazy

    def result(
        self, bands: Sequence[int] | None, nodata: float | None
    ) -> tuple[Any, list[Variable]]:
        """A Dataset laid out as the result is, and those of its variables that are to be replaced.

        `bands` are the chosen ones of a date, from 1, and `nodata` is that of the restored dates.
        """
        dataset, variables = self.dataset.copy(), self.variables
        if bands and len(variables) == 1 and variables[0].band_axis:
            dataset = self._with_bands(variables[0], [band - 1 for band in bands])
            variables = [replace(variables[0], planes=list(range(len(bands))))]
        elif bands:
            if any(x.band_axis for x in variables):
                raise UsageError(
                    f"--bands cannot choose among the variables of {self.name}, as some have "
                    "bands of their own; choose with xarray first"
                )
            left_out = [x.name for number, x in enumerate(variables, 1) if number not in bands]
            dataset = dataset.drop_vars(left_out)
            variables = [replace(variables[x - 1], planes=[at]) for at, x in enumerate(bands)]
        for variable in variables:
            attributes, info = dataset.variables[variable.name].attrs, variable.info
            for key in [key for key in attributes if str(key).startswith("STATISTICS_")]:
                del attributes[key]
            if nodata is not None and info.can_store(nodata) and not np.isnan(nodata):
                is_declared = nodata in info.markers(info.bands[0])
                attributes |= {} if is_declared else {"_FillValue": variable.dtype.type(nodata)}
        return dataset, variables

    def _with_bands(self, variable: Variable, indices: list[int]) -> Any:
        dataset = self.dataset.isel({variable.band_axis: indices}).copy()
        attributes = dataset.variables[variable.name].attrs
        for key, values in attributes.items():
            if cf_labels.lists_bands(key, values, len(variable.planes)):
                attributes[key] = [values[at] for at in indices]
        return dataset


class _Date(Source):
    def __init__(self, cube: Cube, arrays: list[Any]) -> None:
        self.name, self.files, self.info = cube.name, cube.files, cube.info
        self.arrays, self.axes = arrays, (cube.y, cube.x)
        self.infos = [variable.info for variable in cube.variables]

    def joined(self, arrays: list[Any]) -> Any:
        """As (band, y, x), in the type that suits all the variables."""
        parts = (array.transpose(..., *self.axes).data for array in arrays)
        parts = (x if x.ndim == 3 else x[None] for x in parts)
        planes = map(real_planes, parts, self.infos)
        return np.concatenate([x.astype(self.info.dtype, copy=False) for x in planes])

    @contextmanager
    def open(self) -> Iterator[Reader]:
        yield self._read

    def _read(self, window: Window) -> np.ndarray:
        index = dict(zip(self.axes, window.inside(self.info.bounds)[1:], strict=True))
        with _read_errors(self.name):
            return self.joined([array.isel(index).load() for array in self.arrays])


def open_cube(location: str) -> Cube:
    """A zarr group or a netCDF file. Nothing is decoded, so the result is stored as it was."""
    if extension(location) in NETCDF and is_url(location):
        raise UsageError(f"{location} is a netCDF cube, which must be a local file; copy it first")
    import xarray

    decoding = "mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "cache"
    options: dict[str, Any] = dict.fromkeys(decoding, False)
    with _read_errors(location):
        if extension(location) in NETCDF:
            with NetcdfLock():
                dataset = xarray.open_dataset(
                    location, engine="netcdf4", lock=NetcdfLock(), **options
                )
                groups = _note_usual_fills(dataset, location)
        else:
            store = readable_store(location)
            dataset = xarray.open_dataset(store, engine="zarr", consolidated=False, **options)
            # A store lists its arrays in another order each time, and the order of bands matters.
            dataset = dataset[sorted(dataset.variables, key=str)]
            groups = sorted(zarr.open_group(store, mode="r", use_consolidated=False).group_keys())
        cube = Cube(dataset, location, (location,))
    note = (
        f"Only the root of {location} is read and written, and not its groups: {', '.join(groups)}."
    )
    cube.notes = (note,) * bool(groups)
    return cube


def _note_usual_fills(dataset: Any, location: str) -> list[str]:
    """Without a _FillValue, netCDF has a usual one for all but bytes. Gives the file's groups."""
    import netCDF4

    with netCDF4.Dataset(location) as file:
        for name, array in dataset.data_vars.items():
            is_image = array.ndim > 1 and array.dtype.kind in "iuf" and array.dtype.itemsize > 1
            if is_image and not {"_FillValue", "missing_value"} & array.attrs.keys():
                fill = file.variables[name].get_fill_value()
                array.encoding[_USUAL_FILL] = None if fill is None else fill.item()
        return sorted(file.groups)


@contextmanager
def _read_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (TiledmapError, MemoryError):
        raise
    except Exception as error:  # each codec and library has exceptions of its own
        raise failure_to_read(
            name, (), error, "check that it is whole, and opens in xarray"
        ) from None

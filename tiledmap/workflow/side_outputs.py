"""A method's further rasters, such as its uncertainty. They are laid out as the main output is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.destination import check_writable, is_finished
from ..engine.layer import Planes
from ..errors import OutputError, UsageError
from ..methods.base import Method, Outcome
from ..raster.formats.registry import WRITERS
from ..raster.info import Band, Georeferencing, RasterInfo
from ..raster.series.cube import NETCDF, Cube, Variable
from ..raster.series.cube_output import CUBE_FORMATS
from ..raster.storage.locations import extension, normalised
from .inputs import Inputs

_HOLD_ANY_VALUES = (".tif", ".tiff", *CUBE_FORMATS)
_PLACING_ATTRIBUTES = ("grid_mapping", "coordinates", "crs", "transform")


@dataclass(frozen=True)
class SideOutput:
    """One file. It describes one date, or else all of them."""

    asked: str  # the file or folder as the method names it
    layout: RasterInfo
    date: int | None = None
    is_cube: bool = False

    def planes(self, inputs: Inputs, outcomes: Sequence[Outcome]) -> list[Planes]:
        """Those of each date of a cube, or else those of the one raster."""
        dates = range(len(outcomes)) if self.date is None else [self.date]
        layers = [inputs.cropped(at, outcomes[at].side_layers[self.asked]) for at in dates]
        return layers if self.is_cube else [inputs.stacked(layers, self.layout)]


def plan_side_outputs(
    method: Method, inputs: Inputs, place: Georeferencing | None = None
) -> dict[str, SideOutput]:
    """By location. `place` is that of an array, whose source has none."""
    if names := inputs.series.file_names:
        layouts = [method.side_outputs(date.info) for date in inputs.chosen]
        return {
            file_in(asked, name): SideOutput(asked, layouts[date][asked], date)
            for asked in layouts[0]
            for date, name in enumerate(names)
        }
    info, cube, sides = (inputs.whole or inputs.chosen[0]).info, inputs.series.cube, {}
    for asked, layout in method.side_outputs(replace(info, place=place or info.place)).items():
        if inputs.series.raster and len(layout.bands) < len(info.bands):  # it has one for each date
            firsts = info.bands[:: len(inputs.info.bands)]
            bands = (replace(layout.bands[0], description=x.description) for x in firsts)
            layout = replace(layout, bands=tuple(bands), axis=info.axis)
        is_cube = cube is not None and extension(asked) in CUBE_FORMATS
        if cube and not is_cube and len(inputs.dates) > 1:
            raise UsageError(
                f"{cube.name} is a cube of several dates, which {asked} cannot describe; "
                "write a .zarr or a .nc"
            )
        sides[asked] = SideOutput(asked, layout, is_cube=is_cube)
    return sides


def file_in(folder: str, output_name: str) -> str:
    """The side file of one of many outputs. Pictures hold neither floats nor category names."""
    if extension(folder) in (*WRITERS, *NETCDF):
        raise UsageError(f"several rasters need a folder to describe them in, not {folder}")
    check_writable(folder := normalised(folder))
    return f"{folder}/{output_name}" + ".tif" * (extension(output_name) not in _HOLD_ANY_VALUES)


def side_files(method: Method, output_name: str) -> dict[str, str]:
    """By option, the files that go with one of many outputs."""
    folders = method.given_options("per_output")
    return {option: file_in(folder, output_name) for option, folder in folders.items()}


def check_described(output: str, files: dict[str, str]) -> None:
    """An output that is kept must have its side files, as they are made in the same run."""
    for file in files.values():
        if not is_finished(file):
            raise OutputError(
                f"{output} exists, but {file} does not; pass --overwrite=True to make both"
            )


def side_cube(
    cube: Cube, chosen: Sequence[int] | None, layout: RasterInfo
) -> tuple[Any, list[Variable]]:
    """Like `Cube.result`. A layout that does not have a band for each band makes one variable."""
    dataset, variables = cube.result(chosen, None)
    like = {x.name: dataset.variables[x.name] for x in variables}
    if len(layout.bands) != sum(len(x.planes) for x in variables):
        first, name = variables[0], layout.bands[0].description.replace(" ", "_")
        like = {name: like[first.name].isel({first.band_axis: 0} if first.band_axis else {})}
        axes = tuple(axis for axis in first.axes if axis != first.band_axis)
        variables = [replace(first, name=name, axes=axes, band_axis=None, planes=[0])]
    images = [name for name, x in dataset.data_vars.items() if {cube.y, cube.x} <= set(x.dims)]
    dataset, dtype = dataset.drop_vars(images), np.dtype(layout.dtype)
    for variable in variables:
        old = like[variable.name]
        attributes = {
            k: x for k, x in (old.encoding | old.attrs).items() if k in _PLACING_ATTRIBUTES
        }
        attributes |= _meaning(layout.bands[variable.planes[0]], layout)
        blank = np.broadcast_to(dtype.type(0), old.shape)
        dataset[variable.name] = old.dims, blank, attributes
    return dataset, [replace(x, info=layout, dtype=dtype) for x in variables]


def _meaning(band: Band, layout: RasterInfo) -> dict[str, Any]:
    """As the CF conventions say it."""
    dtype = np.dtype(layout.dtype)
    attributes: dict[str, Any] = {"long_name": band.tags.get("MEANING", band.description)}
    if layout.nodata is not None:
        attributes["_FillValue"] = dtype.type(layout.nodata)
    if band.unit:
        attributes["units"] = band.unit
    if band.scale != 1:
        attributes["scale_factor"] = band.scale
    if band.categories:
        attributes["flag_values"] = np.arange(len(band.categories), dtype=dtype)
        attributes["flag_meanings"] = " ".join("_".join(x.split()) for x in band.categories)
    return attributes

"""From what the user names to a source or a series: a product, a cube, plain dates or a raster."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.destination import check_writable
from ..errors import InputError, UsageError
from ..methods.base import Method, Reading
from ..raster.formats.folders import expand_folders, left_out_note
from ..raster.formats.registry import WRITERS, is_folder_of_rasters, open_source
from ..raster.grids import OPTIONS, Grid, GridOptions
from ..raster.patch import Patch
from ..raster.products import loose, offsets
from ..raster.products.finding import Found, find_granules
from ..raster.products.joining import join
from ..raster.regridding import Regridded
from ..raster.rescaling import on_one_scale, scalings
from ..raster.selection import probes
from ..raster.series.as_cube import as_cube
from ..raster.series.cube import NETCDF, Cube, open_cube
from ..raster.series.cube_output import CUBE_FORMATS
from ..raster.series.dates import (
    Series,
    common_grid,
    in_natural_order,
    series_of_copies,
    series_of_cube,
    series_of_files,
)
from ..raster.series.of_products import series_of_product, stack_of_product
from ..raster.source import Source
from ..raster.storage.locations import extension, normalised
from .run_options import RunOptions


def is_file(output: str) -> bool:
    return extension(output) in (*WRITERS, *NETCDF)


def open_input(
    locations: Sequence[str], output: str, method: Method, options: RunOptions
) -> Source | Series:
    """`output` is a file, or a folder for the dates of a series, or empty if nothing is written."""
    reading, grid = method.how_to_read(), _grid_options(options)
    is_folder = bool(output) and not is_file(output)
    if is_folder and reading.series:
        check_writable(output)
    results = [output, *map(normalised, method.given_options("per_output").values())]
    results += [normalised(reading.mask)] if reading.mask else []
    found = find_granules(locations, results) or (
        _in_stack(locations, output) if reading.series or not output else None
    )
    if found:
        opened = _product(found, locations[0], output, reading, options, grid)
    elif len(locations) > 1 or (bool(output) and is_folder_of_rasters(locations[0])):
        if not reading.series or not (
            is_folder or extension(output) in CUBE_FORMATS or reading.every
        ):
            what = (
                "a series of rasters needs a folder, a .zarr or a .nc"
                if reading.series
                else "several inputs need a folder as OUT"
            )
            raise UsageError(f"{what}, not {output}; name one last")
        opened = _plain_dates(locations, output, grid, results)
    else:
        opened = _on_grid(_raster_or_cube(locations[0], output), grid)
    if not reading.copies:
        return opened
    if isinstance(opened, Series) and len(opened.dates) > 1:
        raise UsageError("--dates makes a series from one raster; for several, use --series=True")
    if not is_folder:
        raise UsageError(f"a series of rasters needs a folder for its results, not {output}")
    return series_of_copies(
        opened.dates[0] if isinstance(opened, Series) else opened, reading.copies
    )


def open_dates(
    locations: Sequence[str], folder: str, method: Method, options: RunOptions
) -> Source | Series:
    """Under `--series`, for a folder of results or a cube. One raster is a series of one date."""
    opened = open_input(locations, folder, method, options)
    if method.how_to_read().every or (
        isinstance(opened, Series) and bool(opened.file_names) != is_file(folder)
    ):
        return opened
    if is_file(folder):
        raise UsageError(f"a series of rasters needs a folder for its results, not {folder}")
    if isinstance(opened, Series):
        raise UsageError(f"{opened.name} is a cube, which {folder} cannot hold; write a .zarr")
    return series_of_files(locations[0], [opened])


def _grid_options(options: RunOptions) -> GridOptions:
    like = None
    if options.like:
        opened = open_input([normalised(options.like)], "", Method(), RunOptions())
        like = Grid.of(
            (opened.dates[0] if isinstance(opened, Series) else opened).info, options.like
        )
    return GridOptions(options.bbox, options.resolution, like)


def _in_stack(locations: Sequence[str], output: str) -> Found | None:
    if len(locations) > 1 or extension(locations[0]) not in (".tif", ".tiff", ".vrt"):
        return None
    granules = loose.of_stack(
        open_source(locations[0]), merged=extension(output) in CUBE_FORMATS or not is_file(output)
    )
    return Found(granules, []) if granules else None


def _product(
    found: Found, name: str, output: str, reading: Reading, options: RunOptions, grid: GridOptions
) -> Source | Series:
    product, as_series = join(found.granules, options.bands, grid), reading.series
    notes = (
        *product.notes,
        *(f"Left out {x}, which is no part of a product." for x in found.left_out),
    )
    series, count = replace(series_of_product(name, product), notes=notes), len(product.dates)
    if extension(output) in CUBE_FORMATS and (
        count > 1 or as_series or extension(output) in NETCDF
    ):
        return as_cube(series)
    if (count > 1 and not output) or (as_series and not is_file(output)) or reading.every:
        return series
    if count == 1:
        product.dates[0].notes = notes
        return product.dates[0]
    if as_series and loose.STACK_TAG in found.granules[0].assets[0].tags:
        return stack_of_product(series, product)
    raise UsageError(
        f"{name} holds {count} dates, which {output} cannot; give --series=True and a folder, "
        "a .zarr or a .nc"
    )


def _plain_dates(
    locations: Sequence[str], output: str, grid: GridOptions, used: Sequence[str]
) -> Series:
    """`used` are the run's other files and folders, which may lie among the dates."""
    found, left_out = expand_folders(locations, output, in_natural_order)
    notes = [left_out_note(x) for x in left_out if x not in used]
    dates = offsets.with_offsets_declared(list(map(open_source, dict.fromkeys(found))))
    pairs = [scalings(date.info) for date in dates]
    has_flags = any(band.valid_range for date in dates for band in date.info.bands)
    if len(set(map(len, pairs))) == 1 and len(set(map(tuple, pairs))) > 1 and not has_flags:
        dates, remarks = on_one_scale(dates)
        notes += remarks
    is_cube = extension(output) in CUBE_FORMATS
    if grid or (is_cube and len(set(common_grid(dates)[1])) > 1):
        dates, outside = _regridded(dates, grid)
        notes += [f"Left out {x}, which lies outside the place that is asked for." for x in outside]
    series = series_of_files(locations[0], dates)
    series = replace(series, notes=(*notes, *series.notes))
    return as_cube(series.in_order()) if is_cube else series


def _raster_or_cube(location: str, output: str) -> Source | Series:
    """A cube, if it is more than a raster can hold or is to stay a netCDF."""
    is_netcdf = extension(location) in NETCDF
    try:
        source = open_source(location)
    except UsageError as refusal:
        if not (is_netcdf or extension(location) == ".zarr"):
            raise
        try:
            cube = open_cube(location)
        except (UsageError, InputError):
            raise refusal from None
        if cube.time is None and extension(output) not in NETCDF:
            raise
        return series_of_cube(cube)
    has_four_axes = "," in source.info.tags.get("", {}).get("NETCDF_DIM_EXTRA", "")
    if extension(output) in NETCDF and (is_netcdf or extension(location) == ".zarr"):
        return series_of_cube(open_cube(location))
    if is_netcdf and has_four_axes and extension(output) == ".zarr":
        return series_of_cube(open_cube(location))
    return source


def _on_grid(opened: Source | Series, options: GridOptions) -> Source | Series:
    if not options:
        return opened
    if isinstance(opened, Source):
        return _regridded([opened], options)[0][0]
    cube, dates = opened.cube, _regridded(opened.dates, options)[0]
    assert cube and isinstance(dates[0], Regridded)
    if (window := dates[0].place) and cube.info.bounds.covers(window):
        cut = dict(zip((cube.y, cube.x), window.inside(cube.info.bounds)[1:], strict=True))
        return series_of_cube(Cube(cube.dataset.isel(cut), cube.name, cube.files))
    note = f"With {OPTIONS}, the cube is laid out anew, and keeps only its images and their times."
    return as_cube(replace(opened, dates=dates, notes=(*opened.notes, note)))


def _regridded(dates: Sequence[Source], options: GridOptions) -> tuple[list[Source], list[str]]:
    """Those that the grid touches, and the names of the others."""
    grids = [(date, Grid.of(date.info, date.name)) for date in dates]
    inside = [(date, grid) for date, grid in grids if options.wants(grid, date.name)]
    if not inside:
        raise options.nothing_inside()
    grid = options.choose([(date.name, own) for date, own in inside])
    is_coarser = any(own.pixels_across(grid) > 1 for _, own in inside)
    codes = _code_bands(inside[0][0]) if is_coarser else ()
    kept = [date for date, _ in inside]
    return [Regridded(x, grid, codes) for x in kept], [x.name for x in dates if x not in kept]


def _code_bands(source: Source) -> set[int]:
    """Those that their names or their pixels show to hold classes or flags."""
    from ..damage.labels import looks_like_classes  # these load the models of damage, which is slow
    from ..methods.survey import code_bands

    with source.open() as read:
        patches = [Patch(source.info, window, read(window)) for window in probes(source)]
    pixels, valid = (
        np.concatenate([getattr(x, name) for x in patches], axis=1) for name in ("pixels", "valid")
    )
    looks = zip(source.info.data_bands, pixels, valid, strict=True)
    # Where the probes show too little to tell, nothing is averaged.
    few = (at for at, x, ok in looks if len(np.unique(x[ok])) < 2 or looks_like_classes(x, ok))
    return {*code_bands(source.info), *few}

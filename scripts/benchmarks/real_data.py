"""The public data of benchmark_data.toml, which are downloaded once, to build/data."""

import runpy
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr

SCRIPTS = Path(__file__).parents[1]
BANDS = {"B2": "blue", "B3": "green", "B4": "red", "B8": "nir"}
DISTRUSTED, SNOW = [0, 1, 3, 8, 9, 10], 11
_HAZY = 1.5  # times the blue of the clearer dates around


@cache
def paths():
    fetch = runpy.run_path(str(SCRIPTS / "public_data.py"))["fetch"]
    return {
        x.stem: x for x in fetch(SCRIPTS / "benchmark_data.toml", SCRIPTS.parent / "build/data")
    }


def scene(name):
    """As (band, y, x) of uint16."""
    if paths()[name].suffix == ".npy":
        return np.moveaxis(np.load(paths()[name]), -1, 0).astype(np.uint16)
    with warnings.catch_warnings(action="ignore"), rasterio.open(paths()[name]) as source:
        return source.read().astype(np.uint16)


def romania():
    """A Dataset of four bands and `scl`: 140 dates of a square kilometre of forest."""
    stored = xr.load_dataset(paths()["sentinel2_romania"], mask_and_scale=False)
    return stored.rename(BANDS | {"SCL": "scl"}).set_coords("spatial_ref").drop_encoding()


def as_array(cube):
    """The bands as (time, band, y, x)."""
    return np.stack([cube[x].values for x in BANDS.values()], axis=1).astype(np.float32)


def clear_dates(cube):
    """Those on which the SCL shows next to no cloud and no snow, and the blue band no haze."""
    covered = cube.scl.isin([*DISTRUSTED, SNOW]).mean(("y", "x"))
    blue = cube.blue.quantile(0.9, ("y", "x")).where(covered < 0.005)
    usual = blue.dropna("time").rolling(time=7, center=True, min_periods=1).median()
    return np.flatnonzero(blue < _HAZY * usual.reindex_like(blue))

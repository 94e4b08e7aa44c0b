"""Made-up series of four bands and an SCL, as zarr cubes of any size."""

from functools import lru_cache
from unittest import mock

import numpy as np
import xarray as xr
import zarr

from tiledmap.damage.base import Block, NoiseModel
from tiledmap.damage.clouds.simulation import Clouds, in_season, smooth_field
from tiledmap.damage.recognition.metadata import BandMetadata
from tiledmap.damage.sample import Encoding
from tiledmap.geometry import Window

BANDS = ("blue", "green", "red", "nir")
COVERS = (0.0, 0.3, 0.1, 0.7, 0.0, 1.0, 0.2, 0.5, 0.05)  # of the dates in turn, under the mask
CLOUD, VEGETATION, CHUNK = 9, 4, 512
_field = lru_cache(8)(smooth_field)
_DRAWN = 1024  # larger dates repeat a square of this side, mirrored
_DRAWN_DATES = 72  # and longer series repeat a year


def cloudy_date(ground, date):
    """The bands, and then the SCL, which misses the clouds' rims, the haze and the shadows."""
    window = Window(0, 0, *ground.shape[1:])
    encoding = Encoding("uint16", (0, 65535), 16, bands=tuple(map(BandMetadata, BANDS)))
    model = NoiseModel("clouds", rate=np.clip(COVERS[date % len(COVERS)], 1e-9, 1 - 1e-9))
    white = float(np.quantile(ground[:, ::8, ::8], 0.999)) * (1.3 + 0.1 * _field(window, 0, 4))
    planes = []
    for band, values in enumerate(ground):
        values = in_season(values, window, (0, band), 5 * date)
        seen = Clouds.simulate(
            Block(
                values, window, window.right, encoding, (0, 0), np.empty(0), (date + 1, band), white
            ),
            model,
        )
        planes.append(seen.data.clip(1, 65535).astype(np.uint16))
    return [*planes, np.where(np.ma.getmaskarray(seen), CLOUD, VEGETATION).astype(np.uint8)]


# All the bands of a date have the same clouds.
@mock.patch("tiledmap.damage.clouds.simulation.smooth_field", _field)
def write_cube(bench, path, dates, rows, columns):
    import dask.array

    ground = bench.pixels(min(max(rows, columns), _DRAWN)).astype(np.float32)
    ground = np.resize(ground, (len(BANDS), *ground.shape[1:]))
    ground = ground * (2000 / ground.mean())
    axes, layout = (
        ("time", "y", "x"),
        {"shape": (dates, rows, columns), "chunks": (1, CHUNK, CHUNK)},
    )
    variables = {
        x: (axes, dask.array.zeros(**layout, dtype="u2"), {"_FillValue": 0}) for x in BANDS
    }
    variables["scl"] = axes, dask.array.zeros(**layout, dtype="u1")
    times = np.datetime64("2024-01-03", "ns") + np.arange(dates) * np.timedelta64(5, "D")
    places = {
        "time": times,
        "y": 5e6 - 10.0 * np.arange(rows),
        "x": 5e5 + 10.0 * np.arange(columns),
    }
    xr.Dataset(variables, places).to_zarr(path, mode="w", zarr_format=2, compute=False)
    store = zarr.open_group(path, mode="r+")
    for first in range(min(dates, _DRAWN_DATES)):
        for name, plane in zip(variables, cloudy_date(ground, first), strict=True):
            growth = [(0, max(x - y, 0)) for x, y in zip((rows, columns), plane.shape, strict=True)]
            whole = np.pad(plane, growth, "symmetric")[:rows, :columns]
            for date in range(first, dates, _DRAWN_DATES):
                store[name][date] = whole
    return path

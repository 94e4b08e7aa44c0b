"""What users of xarray write today: the SCL, a buffer, and then interpolation or medians.

python scripts/benchmarks/by_hand.py IN.zarr OUT.zarr numbagg|plain [PERIOD]
"""

import sys

import xarray as xr
from scipy import ndimage

DISTRUSTED, BUFFER = [0, 1, 3, 8, 9, 10], 15


def buffered(mask, pixels=BUFFER):
    return mask.copy(data=ndimage.maximum_filter(mask.values, 2 * pixels + 1, axes=(-2, -1)))


def by_hand(bands, distrusted, period=None):
    """All is held in memory, where xarray is quicker than under Dask."""
    clear = bands.astype("f4").where(~buffered(distrusted))
    return clear.resample(time=period).median() if period else clear.interpolate_na("time")


if __name__ == "__main__":
    source, target, engine, *period = sys.argv[1:]
    xr.set_options(use_numbagg=engine == "numbagg")
    cube = xr.open_zarr(source, chunks=None, mask_and_scale=False).load()
    result = by_hand(cube.drop_vars("scl"), cube.scl.isin(DISTRUSTED), *period)
    result = result.fillna(0).round().astype("u2").drop_encoding().drop_attrs()
    result.to_zarr(target, mode="w", zarr_format=2)

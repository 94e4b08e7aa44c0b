"""Ten-day steps at withheld clear dates of real series, against medians and interpolation."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from benchmarking import show
from by_hand import by_hand

import tiledmap

SCOREBOARD = Path(__file__).parents[4] / "shared" / "scoreboard"


def main(bench):
    if not SCOREBOARD.exists():
        print(f"{SCOREBOARD} is absent, so there are no real series to judge by.")
        return
    sys.path.insert(0, str(SCOREBOARD))
    from sky_cases import SERIES, load

    for series in SERIES:
        dates, values, mask = load(series)
        short, times = [x[2:].replace("-", "") for x in dates], dates.astype("datetime64[ns]")
        withheld = [short.index(x) for x in series.clear.split()[1::3]]
        cube = xr.DataArray(values.astype("f4"), {"time": times}, ("time", "band", "y", "x"))
        given = cube.drop_isel(time=withheld)
        distrusted = given[:, 0].copy(data=np.delete(mask[:, 0], withheld, 0))
        method = tiledmap.Clean(every="10d", mask=distrusted.values)
        medians = by_hand(given, distrusted, "10D").interpolate_na("time", fill_value="extrapolate")
        ours, theirs = (
            -10
            * np.log10(
                ((x.sel(time=times[withheld], method="ffill") - values[withheld]) ** 2)
                .mean(("band", "y", "x"))
                .values
                / series.unit**2
            ).mean()
            for x in (tiledmap.restore_array(given, method, workers=1), medians)
        )
        show(
            f"{series.name}: {ours:.1f} dB at {len(withheld)} dates",
            f"{ours - theirs:+.1f} dB",
            "at least +3",
        )

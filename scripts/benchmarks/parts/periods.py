"""Ten-day steps at withheld clear dates of real series, against medians and interpolation."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from benchmarking import show
from by_hand import by_hand

import tiledmap

SCOREBOARD = Path(__file__).parents[4] / "shared" / "scoreboard"


def squared_errors(dates, values, mask, withheld):
    """At each withheld date: of its period from `clean`, and of that made by hand."""
    times = dates.astype("datetime64[ns]")
    cube = xr.DataArray(values.astype("f4"), {"time": times}, ("time", "band", "y", "x"))
    given = cube.drop_isel(time=withheld)
    distrusted = given[:, 0].copy(data=np.delete(mask[:, 0], withheld, 0))
    ours = tiledmap.restore_array(given, tiledmap.Clean(every="10d", mask=distrusted.values))
    theirs = by_hand(given, distrusted, "10D").interpolate_na("time", fill_value="extrapolate")
    periods = (np.searchsorted(ours.time.values, times[withheld], "right") - 1).clip(0)
    return [
        np.nanmean((x.values[periods] - values[withheld]) ** 2, (1, 2, 3)) for x in (ours, theirs)
    ]


def main(bench):
    if not SCOREBOARD.exists():
        print(f"{SCOREBOARD} is absent, so there are no real series to judge by.")
        return
    sys.path.insert(0, str(SCOREBOARD))
    from sky_cases import SERIES, load

    for series in SERIES:
        dates, values, mask = load(series)
        short = [x[2:].replace("-", "") for x in dates]
        clear = [short.index(x) for x in series.clear.split()]
        turns = [squared_errors(dates, values, mask, clear[at::3]) for at in range(3)]
        ours, theirs = np.concatenate(turns, axis=1)
        lead, typical = (
            10 * np.log10(theirs.mean() / ours.mean()),
            10 * np.log10(theirs / ours).mean(),
        )
        remark = f"at least +3; the mean of each date's lead is {typical:+.1f}"
        show(f"{series.name}: less error over {len(ours)} dates", f"{lead:+.1f} dB", remark)

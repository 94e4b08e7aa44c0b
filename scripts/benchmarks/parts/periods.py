"""Ten-day steps at withheld clear dates of a public series, against medians and interpolation."""

import numpy as np
from benchmarking import show
from by_hand import by_hand
from real_data import DISTRUSTED, as_array, clear_dates, romania

from tiledmap import Clean, restore_array


def squared_errors(cube, withheld):
    """At each withheld date: of its period from `clean`, and of that made by hand."""
    given, truth = cube.drop_isel(time=withheld), cube.isel(time=withheld)
    ours = restore_array(given, Clean(every="10d", mask="scl"))
    theirs = by_hand(given.drop_vars("scl"), given.scl.isin(DISTRUSTED), "10D")
    theirs = theirs.interpolate_na("time").fillna(theirs.median("time"))
    periods = (np.searchsorted(ours.time.values, truth.time.values, "right") - 1).clip(0)
    return [((as_array(x)[periods] - as_array(truth)) ** 2).mean((1, 2, 3)) for x in (ours, theirs)]


def main(bench):
    cube = romania()[{"time": slice(40, 70) if bench.quick else slice(None)}]
    clear = clear_dates(cube)[1:-1]
    ours, theirs = np.concatenate([squared_errors(cube, clear[at::3]) for at in range(3)], axis=1)
    lead, typical = 10 * np.log10(theirs.mean() / ours.mean()), 10 * np.log10(theirs / ours).mean()
    remark = f"the mean of each date's lead is {typical:+.1f}"
    show(f"less mean squared error over {len(ours)} dates", f"{lead:+.1f} dB", remark)

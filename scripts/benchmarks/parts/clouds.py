"""Real clouds on a public Sentinel-2 series, against masks and interpolation tuned on the truth.

A cloudy date is scored against its twin: a clear date at most ten days away, which is withheld.
"""

import tempfile
from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
from benchmarking import show
from real_data import DISTRUSTED, as_array, clear_dates, romania
from scipy import ndimage

from tiledmap import Clean, restore_array

TWIN_DAYS, TUNED_YEARS = 10, (2018, 2019)
BUFFERS, BRIGHTER, SMOOTHING = (0, 8, 15, 30), (np.inf, 100, 300), (0.01, 3, 30)


def whittaker(values, trusted, days, smoothing):
    """With first differences over uneven days. Next to no smoothing interpolates linearly."""
    ties = smoothing / np.diff(days).clip(1)
    diagonal = trusted + 1e-9 + np.convolve(ties, [1, 1])[:, None, None, None]
    pull = values * trusted.astype(float)
    for at, tie in enumerate(ties):  # Thomas's algorithm, for all pixels at once
        pull[at + 1] += pull[at] * tie / diagonal[at]
        diagonal[at + 1] -= tie**2 / diagonal[at]
    pull[-1] /= diagonal[-1]
    for at in reversed(range(len(ties))):
        pull[at] = (pull[at] + ties[at] * pull[at + 1]) / diagonal[at]
    return np.where(trusted, values, pull)


def peers(values, masked, days):
    """The mask, and what is brighter in blue than on the clearer dates around; then a buffer."""
    excess = values[:, :1] - ndimage.percentile_filter(values[:, :1], 30, (7, 1, 1, 1))
    for brighter, buffer in product(BRIGHTER, BUFFERS):
        hidden = ndimage.maximum_filter(masked | (excess > brighter), 2 * buffer + 1, axes=(2, 3))
        for smoothing in SMOOTHING:
            yield (brighter, buffer, smoothing), whittaker(values, ~hidden, days, smoothing)


def ours(cube, has_mask):
    """The result and its deviations."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "deviations.zarr")
        method = Clean(fill=True, mask="scl" if has_mask else None, uncertainty=path)
        result = restore_array(cube if has_mask else cube.drop_vars("scl"), method)
        return as_array(result), as_array(xr.open_zarr(path))


def psnr(result, twin):
    return -10 * np.log10(np.mean(((result - twin) / 10_000) ** 2))


def main(bench):
    cube = romania()[{"time": slice(40, 70) if bench.quick else slice(None)}]
    values, clear = as_array(cube), clear_dates(cube)
    days = cube.time.values.astype("M8[D]").astype(int)
    masked = cube.scl.isin(DISTRUSTED).values[:, None]
    cloudy = np.flatnonzero(masked.mean(axis=(1, 2, 3)) > 0.05)
    nearest = {x: clear[np.abs(days[clear] - days[x]).argmin()] for x in cloudy}
    twins = {x: y for x, y in nearest.items() if abs(days[x] - days[y]) <= TWIN_DAYS}
    for has_mask in (True, False):
        scores, kept, within = defaultdict(dict), [], []
        for turn in range(2):  # half of the twins at a time, so that most clear dates stay
            given = np.setdiff1d(range(len(days)), np.unique([*twins.values()])[turn::2])
            scored = {at: x for at, x in enumerate(given) if x in twins and twins[x] not in given}
            result, deviations = ours(cube.isel(time=given), has_mask)
            is_kept = (result == values[given]).all(axis=1)
            kept += [x.mean() for x in is_kept[np.isin(given, clear)]]
            for at, date in scored.items():
                scores["clean"][date] = psnr(result[at], values[twins[date]])
                if is_kept[at].mean() < 0.1:  # a date that keeps more has a light of its own
                    within.append(np.abs(result[at] - values[twins[date]]) < 1.645 * deviations[at])
            for how, other in peers(values[given], masked[given] & has_mask, days[given]):
                scores[how] |= {x: psnr(other[at], values[twins[x]]) for at, x in scored.items()}
        print("With the SCL" if has_mask else "With no mask")
        own, is_tuned = scores.pop("clean"), cube.time.dt.year.isin(TUNED_YEARS).values
        for title, wanted in (("2018 and 2019", is_tuned), ("the other years", ~is_tuned)):
            if dates := [x for x in own if wanted[x]]:
                means = {how: np.mean([x[date] for date in dates]) for how, x in scores.items()}
                mine, best = np.mean([own[x] for x in dates]), max(means, key=means.get)
                plain = f"{mine - means[np.inf, 15, 0.01]:+.1f} on a buffer and interpolation"
                remark = f"on the best peer {best}" + f"; {plain}" * has_mask
                show(
                    f"  {title}, {len(dates)} dates: {mine:.1f} dB",
                    f"{mine - means[best]:+.1f} dB",
                    remark,
                )
        show(f"  pixels of {len(clear)} clear dates that are kept", f"{np.mean(kept):.1%}")
        show("  samples of wholly filled dates within 1.645 deviations", f"{np.mean(within):.0%}")

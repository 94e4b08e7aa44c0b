"""Whether the deviations of filled clouds hold, judged by a real clear date a few days away."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from benchmarking import show

import tiledmap

SCOREBOARD = Path(__file__).parents[4] / "shared" / "scoreboard"


def within_bounds(run):
    """For each date that has a twin, which of its filled samples lie within 1.645 deviations."""
    from score import write

    with tempfile.TemporaryDirectory() as folder:
        for name, dates, nodata in (("in", run.values, run.nodata), ("masks", run.mask * 1, None)):
            Path(folder, name).mkdir()
            for date, pixels in zip(run.dates, dates, strict=True):
                write(Path(folder, name, f"{date}.tif"), pixels.astype(run.values.dtype), nodata)
        sides = {"mask": f"{folder}/masks", "uncertainty": f"{folder}/deviations"}
        method = tiledmap.Clean(series=True, fill=True, **sides)
        tiledmap.restore(f"{folder}/in", f"{folder}/out", method, workers=1, quiet=True)
        for at, twin in run.twins.items():
            with (
                rasterio.open(f"{folder}/out/{run.dates[at]}.tif") as result,
                rasterio.open(f"{folder}/deviations/{run.dates[at]}.tif") as deviations,
            ):
                filled, bounds = result.read().astype(float), 1.645 * deviations.read()
            judged = (filled != run.values[at]) & np.isfinite(filled - twin)
            # A date that keeps pixels has its own light, by which its twin is known to differ.
            kept = (filled == run.values[at]).all(axis=0) & np.isfinite(twin).all(axis=0)
            if kept.any():
                twin = twin + np.median((filled - twin)[:, kept], axis=1)[:, None, None]
            yield judged.mean() > 0.9, (np.abs(filled - twin) <= bounds)[judged]


def main(bench):
    if not SCOREBOARD.exists():
        print(f"{SCOREBOARD} is absent, so there are no twins to judge by.")
        return
    sys.path.insert(0, str(SCOREBOARD))
    from sky_cases import SERIES, runs

    for series in SERIES:
        dates = [date for run in runs(series) for date in within_bounds(run)]
        for is_whole, title in ((True, "dates filled whole"), (False, "dates filled in part")):
            hits = np.concatenate([[], *(x for whole, x in dates if whole == is_whole)])
            if len(hits):
                show(f"{series.name}: {title}", f"{hits.mean():.0%}", f"of {len(hits):,} samples")

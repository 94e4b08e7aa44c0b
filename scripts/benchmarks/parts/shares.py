"""The share of a cluster's CPU time that the client and the scheduler take, on a large scene."""

import os
import shutil
import time

import numpy as np
from benchmarking import show
from whole_scenes import FOLDER, processes, scene

import tiledmap

LARGE, SMALL = 6144, 3072
OUTPUTS = {
    "zarr": ("out.zarr", {}, "at most 8%", "at most 0.2%"),
    "GeoTIFF": ("out.tif", {}, "", "at most 2%"),
    "COG": ("out.tif", {"cog": True}, "", ""),
}


def clocks(client):
    """The scheduler runs in this process, so one clock serves it and the client."""
    workers = sum(client.run(time.process_time).values())
    return np.array([time.process_time(), workers, time.perf_counter()])


def spent(client, work):
    before = clocks(client)
    work()
    return clocks(client) - before


def cleaning(client, source, name, options):
    """The least seconds of two runs: of the client and scheduler, of the workers, and in all."""
    output, runs = f"{FOLDER.name}/{name}", []
    for _ in range(2):
        options = options | {"client": client, "quiet": True}
        runs.append(spent(client, lambda x=options: tiledmap.restore(source, output, **x)))
        (shutil.rmtree if os.path.isdir(output) else os.remove)(output)
    return min(runs, key=lambda run: run[0])


def main(bench):
    small, large = (scene(bench, "clean", side) for side in (SMALL, LARGE))
    with processes(2) as client:
        cleaning(client, scene(bench, "clean", 1100), "out.tif", {})  # loads the kernels
        own, _, seconds = spent(client, lambda: time.sleep(0.2 if bench.quick else 10))
        idle = own / seconds
        show("client and scheduler with nothing to do, of one core", f"{idle:.1%}")
        for kind, (name, options, *targets) in OUTPUTS.items():
            less, more = (cleaning(client, source, name, options) for source in (small, large))
            figures = f"{more[0]:.2f} s of {more[:2].sum():.1f} s"
            show(
                f"to {kind}: their share, {figures}", f"{more[0] / more[:2].sum():.1%}", targets[0]
            )
            own, workers, seconds = more - less
            show(
                f"to {kind}: their share of the growth, {own:.2f} s", f"{own / (own + workers):.2%}"
            )
            busy = own - idle * seconds
            show(f"to {kind}: the same without idling", f"{busy / (own + workers):.2%}", targets[1])
            show(
                f"to {kind}: workers' time for a pixel",
                f"{1e6 * workers / (LARGE**2 - SMALL**2):.2f} µs",
            )

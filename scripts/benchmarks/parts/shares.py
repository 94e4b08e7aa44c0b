"""The share of a cluster's CPU time that the client and the scheduler take, on a large scene."""

import time

import numpy as np
from benchmarking import show
from whole_scenes import FOLDER, processes, scene

import tiledmap
from tiledmap.engine.cluster import Cluster

LARGE, SMALL = 6144, 3072
OUTPUTS = {"zarr": ("at most 8%", "at most 0.2%"), "tif": ("", "at most 2%")}


def clocks(client):
    """CPU seconds of this process, which holds the scheduler too, of the workers, and of this
    thread; then the tasks that have run, and the time of day."""
    workers = sum(client.run(time.process_time).values())
    tasks = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    return np.array([time.process_time(), workers, time.thread_time(), tasks, time.perf_counter()])


def spent(client, work, /, *arguments, **options):
    before = clocks(client)
    work(*arguments, **options)
    return clocks(client) - before


def cleaning(client, source, kind):
    output = f"{source}.out.{kind}"
    return spent(client, tiledmap.restore, source, output, client=client, quiet=True)


def main(bench):
    sources = [scene(bench, "clean", side) for side in (SMALL, LARGE)]
    with processes(2) as client:
        cleaning(client, scene(bench, "clean", 1100), "tif")  # loads the kernels
        own, *_, seconds = spent(client, time.sleep, 0.2 if bench.quick else 5)
        show("client and scheduler with nothing to do, of one core", f"{own / seconds:.1%}")
        cluster = Cluster(client)
        cluster.attach(FOLDER.name, int)
        own, _, driver, tasks, _ = spent(client, cluster.run, abs, range(300), abs)
        for_a_task = (own - driver) / tasks
        show("their time for a task, beside the driver's", f"{1e3 * for_a_task:.2f} ms")
        for kind, targets in OUTPUTS.items():
            less, more = (cleaning(client, source, kind) for source in sources)
            own, workers, _, _, seconds = more
            figures = f"{own:.2f} s of {own + workers:.1f} s, in {seconds:.0f} s"
            show(f".{kind}: their share, {figures}", f"{own / (own + workers):.1%}", targets[0])
            # Dask's heartbeats go by the clock and would drown the rest, so the work is added up.
            own, workers, driver, tasks, _ = more - less
            growth = (driver + tasks * for_a_task) / (own + workers)
            figures = f"{1e3 * driver:.0f} ms and {tasks:.0f} tasks in {own + workers:.1f} s"
            show(f".{kind}: what grows, {figures}", f"{growth:.2%}", targets[1])
            show(f".{kind}: the same with the heartbeats", f"{own / (own + workers):.1%}")

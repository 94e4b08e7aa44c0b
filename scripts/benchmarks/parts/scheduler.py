"""The time that Dask's scheduler spends on each of many trivial tasks."""

import time

from benchmarking import show, timed
from whole_scenes import FOLDER, processes

from tiledmap.engine.cluster import Cluster


def main(bench):
    count = 100 if bench.quick else 100_000
    with processes(2) as client:
        before = client.run_on_scheduler(time.thread_time)
        cluster = Cluster(client)
        cluster.attach(FOLDER.name, int)
        seconds, _ = timed(lambda: cluster.run(abs, range(count), lambda result: None))
        busy = client.run_on_scheduler(time.thread_time) - before
    show(f"{count:,} trivial tasks: time for each", f"{1e3 * seconds / count:.2f} ms")
    show(f"{count:,} trivial tasks: scheduler's CPU time for each", f"{1e3 * busy / count:.2f} ms")

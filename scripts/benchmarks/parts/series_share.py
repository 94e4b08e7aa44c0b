"""The client's share of the CPU time for a small series on a cluster."""

import time
from pathlib import Path

import numpy as np
from benchmarking import show
from distributed import Client, SubprocessCluster
from whole_scenes import FOLDER, run, write_scene

import tiledmap

CASES = {"clouds": {"fill": True}, "stripes": {}, "speckle": {}}


def cpu_seconds(client):
    """Of the client, the scheduler and the workers."""
    workers = sum(client.run(time.process_time).values())
    return np.array([time.process_time(), client.run_on_scheduler(time.process_time), workers])


def main(bench):
    scene = write_scene(f"{FOLDER.name}/ground.tif", bench.pixels(1024))
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        SubprocessCluster(n_workers=2, threads_per_worker=1, **private) as cluster,
        Client(cluster) as client,
    ):
        for name, options in CASES.items():
            dates, method = Path(FOLDER.name, name), tiledmap.Clean(series=True, **options)
            run("degrade", scene, "--dates", 12, "--noise", name, output=dates)
            for _ in range(2):  # the first time, the workers load their code
                before = cpu_seconds(client)
                tiledmap.restore(dates, f"{dates}-out", method, client=client, overwrite=True)
                own, scheduler, _ = spent = cpu_seconds(client) - before
            remark = (
                f"of {sum(spent):.0f} s; at most 10%; the scheduler's {scheduler / sum(spent):.1%}"
            )
            show(f"12 dates with {name}: the client's share", f"{own / sum(spent):.1%}", remark)

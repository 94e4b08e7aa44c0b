"""Whole scenes: memory and time as the raster grows, and as workers are added.

python scripts/benchmark_scale.py [growth|cog|bands|workers|cut|scheduler]...

Needs about 6 GB in the temporary folder, and 8 GB of memory for the whole-image cut.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import rasterio
from benchmarking import (
    DEFAULT_SCENE,
    load_scene,
    show,
    timed,
    with_gaussian_noise,
)
from distributed import Client, LocalCluster
from whole_scenes import DAMAGE, FOLDER, FULL, OUTPUT, TENTH, scene

import tiledmap
from tiledmap.engine.cluster import Cluster


def run(*words):
    """The command's seconds, the peak memory of its processes together, and its report."""
    report = Path(FOLDER.name, "report.json")
    words = [*map(str, words), OUTPUT, "--overwrite", "--quiet", "--report", report]
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "tiledmap", *words])
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(True)]))
        time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, words)
    return time.perf_counter() - started, peak, json.loads(report.read_text())


@contextmanager
def processes(count):
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **private) as cluster,
        Client(cluster) as client,
    ):
        os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)  # the workers' setting, not the command's
        yield client


def growth(commands=DAMAGE):
    for command in commands:
        run(command, scene(command, 256))
        for layout, tiled in (("tiled", True), ("striped", False)):
            small, large = (
                run(command, "--workers", 2, scene(command, side, tiled)) for side in (TENTH, FULL)
            )
            name = f"{command}, {layout}"
            show(
                f"{name}, full scene in {large[0]:.0f} s: memory",
                f"{large[1] / 1e9:.2f} GB",
                "under 2 GB",
            )
            show(
                f"{name}, ten times the pixels: memory",
                f"{large[1] / small[1]:.2f}x",
                "at most 1.25x",
            )
            show(
                f"{name}, ten times the pixels: time", f"{large[0] / small[0]:.1f}x", "at most 11x"
            )
        peak = run(command, "--memory-limit", "600MB", scene(command, TENTH))[1]
        show(
            f"{command}, memory under --memory-limit 600MB",
            f"{peak / 1e6:.0f} MB",
            "at most 600 MB",
        )


def cog():
    small, large = (
        run("clean", "--noise", "none", "--cog", scene("clean", side))[1] for side in (TENTH, FULL)
    )
    show(f"--cog, full scene in {large / 1e9:.2f} GB: over a tenth of it", f"{large / small:.2f}x")


def bands():
    pixels = load_scene(DEFAULT_SCENE, 512)
    mixes = np.random.default_rng(0).dirichlet(np.ones(4), 128)
    cube = with_gaussian_noise(np.tensordot(mixes, pixels, 1).astype(np.uint16), 0.2)
    few, many = (
        timed(lambda n=n: tiledmap.restore_array(cube[:n], workers=1), 2)[0] for n in (16, 128)
    )
    show(f"clean, 128 bands in {many:.0f} s: over 16 bands", f"{many / few:.1f}x", "about 8x")


def workers(commands=DAMAGE):
    for command in commands:
        source = scene(command, FULL)
        one, two = (run(command, "--workers", count, source)[0] for count in (1, 2))
        show(
            f"{command}, two threads: {two:.0f} s against {one:.0f} s",
            f"{one / two:.2f}x",
            "at least 1.7x",
        )
        times = []
        for count in (1, 2):
            with processes(count) as client:
                words = command, "--workers", count, "--scheduler", client.scheduler.address
                run(*words, "--tile", 64, scene(command, 256))
                times.append(run(*words, source)[0])
        show(
            f"{command}, two processes: {times[1]:.0f} s against {times[0]:.0f} s",
            f"{times[0] / times[1]:.2f}x",
            "at least 1.7x",
        )


def cut():
    source, words = scene("bitplane", 6000, bands=1), ("bitplane", "--alpha", 0.5, "--planes", 1)
    seconds, peak, report = run(*words, "--memory-limit", "800MB", source)
    with rasterio.open(source) as before, rasterio.open(OUTPUT) as after:
        whole = tiledmap.restore_array(
            before.read(), tiledmap.BitPlane(alpha=0.5, planes=1), tile=6000
        )
        differing = np.count_nonzero(after.read() != whole)
    turns = report["diagnostics"]["flow_exchange_turns"]
    show(
        f"α = 0.5 on 6000 x 6000, {turns} turns in {seconds:.0f} s: memory",
        f"{peak / 1e6:.0f} MB",
        "at most 800 MB",
    )
    show("α = 0.5 on 6000 x 6000: pixels unlike the whole-image cut", differing, "none")


def scheduler(count=100_000):
    with processes(2) as client:
        before = client.run_on_scheduler(time.thread_time)
        cluster = Cluster(client)
        cluster.attach(FOLDER.name, int)
        seconds, _ = timed(lambda: cluster.run(abs, range(count), lambda result: None))
        busy = client.run_on_scheduler(time.thread_time) - before
    show(f"{count:,} trivial tasks: time for each", f"{1e3 * seconds / count:.2f} ms")
    show(f"{count:,} trivial tasks: scheduler's CPU time for each", f"{1e3 * busy / count:.2f} ms")


def main(*parts):
    every = {part.__name__: part for part in (growth, cog, bands, workers, cut, scheduler)}
    for part in parts or every:
        every[part]()


if __name__ == "__main__":
    main(*sys.argv[1:])

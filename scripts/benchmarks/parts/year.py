"""A cloudy series from zarr to zarr: against xarray by hand, on two workers, and as it grows."""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil
from benchmarking import show
from cloudy_cubes import BANDS, write_cube
from whole_scenes import FOLDER, FULL, processes

HOME = Path(FOLDER.name)
PIXEL_BYTES = 2 * len(BANDS) + 1


def spent(*words):
    """A Python command's seconds of CPU, and on the clock."""
    shutil.rmtree(HOME / "out.zarr", ignore_errors=True)
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run([sys.executable, *map(str, words)], check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), time.perf_counter() - started


def clean(source, *words):
    return (
        "-m",
        "tiledmap",
        "clean",
        source,
        HOME / "out.zarr",
        "--fill",
        "--mask",
        "scl",
        "--quiet",
        *words,
    )


def watched(source):
    """With no options: its seconds, its peak memory, and the most that its work directory held."""
    shutil.rmtree(HOME / "out.zarr", ignore_errors=True)
    started, memory, disk = time.perf_counter(), 0, 0
    process = psutil.Popen([sys.executable, *map(str, clean(source, "--work-dir", HOME / "work"))])
    while process.poll() is None:
        with suppress(OSError, psutil.Error):
            for _ in range(10):
                memory = max(memory, process.memory_info().rss)
                time.sleep(0.05)
            disk = max(disk, sum(os.path.getsize(x) for x in HOME.glob("work/**/c.*")))
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return time.perf_counter() - started, memory, disk


def show_gain(name, source, *ways):
    """The best of two runs each, in turns. Starting and ending take no workers."""
    runs = []
    for words in 2 * ways:
        seconds = spent(*clean(source, *words, "--report", HOME / "report.json", "--overwrite"))[1]
        timings = json.loads((HOME / "report.json").read_text())["timings"]
        runs.append((seconds, sum(x for phase, x in timings.items() if phase != "total")))
    one, two = min(runs[::2]), min(runs[1::2])
    show(f"{name} against one, in {two[0]:.0f} s", f"{one[0] / two[0]:.2f}x", "at least 1.7x")
    show(f"the same, less {two[0] - two[1]:.1f} s to start and end", f"{one[1] / two[1]:.2f}x", "")


def main(bench):
    side, peer = bench.side(1024), Path(__file__).parents[1] / "by_hand.py"
    spent(*clean(write_cube(bench, HOME / "warm.zarr", 6, 96, 96)))
    source = write_cube(bench, HOME / "in.zarr", 36, side, side)
    alone = spent(*clean(source, "--workers", 1))
    for name, (ours, _), period in (
        ("--fill", alone, ()),
        ("--every 1m", spent(*clean(source, "--workers", 1, "--every", "1m")), ["1MS"]),
    ):
        for engine in ("plain", "numbagg") if find_spec("numbagg") else ("plain",):
            theirs = spent(peer, source, HOME / "out.zarr", engine, *period)[0]
            title = f"{name} in {ours:.0f} s of CPU, against xarray ({engine})"
            show(title, f"{theirs / ours:.2f}x", "at least 2x")
    show_gain("two threads", source, ("--workers", 1), ("--workers", 2))
    with processes(1) as one, processes(2) as two:
        places = [("--scheduler", x.scheduler.address) for x in (one, two)]
        for place in places:
            spent(*clean(HOME / "warm.zarr", *place))
        show_gain("two worker processes", source, *places)
    shapes = (18, side, side), (180, side, side), (18, side, side * FULL // 1024)
    costs = []
    for shape in shapes:
        seconds, memory, disk = watched(write_cube(bench, HOME / "in.zarr", *shape))
        pixels, title = shape[0] * shape[1] * shape[2], "{} dates of {} x {}".format(*shape)
        costs.append(seconds / pixels)
        show(
            f"{title} in {seconds:.0f} s: for each pixel",
            f"{costs[-1] / costs[0]:.2f}x",
            "of the first's",
        )
        show(f"{title}: memory", f"{memory / 1e6:.0f} MB", "at most 2000")
        show(
            f"{title}: work directory",
            f"{disk / pixels / PIXEL_BYTES:.2f}x",
            "the input; at most 2x",
        )

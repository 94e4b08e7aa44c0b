"""The client's share of the CPU time for a small series on a cluster."""

import time
from pathlib import Path

from benchmarking import show
from whole_scenes import FOLDER, processes, run, write_scene

import tiledmap

CASES = {"clouds": {"fill": True}, "stripes": {}, "speckle": {}}


def main(bench):
    scene = write_scene(f"{FOLDER.name}/ground.tif", bench.pixels(1024))
    with processes(2) as client:
        for name, options in CASES.items():
            dates, method = Path(FOLDER.name, name), tiledmap.Clean(series=True, **options)
            run("degrade", scene, "--dates", 12, "--noise", name, output=dates)
            for _ in range(2):  # the first time, the workers load their code
                own, theirs = time.process_time(), sum(client.run(time.process_time).values())
                tiledmap.restore(dates, f"{dates}-out", method, client=client, overwrite=True)
                own = time.process_time() - own  # the scheduler is in this process
                theirs = sum(client.run(time.process_time).values()) - theirs
            title = f"12 dates with {name}: the client's and scheduler's share"
            show(title, f"{own / (own + theirs):.1%}", f"of {own + theirs:.0f} s; at most 10%")

"""36 chips against the same pixels as one scene, and the client's share of the work."""

import time
from pathlib import Path

import psutil
import rasterio
from benchmarking import show, timed
from whole_scenes import FOLDER, processes, run, scene

import tiledmap

_CHIPS = 6  # along each side


def cut_into_chips(path):
    folder = Path(FOLDER.name, "chips")
    folder.mkdir()
    with rasterio.open(path) as whole:
        side = whole.width // _CHIPS
        for row in range(_CHIPS):
            for column in range(_CHIPS):
                window = rasterio.windows.Window(column * side, row * side, side, side)
                place = {"transform": whole.window_transform(window), "width": side, "height": side}
                with rasterio.open(
                    folder / f"{row}{column}.tif", "w", **whole.profile | place
                ) as f:
                    f.write(whole.read(window=window))
    return folder


def main(bench):
    whole = scene(bench, "clean", 1536)
    chips, restored = cut_into_chips(whole), f"{FOLDER.name}/restored/"
    model = f"{FOLDER.name}/scene.model"
    run("clean", "--save-model", model, whole)
    one = min(run("clean", whole)[0] for _ in range(2))
    many = run("clean", chips, output=restored)[0]
    alike = run("clean", "--model", model, chips, output=restored)[0]
    show("36 chips, against the same pixels as one scene", f"{many / one:.1f}x", "at most 6x")
    show("the same with --model", f"{alike / one:.1f}x", "at most 2x")

    with processes(2) as client:
        workers = [psutil.Process(x.pid) for x in client.cluster.workers.values()]

        def restore():
            tiledmap.restore_many(chips, restored, client=client, overwrite=True)

        tiledmap.restore_many(sorted(chips.iterdir())[:4], restored, client=client, overwrite=True)
        before = sum(sum(x.cpu_times()[:2]) for x in workers)
        own, _ = timed(restore, clock=time.process_time)  # the scheduler is in this process
        theirs = sum(sum(x.cpu_times()[:2]) for x in workers) - before
    share = f"{own / (own + theirs):.1%}"
    show("the client's and scheduler's share of the CPU", share, "at most 15%")

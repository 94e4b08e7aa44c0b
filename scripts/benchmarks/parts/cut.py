"""A hard minimum cut in tiles against the whole-image cut, which needs 8 GB of memory."""

import numpy as np
import rasterio
from benchmarking import show
from whole_scenes import OUTPUT, run, scene

import tiledmap


def main(bench):
    source, words = (
        scene(bench, "bitplane", 6000, bands=1),
        ("bitplane", "--alpha", 0.5, "--planes", 1),
    )
    seconds, peak, report = run(*words, "--memory-limit", "800MB", source)
    with rasterio.open(source) as before, rasterio.open(OUTPUT) as after:
        whole = tiledmap.restore_array(
            before.read(), tiledmap.BitPlane(alpha=0.5, planes=1), tile=6000
        )
        differing = np.count_nonzero(after.read() != whole)
    name = f"α = 0.5 on {whole.shape[1]} x {whole.shape[2]}"
    turns = report["diagnostics"]["flow_exchange_turns"]
    show(
        f"{name}, {turns} turns in {seconds:.0f} s: memory",
        f"{peak / 1e6:.0f} MB",
        "at most 800 MB",
    )
    show(f"{name}: pixels unlike the whole-image cut", differing, "none")

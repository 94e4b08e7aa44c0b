"""The share of a whole scene's time, from file to file, that is spent in kernels."""

from functools import partial

from benchmarking import show, timed_with_kernels
from whole_scenes import FULL, OUTPUT, scene

import tiledmap

RUNS = [
    ("clean", tiledmap.Clean(), 2, "at least 75%"),
    ("bitplane --alpha 2.2", tiledmap.BitPlane(alpha=2.2), 1, ""),
    ("bitplane", tiledmap.BitPlane(), 1, ""),
]


def main(bench):
    for name, method, repeats, target in RUNS:
        restore = partial(tiledmap.restore, target=OUTPUT, method=method, workers=1, overwrite=True)
        restore(scene(bench, name.split()[0], 256), tile=128)
        source = scene(bench, name.split()[0], FULL)
        whole, kernels = min(timed_with_kernels(partial(restore, source)) for _ in range(repeats))
        show(f"{name}, full scene in {whole:.0f} s: in kernels", f"{kernels / whole:.1%}", target)

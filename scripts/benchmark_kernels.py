"""The share of one thread's time that a full scene, from file to file, spends in compiled kernels.

python scripts/benchmark_kernels.py
"""

from functools import partial

from benchmarking import clocked, show, timed
from whole_scenes import FULL, OUTPUT, scene

import tiledmap

RUNS = [
    ("clean", tiledmap.Clean(), "at least 75%"),
    ("bitplane --alpha 2.2", tiledmap.BitPlane(alpha=2.2), ""),
    ("bitplane", tiledmap.BitPlane(), ""),
]


def main():
    for name, method, target in RUNS:
        restore = partial(tiledmap.restore, target=OUTPUT, method=method, workers=1, overwrite=True)
        restore(scene(name.split()[0], 256), tile=128)
        source = scene(name.split()[0], FULL)
        with clocked() as spent:
            whole, _ = timed(partial(restore, source))
        show(f"{name}, full scene in {whole:.0f} s: in kernels", f"{spent[0] / whole:.1%}", target)


if __name__ == "__main__":
    main()

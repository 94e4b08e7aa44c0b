"""The time of `clean` on 128 bands against 16."""

import numpy as np
from benchmarking import show, timed, with_gaussian_noise

import tiledmap


def main(bench):
    pixels = bench.pixels(512)
    mixes = np.random.default_rng(0).dirichlet(np.ones(len(pixels)), 128)
    cube = with_gaussian_noise(np.tensordot(mixes, pixels, 1).astype(np.uint16), 0.2)
    few, many = (
        timed(lambda n=n: tiledmap.restore_array(cube[:n], workers=1), 2)[0] for n in (16, 128)
    )
    show(f"clean, 128 bands in {many:.0f} s: over 16 bands", f"{many / few:.1f}x", "about 8x")

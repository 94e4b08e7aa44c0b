"""What it costs `clean` to look for stripes, and to remove them."""

import time

import numpy as np
from benchmarking import show, timed, with_gaussian_noise

from tiledmap import Clean, restore_array


def main(bench):
    noisy = with_gaussian_noise(bench.pixels(1900), 0.2)
    spreads = noisy.std(axis=(1, 2), keepdims=True)
    offsets = 0.2 * spreads * np.random.default_rng(0).normal(size=(len(noisy), 1, noisy.shape[2]))
    striped = np.rint(noisy + offsets).clip(0, np.iinfo(noisy.dtype).max).astype(noisy.dtype)
    restore_array(striped[:, :128, :128])

    def seconds(pixels, stripes):
        method = Clean(stripes=stripes)
        return timed(lambda: restore_array(pixels, method, workers=1), 3, time.process_time)[0]

    plain = seconds(noisy, "none")
    show(
        "looking for stripes where there are none",
        f"{seconds(noisy, 'auto') / plain - 1:+.0%}",
        "at most +5%",
    )
    show(
        "removing stripes along the columns",
        f"{seconds(striped, 'auto') / plain - 1:+.0%}",
        "at most +50%",
    )

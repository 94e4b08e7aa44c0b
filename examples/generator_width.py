"""Algorithm A's restoration time against the width s of its generator, on a 17 x 17 polygon.

The polygon is 10 above its background, under noise of σ = 3. The time is the number of sweeps
after which the restoration is good: 98% of the pixels within 2 grey levels of the original, in at
least half of many noisy copies. The paper finds the least at s = σ, and 50 times that at s = 100.
"""

import sys

import numpy as np
from PIL import Image, ImageDraw

import tiledmap

SIDE, SIGMA, COPIES = 17, 3.0, 9


def polygon():
    canvas = Image.new("L", (SIDE, SIDE))
    ImageDraw.Draw(canvas).polygon([(3, 4), (10, 2), (14, 8), (11, 14), (4, 12)], fill=10)
    return np.array(canvas, float)


def is_restored(noisy, truth, generator, sweeps):
    """With the paper's potential and schedule: d = h = T₀ = σ, cooling to σ/10."""
    schedule = {"t_start": SIGMA, "t_end": SIGMA / 10, "cooling": 0.1 ** (1 / sweeps)}
    method = tiledmap.Anneal(sigma=SIGMA, width=SIGMA, depth=SIGMA, **schedule, **generator)
    close = np.abs(tiledmap.restore_array(noisy, method) - truth) < 2
    shares = close.reshape(COPIES, SIDE + 1, COPIES, SIDE + 1).sum(axis=(1, 3)) / SIDE**2
    return np.median(shares) >= 0.98


def main(widths=(1, 1.5, 2, 3, 4, 6, 10, 30, 100)):
    # NaN parts the copies, so that one run holds many independent restorations.
    truth = np.tile(np.pad(polygon(), (0, 1), constant_values=np.nan), (COPIES, COPIES))
    noisy = truth + np.random.default_rng(0).normal(0, SIGMA, truth.shape)
    for width in widths:
        tries = np.geomspace(8, 32768, 25).round().astype(int)
        generator = {"generator_sigma": width}
        enough = (sweeps for sweeps in tries if is_restored(noisy, truth, generator, sweeps))
        print(f"s = {width:<4g} {next(enough, f'more than {tries[-1]}')} sweeps", flush=True)


if __name__ == "__main__":
    main(*([list(map(float, sys.argv[1:]))] if sys.argv[1:] else []))

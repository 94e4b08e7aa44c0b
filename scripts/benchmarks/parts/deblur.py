"""The two solvers of `deblur`, for time and for quality."""

import numpy as np
from benchmarking import show, timed
from scipy import ndimage

import tiledmap
from tiledmap.damage.blur.psf import named

PSF = "paper:gaussian9"


def main(bench):
    random, side = np.random.default_rng(0), bench.side(512)
    patches = random.uniform(30, 225, (20, 20))
    widths = random.integers(12, 70, (2, 20))
    flat = patches.repeat(widths[0], 0).repeat(widths[1], 1)[:side, :side]
    for name, truth in (("flat patches", flat), ("the scene", bench.pixels(512)[-1] * 1.0)):
        blurred = ndimage.convolve(truth, named(PSF))
        data = blurred + random.normal(0, blurred.std() / 10 ** (25 / 20), truth.shape)
        seconds, gains = {}, {}
        for solver in ("anneal", "dual"):
            method = tiledmap.Deblur(PSF, solver=solver, order=2)
            tiledmap.restore_array(data[:16, :16], method)
            seconds[solver], result = timed(
                lambda m=method, d=data: tiledmap.restore_array(d, m, workers=1)
            )
            gains[solver] = 10 * np.log10(
                np.mean((data - truth) ** 2) / np.mean((result - truth) ** 2)
            )
        show(
            f"deblur, {name}: dual {seconds['dual']:.2f} s, anneal {seconds['anneal']:.1f} s",
            f"{seconds['anneal'] / seconds['dual']:.0f}x",
            "at least 10x",
        )
        show(
            f"deblur, {name}: dual gains {gains['dual']:.1f} dB, anneal {gains['anneal']:.1f}",
            f"{gains['dual'] - gains['anneal']:+.1f} dB",
            "at least -0.5",
        )

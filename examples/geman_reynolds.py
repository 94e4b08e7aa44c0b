"""Geman and Reynolds' experiments: a Mondrian, a locally planar image, and a long motion blur.

Printed is each restoration's gain over the data in decibels, beside that of a Wiener filter whose
strength is tuned on the truth. geman_reynolds.png shows the truth, the data and the restorations.
"""

import numpy as np
from PIL import Image
from scipy import signal
from skimage.restoration import wiener

import tiledmap

SIDE, BORDER = 128, 16  # the border is blurred into the picture, but is not part of it
BOX = np.full((3, 3), 1 / 9)
GAUSSIAN_7 = signal.convolve2d(signal.convolve2d(BOX, BOX), BOX)
BLURS = {
    "paper:gaussian7": GAUSSIAN_7,
    "paper:gaussian9": signal.convolve2d(GAUSSIAN_7, BOX),
    "paper:motion30": np.append(np.full(30, 1 / 30), 0)[None],
}


def mondrian(seed=0, count=22, steepest=0.0):
    """Overlapping rectangles, each flat or a plane of up to this slope."""
    random, side = np.random.default_rng(seed), SIDE + 2 * BORDER
    image, places = np.full((side, side), 110.0), np.indices((side, side))
    for _ in range(count):
        (top, left), (height, width) = random.integers(0, side - 20, 2), random.integers(12, 70, 2)
        middle = np.array([top + height / 2, left + width / 2])[:, None, None]
        plane = random.uniform(40, 215) + np.tensordot(
            random.uniform(-1, 1, 2) * steepest, places - middle, 1
        )
        image[top : top + height, left : left + width] = plane[
            top : top + height, left : left + width
        ]
    return image


def observe(scene, psf, decibels, seed=0):
    """The truth and the data."""
    inner = np.s_[BORDER:-BORDER, BORDER:-BORDER]
    blurred = signal.convolve2d(scene, BLURS[psf], "same")[inner]
    noise = np.random.default_rng(seed).normal(
        0, blurred.std() / 10 ** (decibels / 20), blurred.shape
    )
    return scene[inner], blurred + noise


def gain(truth, data, restored):
    return 10 * np.log10(np.mean((data - truth) ** 2) / np.mean((restored - truth) ** 2))


def best_wiener(truth, data, psf):
    padded, kernel = np.pad(data, 32, "symmetric"), np.pad(BLURS[psf], 1)
    tries = (
        wiener(padded, kernel, k, clip=False)[32:-32, 32:-32] for k in np.geomspace(1e-5, 10, 25)
    )
    return max(tries, key=lambda restored: gain(truth, data, restored))


def main():
    experiments = {
        "Mondrian, 9 x 9 blur, 25 dB": (mondrian(), "paper:gaussian9", 25),
        "planes, 7 x 7 blur, 25 dB": (mondrian(count=10, steepest=3), "paper:gaussian7", 25),
        "Mondrian, 1 x 30 motion, 60 dB": (mondrian(), "paper:motion30", 60),
    }
    runs = [(solver, order) for solver in ("anneal", "dual") for order in (1, 2)]
    print(f"{'':32}{'Wiener':>10}" + "".join(f"{f'{s} {o}':>10}" for s, o in runs))
    rows = []
    for name, (scene, psf, decibels) in experiments.items():
        truth, data = observe(scene, psf, decibels)
        results = [best_wiener(truth, data, psf)]
        results += [
            tiledmap.restore_array(data, tiledmap.Deblur(psf, solver=s, order=o)) for s, o in runs
        ]
        print(f"{name:32}" + "".join(f"{gain(truth, data, x):10.1f}" for x in results))
        rows.append([truth, data, *results])
    picture = np.clip(np.block(rows), 0, 255).astype(np.uint8)
    Image.fromarray(picture.repeat(2, 0).repeat(2, 1)).save("geman_reynolds.png")


if __name__ == "__main__":
    main()

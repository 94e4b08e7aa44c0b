"""Algorithm A on a 64 x 64 Shepp-Logan phantom under noise of σ = 5, as in its paper."""

import numpy as np
from PIL import Image

import tiledmap

# Grey level, centre, half axes and tilt. The levels are the paper's, the shapes Shepp and Logan's.
ELLIPSES = [
    (255, 0, 0, 0.69, 0.92, 0),
    (20, 0, -0.0184, 0.6624, 0.874, 0),
    (37, 0.22, 0, 0.11, 0.31, -18),
    (37, -0.22, 0, 0.16, 0.41, 18),
    (31, 0, 0.35, 0.21, 0.25, 0),
    (47, 0, 0.1, 0.046, 0.046, 0),
    (47, 0, -0.1, 0.046, 0.046, 0),
    (47, -0.08, -0.605, 0.046, 0.023, 0),
    (47, 0.06, -0.605, 0.023, 0.046, 0),
]


def phantom(side=64):
    y, x = np.mgrid[1 : -1 : side * 1j, -1 : 1 : side * 1j]
    image = np.zeros((side, side))
    for level, x0, y0, a, b, tilt in ELLIPSES:
        turned = (x - x0 + 1j * (y - y0)) * np.exp(-1j * np.radians(tilt))
        image[np.hypot(turned.real / a, turned.imag / b) <= 1] = level
    return image


def main():
    truth = phantom()
    noisy = truth + np.random.default_rng(0).normal(0, 5, truth.shape)
    methods = {
        "the paper's settings": tiledmap.Anneal(
            sigma=5, width=5, depth=5, t_start=5, t_end=0.5, cooling=0.99
        ),
        "the defaults": tiledmap.Anneal(sigma=5),
        "a uniform generator": tiledmap.Anneal(sigma=5, generator="uniform"),
    }
    images = {"the data": noisy} | {
        name: tiledmap.restore_array(noisy, m) for name, m in methods.items()
    }
    for name, image in images.items():
        print(f"{name:22} RMS error {np.sqrt(np.mean((image - truth) ** 2)):.2f}")
    sheet = np.hstack([truth, *images.values()]).repeat(4, 0).repeat(4, 1)
    Image.fromarray(np.clip(4 * sheet, 0, 255).astype(np.uint8)).save("shepp_logan.png")


if __name__ == "__main__":
    main()

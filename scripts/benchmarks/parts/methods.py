"""The papers' methods against `clean` and a 3 x 3 median, all on defaults."""

import numpy as np
from benchmarking import as_bytes, with_bit_errors, with_gaussian_noise
from scipy import ndimage

from tiledmap import Anneal, BitPlane, Clean, Deblur, Sample, restore_array
from tiledmap.damage.blur.psf import named


def main(bench):
    truth, random = as_bytes(bench.pixels(768)[-2:][0])[None], np.random.default_rng(0)
    blurred = ndimage.convolve(truth * 1.0, named("gaussian:1.4")[None]) + random.normal(
        0, 1, truth.shape
    )
    classes = ndimage.median_filter(truth // 43, (1, 3, 3))
    swapped = (
        classes + random.integers(1, 6, truth.shape, np.uint8) * (random.random(truth.shape) < 0.1)
    ) % 6
    cases = [
        ("10% bit errors", truth, with_bit_errors(truth, 0.1), BitPlane(), Clean()),
        ("1% bit errors", truth, with_bit_errors(truth, 0.01), BitPlane(), Clean()),
        (
            "Gaussian noise, 0.3 of the spread",
            truth,
            with_gaussian_noise(truth, 0.3),
            Anneal(),
            Clean(),
        ),
        ("Gaussian blur of 1.4", truth, blurred, Deblur("gaussian:1.4"), Clean(psf="gaussian:1.4")),
        ("10% wrong labels", classes, swapped, Sample(), Clean(noise="labels")),
    ]
    print(f"{'':36}{'damaged':>9}{'median':>9}{'paper':>9}{'clean':>9}")
    for name, sound, damaged, paper, clean in cases:
        results = [damaged, ndimage.median_filter(damaged, (1, 3, 3))]
        results += [restore_array(damaged, method) for method in (paper, clean)]
        if sound is classes:
            scores = [f"{np.mean(x != sound):9.1%}" for x in results]
        else:
            scores = [
                f"{20 * np.log10(255 / np.sqrt(np.mean((x * 1.0 - sound) ** 2))):9.1f}"
                for x in results
            ]
        print(f"{name:36}" + "".join(scores))

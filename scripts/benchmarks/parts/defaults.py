"""Each of the papers' methods on defaults, against its best settings as tuned on the truth."""

from itertools import product

import numpy as np
from benchmarking import as_bytes, with_bit_errors
from scipy import ndimage

from tiledmap import Anneal, BitPlane, Deblur, Sample, restore_array
from tiledmap.damage.blur.psf import named

PSF = "gaussian:1.4"


def cases(words, random):
    """The name, the truth, the damaged image, the default, and the settings to tune over."""
    truth = as_bytes(words)
    for scene, rate in product((truth, words), (0.001, 0.01, 0.1)):
        tuned = [BitPlane(alpha=x) for x in (0.7, 1.2, 1.7, 2, 2.4, 3, 3.5, 5)]
        name = f"bitplane, {rate:.1%} of {8 * scene.itemsize} bits"
        yield name, scene, with_bit_errors(scene, rate), BitPlane(), tuned
    for share in (0.1, 0.8):
        sigma = share * truth.std()
        grid = product((3, 5, 9), (0.08, 0.14, 0.22, 0.35, 0.5))
        tuned = [Anneal(sigma=sigma, width=x * sigma, depth=x * slope) for x, slope in grid]
        noisy = random.normal(truth, sigma)
        yield f"anneal, noise of {share} spreads", truth, noisy, Anneal(), tuned
    classes = ndimage.median_filter(truth // 43, 3)
    for rate in (0.03, 0.2):
        shifts = random.integers(1, 6, truth.shape, np.uint8) * (random.random(truth.shape) < rate)
        tuned = [Sample(rate=rate, beta_prior=x) for x in (1, 1.3, 1.6, 2, 2.5, 3.2)]
        yield f"sample, {rate:.0%} wrong labels", classes, (classes + shifts) % 6, Sample(), tuned
    for share, fidelities in ((0.005, (30, 100, 300)), (0.05, (2, 4, 8))):
        sigma = share * truth.std()
        tuned = [
            Deblur(PSF, sigma=sigma, order=order, delta=delta * truth.std(), fidelity=fidelity)
            for (order, delta), fidelity in product(((1, 0.5), (2, 8), (3, 8)), fidelities)
        ]
        noisy = random.normal(ndimage.convolve(truth * 1.0, named(PSF)), sigma)
        yield f"deblur, noise of {share} spreads", truth, noisy, Deblur(PSF), tuned


def gain(truth, damaged, method):
    """In dB: of the squared error, or for labels of the number that are wrong."""
    power = 1 if isinstance(method, Sample) else 2
    before, after = (
        np.mean((x != truth if power == 1 else x * 1.0 - truth) ** power) + 1e-12
        for x in (damaged, restore_array(damaged, method))
    )
    return 10 * np.log10(before / after)


def main(bench):
    print(f"{'gain in dB':36}{'default':>9}{'tuned':>9}")
    words = bench.pixels(32 if bench.quick else 192)[-2:][0]
    for name, truth, damaged, default, tuned in cases(words, np.random.default_rng(0)):
        best = max(gain(truth, damaged, method) for method in tuned[: 1 if bench.quick else None])
        print(f"{name:36}{gain(truth, damaged, default):9.1f}{best:9.1f}", flush=True)

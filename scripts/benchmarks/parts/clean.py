"""CPU time of `clean`, estimation included, against scikit-image's non-local means."""

import time

import numpy as np
from benchmarking import show, timed, with_bit_errors, with_gaussian_noise
from skimage.restoration import denoise_nl_means

import tiledmap


def cpu_time(work):
    return timed(work, 2, time.process_time)[0]


def main(bench):
    truth = bench.pixels(1900)
    gaussian, random = with_gaussian_noise(truth, 0.2), np.random.default_rng(0)
    wild = random.integers(truth.min(), truth.max(), truth.shape, truth.dtype)
    cases = {
        "Gaussian noise": (gaussian, 2),
        "bit errors": (with_bit_errors(truth, 0.01), 0.7),
        "impulses": (np.where(random.random(truth.shape) < 0.05, wild, truth), 0.7),
    }
    scaled = np.moveaxis(gaussian / (0.2 * truth.std(axis=(1, 2), keepdims=True)), 0, -1)
    scaled = np.ascontiguousarray(scaled, np.float32)
    peer = cpu_time(lambda: denoise_nl_means(scaled, 5, 6, h=0.8, sigma=1.0, channel_axis=-1))
    for name, (noisy, target) in cases.items():
        own = cpu_time(lambda noisy=noisy: tiledmap.restore_array(noisy, workers=1))
        words = f"clean, {name}: {own:.1f} s against {peer:.1f} s"
        show(words, f"{peer / own:.2f}x", f"at least {target}x as fast")

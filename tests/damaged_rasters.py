"""A small raster with each kind of damage, between them needing every step that `clean` has."""

import numpy as np
from scipy import ndimage, special
from support import blobs, flipped, grainy, terrain

SIDE = 112
SCENE = terrain(SIDE, 2) + 500
ROWS, COLUMNS = np.indices(SCENE.shape[1:])


def _random():
    return np.random.default_rng(0)


def _speckled():
    return (SCENE * _random().gamma(3, 1 / 3, SCENE.shape)).astype(np.float32)


def _impulses():
    hit, wild = _random().random((2, *SCENE[0].shape))
    return np.where(hit < 0.05, wild * 6000, SCENE[0]).astype(np.float32)


def _classes():
    classes = np.digitize(blobs(SCENE.shape[1:], size=6), [-0.5, 0.5]).astype(np.uint8)
    return 10 * ((classes + (_random().random(classes.shape) < 0.08)) % 3) + 10


def _probabilities():
    is_true = blobs((3, SIDE, SIDE), size=8).argmax(axis=0) == np.arange(3)[:, None, None]
    return special.softmax(4 * is_true + 2 * blobs(is_true.shape, 1, 1), axis=0).astype(np.float32)


def _spectra():
    spectra = 0.5 + 3 * ndimage.gaussian_filter1d(_random().normal(size=(48, 3)), 6, axis=0) ** 2
    cube = grainy(np.einsum("bk,kyx->byx", spectra, terrain(72, 3)), 150)
    cube[::5] += 500 * _random().normal(size=(10, 1, 72))
    return cube.astype(np.float32)


def stripes(line, seed=0):
    return 150 * np.random.default_rng(seed).normal(size=(2, line.max() + 1))[:, line]


def _dead_lines():
    pixels = grainy(SCENE, 1).astype(np.uint16)
    pixels[:, :, 40], pixels[1, 90] = 0, 1234
    return pixels


def _broken_stripes():
    columns = np.arange(200)
    offsets, starts, chosen = _random().normal(size=(3, 200))
    hit = (chosen > 0.8) & ((columns[:, None] + 90 * starts) % 200 < 110)
    return (terrain(200, 1) + 500 * offsets * hit).astype(np.float32)


def _holes():
    pixels = grainy(SCENE, 80).astype(np.float32)
    pixels[:, 30:33, 10:90] = pixels[:, 60:80, 40:60] = np.nan
    return pixels


def _enlarged():
    return grainy(SCENE[0], 200).repeat(2, 0).repeat(2, 1).astype(np.float32)


# name: what makes the pixels, the options of `clean`, and a step that they must lead to
DAMAGED = {
    "gaussian": (lambda: grainy(SCENE, 100).astype(np.uint16), {}, "Additive"),
    "guided": (lambda: grainy(SCENE, 100), {"noise": "gaussian,none"}, "Guide"),
    "poisson": (lambda: 20.0 * _random().poisson(SCENE[0] / 20), {"noise": "poisson"}, "Anscombe"),
    "speckle": (_speckled, {"noise": "speckle"}, "Despeckle"),
    "display": (
        lambda: (45 * np.log(_speckled()[0]) - 200).clip(0, 255).astype(np.uint8),
        {"noise": "speckle", "sar_scale": "display"},
        "Stretch",
    ),
    "bitflip": (lambda: flipped((SCENE[0] / 24).astype(np.uint8), 0.02), {}, "BitChannel"),
    "impulse": (_impulses, {"noise": "impulse"}, "ImpulseChannel"),
    "labels": (_classes, {}, "Relabel"),
    "probabilities": (_probabilities, {}, "Posterior"),
    "blur": (
        lambda: grainy(ndimage.gaussian_filter(SCENE[0], 1.2), 5),
        {"psf": "gaussian:1.2"},
        "Deconvolve",
    ),
    "spectra": (_spectra, {}, "RestoreSpectra"),
    "stripes": (lambda: grainy(SCENE + stripes(COLUMNS), 60), {}, "Destripe"),
    "dead lines": (_dead_lines, {}, "FillDeadLines"),
    "broken stripes": (_broken_stripes, {"stripes": "columns"}, "RemoveRuns"),
    "enlarged": (_enlarged, {}, "OnCoarseGrid"),
    "holes": (_holes, {"fill": True}, "Fill"),
    "holes in probabilities": (
        lambda: np.where(ROWS == 50, np.nan, _probabilities()),
        {"fill": True},
        "FillProbabilities",
    ),
    "holes in labels": (
        lambda: np.where(ROWS == 50, np.nan, _classes()),
        {"fill": True},
        "FillLabels",
    ),
}

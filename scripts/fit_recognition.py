"""Fit the weights by which `clean` recognises damage, and write them into the package.

    python scripts/fit_recognition.py [FOLDER...]

The cases are seeded damage on made-up scenes, and on crops of the sound rasters in the folders.
docs/recognition.md lists those that the shipped weights were fitted with. Run it again after any
change to tiledmap/damage/recognition/statistics.py. It takes a quarter of an hour on one core.
"""

import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import special

sys.path.insert(0, str(Path(__file__).with_name("benchmarks")))

from damaged_scenes import data_mask, draw, draw_hard
from sound_scenes import Library

from tiledmap.damage.recognition.odds import HYPOTHESES, LEAST_RATE, LEVELS, WEIGHTS
from tiledmap.damage.recognition.statistics import BandSample, floors, statistics_of

CASES, HARD_CASES = 20_000, 2_500
MODELS, HIDDEN, EPOCHS, BATCH = 4, (96, 48), 40, 128
# Jitter and dropped inputs keep the decision from resting on any one statistic, which real scenes
# may show otherwise than simulated ones do.
JITTER, DROPPED, DECAY = 0.15, 0.1, 0.05
FAINT = -3.0  # the log of the share of flat ground's variance that counts as no noise


def as_cells(pixels):
    rows, columns = (min(64, side) for side in pixels.shape[1:])
    pixels = np.pad(pixels, [(0, 0), (0, -pixels.shape[1] % rows), (0, -pixels.shape[2] % columns)])
    cells = pixels.reshape(len(pixels), -1, rows, pixels.shape[2] // columns, columns)
    return cells.transpose(0, 1, 3, 2, 4).reshape(len(pixels), -1, rows, columns)


def levels(case, band, statistics):
    """What `odds.Opinion` is to say of a band; NaN where that does not apply."""
    kind, found = case.kinds[band], dict.fromkeys(LEVELS, np.nan)
    truth, damaged = case.truth[band].astype(float), case.damaged[band].astype(float)
    if kind == "labels":
        found["labels"] = np.log(np.mean(truth != damaged) + LEAST_RATE)
    elif kind == "none":
        found["values"] = FAINT
    elif kind in ("gaussian", "poisson", "db", "intensity", "amplitude"):
        in_logs = kind in ("intensity", "amplitude")
        sample = BandSample(as_cells(case.damaged[[band]])[0], as_cells(truth[None] == truth)[0])
        floor = 1e-3 * np.abs(np.median(truth)) + 1e-30
        noise = (
            np.log(damaged.clip(floor) / truth.clip(floor))
            if in_logs
            else (damaged - truth) / sample.spread
        )
        name = "logs" if in_logs else "values"
        found[name] = max(np.log(noise.var() + 1e-30) - floors(statistics)[name], FAINT)
        found["correlation"] = 4 * np.mean(
            [np.corrcoef(x[1:].ravel(), x[:-1].ravel())[0, 1] for x in (noise, noise.T)]
        )
    return list(found.values())


def examples(seeds, library):
    for seed in seeds:
        # The last quarter reaches down to tiny rasters, and up to noise that drowns the scene.
        extremes = {"sides": (20, 300), "strongest": 5} if 4 * seed >= 3 * CASES else {}
        case = draw(seed, library, **extremes) if seed < CASES else draw_hard(seed, library)
        valid = data_mask(seed, case.damaged.shape)
        bands = zip(as_cells(np.where(valid, case.damaged, 0)), as_cells(valid), strict=True)
        found = statistics_of([BandSample(*band, case.unit) for band in bands])
        for band, (statistics, kind) in enumerate(zip(found, case.kinds, strict=True)):
            if statistics is not None and kind:
                yield statistics, HYPOTHESES.index(kind), levels(case, band, statistics)


def gradients(layers, inputs, answers):
    """Of the cross-entropy for kinds, or of Huber's loss for levels, by back-propagation.

    `layers` are slopes and offsets in turn.
    """
    units = [inputs]
    for slopes, offsets in zip(layers[::2], layers[1::2], strict=True):
        scores = units[-1] @ slopes + offsets
        units.append(np.maximum(scores, 0))
    if answers.ndim == 1:
        error = special.softmax(scores, axis=1)
        error[np.arange(len(error)), answers] -= 1
    else:
        error = np.nan_to_num(scores - answers).clip(-0.5, 0.5)
    found = []
    for below, slopes in zip(units[-2::-1], layers[-2::-2], strict=True):
        found[:0] = below.T @ error, error.sum(axis=0)
        error = error @ slopes.T * (below > 0)
    return found


def fit(inputs, answers, seed):
    """By Adam, with a pace that falls to nothing."""
    random, layers = np.random.default_rng(seed), []
    outputs = len(HYPOTHESES if answers.ndim == 1 else LEVELS)
    for below, above in pairwise([inputs.shape[1], *HIDDEN, outputs]):
        layers += random.standard_normal((below, above), "f4") / below**0.5, np.zeros(above, "f4")
    means, squares = ([0 * layer for layer in layers] for _ in range(2))
    steps = EPOCHS * len(inputs) // BATCH
    for step in range(1, steps):
        batch = random.integers(len(inputs), size=BATCH)
        seen = inputs[batch] + JITTER * random.standard_normal(inputs[batch].shape, "f4")
        seen *= (random.random(seen.shape, "f4") > DROPPED) / np.float32(1 - DROPPED)
        pace = 0.004 * min(step / 100, 1) * (1 - step / steps)
        found = gradients(layers, seen, answers[batch])
        for layer, mean, square, gradient in zip(layers, means, squares, found, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            layer -= pace * (mean / (np.sqrt(square) + 1e-5) + DECAY * layer)
    return layers


def write_weights(inputs, kinds, levels):
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0) + 1e-3
    stacked = {}
    for head, answers, count in (("kinds", kinds, MODELS), ("levels", levels, MODELS // 2)):
        models = [fit((inputs - centre) / spread, answers, seed) for seed in range(count)]
        names = [f"{head}_{name}{layer}" for layer in range(3) for name in ("slopes", "offsets")]
        stacked |= {name: np.array(x, "f2") for name, *x in zip(names, *models, strict=True)}
    np.savez_compressed(WEIGHTS, format_version=1, centre=centre, spread=spread, **stacked)


if __name__ == "__main__":
    inputs, kinds, truths = zip(
        *examples(range(CASES + HARD_CASES), Library(sys.argv[1:])), strict=True
    )
    write_weights(np.array(inputs, np.float32), np.array(kinds), np.array(truths, np.float32))
    print(f"Fitted {len(inputs)} bands; wrote {WEIGHTS}")

"""Fit the networks by which `clean` recognises damage, and write them into the package.

    python scripts/fit_recognition.py FOLDER

The cases are seeded damage on made-up scenes, and on crops of the rasters that
recognition_data.toml lists, which are downloaded to the folder. Run it again after any change to a
statistic in tiledmap/damage/recognition; a test says when. It needs scikit-learn.
"""

import sys
from multiprocessing import Pool
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).with_name("benchmarks")))

from damaged_scenes import data_mask, draw, draw_hard, draw_thematic
from public_data import fetch
from sound_scenes import Library

from tiledmap.damage.recognition.odds import (
    FORMAT_VERSION,
    HYPOTHESES,
    LEAST_RATE,
    LEVELS,
    WEIGHTS,
)
from tiledmap.damage.recognition.statistics import BandSample, floors, statistics_of

MANIFEST = Path(__file__).with_name("recognition_data.toml")
CASES, HARD_CASES, THEMATIC_CASES = 20_000, 2_500, 1_500
MODELS, HIDDEN, EPOCHS = {"kinds": 4, "levels": 2}, (96, 48), 60
# Jitter and dropped inputs keep the decision from resting on any one statistic, which real scenes
# may show otherwise than simulated ones do.
JITTER, DROPPED = 0.15, 0.1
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


def probe():
    """Every statistic, on a band of which a test can work them out again."""
    row, column = np.indices((128, 128))
    random = np.random.RandomState(0)  # its numbers never change
    scene = 90 + 40 * np.sin(row / 9) * np.cos(column / 14) + 30 * (column > 70)
    pixels = (scene + random.normal(0, 3, (2, 128, 128))).astype(np.uint8)
    pixels ^= (random.random_sample(pixels.shape) < 0.01).astype(np.uint8) << 7
    return statistics_of([BandSample(x, x == x) for x in as_cells(pixels)])[0]


def case_of(seed, library):
    if seed >= CASES:
        return draw_hard(seed, library) if seed < CASES + HARD_CASES else draw_thematic(seed)
    # The last quarter reaches down to tiny rasters, and up to noise that drowns the scene.
    extremes = {"sides": (20, 300), "strongest": 5} if 4 * seed >= 3 * CASES else {}
    return draw(seed, library, **extremes)


def examples(seeds, paths):
    """For each band: its statistics, its kind and its levels."""
    library, names, found = Library(paths), list(probe()), []
    for seed in seeds:
        case = case_of(seed, library)
        valid = data_mask(seed, case.damaged.shape)
        bands = zip(as_cells(np.where(valid, case.damaged, 0)), as_cells(valid), strict=True)
        measured = statistics_of([BandSample(*band, case.unit) for band in bands])
        for band, (statistics, kind) in enumerate(zip(measured, case.kinds, strict=True)):
            if statistics is not None and kind:
                inputs = np.float32([statistics.get(name, 0) for name in names])
                found.append((inputs, HYPOTHESES.index(kind), levels(case, band, statistics)))
    return found


def fit(inputs, answers, seed):
    """Each layer's slopes and offsets, as their mean over the last third of the epochs."""
    from sklearn.neural_network import MLPClassifier, MLPRegressor
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    random, is_kind, late = np.random.default_rng(seed), answers.ndim == 1, []
    network = (MLPClassifier if is_kind else MLPRegressor)(
        hidden_layer_sizes=HIDDEN,
        alpha=0.01,
        batch_size=128,
        learning_rate_init=0.001,
        random_state=seed,
    )
    for epoch in range(EPOCHS):
        for rows in np.array_split(random.permutation(len(inputs)), 20):
            seen = inputs[rows] + JITTER * random.standard_normal(inputs[rows].shape, "f4")
            seen *= (random.random(seen.shape, "f4") > DROPPED) / np.float32(1 - DROPPED)
            if is_kind:
                network.partial_fit(seen, answers[rows], classes=range(len(HYPOTHESES)))
                continue
            # This gives Huber's loss, and none for a level that does not apply.
            said = network.predict(seen) if epoch else np.zeros_like(answers[rows])
            network.partial_fit(seen, said + np.nan_to_num(answers[rows] - said).clip(-0.5, 0.5))
        if 3 * epoch >= 2 * EPOCHS:
            layers = zip(network.coefs_, network.intercepts_, strict=True)
            late.append([x.copy() for layer in layers for x in layer])
    return [np.mean(x, axis=0) for x in zip(*late, strict=True)]


def write_weights(pool, inputs, kinds, levels):
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0) + 1e-3
    stored = {"centre": centre, "spread": spread}
    stored |= {"statistics": list(probe()), "probe": list(probe().values())}
    for head, answers in (("kinds", kinds), ("levels", levels)):
        fits = [((inputs - centre) / spread, answers, seed) for seed in range(MODELS[head])]
        names = [f"{head}_{name}{layer}" for layer in range(3) for name in ("slopes", "offsets")]
        models = pool.starmap(fit, fits)
        stored |= {name: np.array(x, "f2") for name, *x in zip(names, *models, strict=True)}
    np.savez_compressed(WEIGHTS, format_version=FORMAT_VERSION, **stored)


def draw_examples(pool, folder):
    paths, seeds = fetch(MANIFEST, folder), range(CASES + HARD_CASES + THEMATIC_CASES)
    parts = pool.starmap(examples, [(seeds[at::16], paths) for at in range(16)], 1)
    inputs, kinds, truths = zip(*(x for part in parts for x in part), strict=True)
    return np.array(inputs), np.array(kinds), np.float32(truths)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with Pool() as workers:
        write_weights(workers, *draw_examples(workers, sys.argv[1]))
    print(f"Wrote {WEIGHTS}")

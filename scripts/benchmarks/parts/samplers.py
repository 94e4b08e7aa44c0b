"""The single-site kernels against plain scalar loops, and what tiling adds to them."""

import numba
import numpy as np
from benchmarking import show, timed, timed_with_kernels

import tiledmap
from tiledmap.cli.landscape import landscape
from tiledmap.kernels import sites

SWEEPS = 40


@numba.njit
def plain_energy(state, data, y, x, level, beta_data, beta_prior):
    unequal = (state[y - 1, x] != level) + (state[y + 1, x] != level)
    unequal += (state[y, x - 1] != level) + (state[y, x + 1] != level)
    return beta_data * (data[y, x] != level) + beta_prior * unequal


@numba.njit
def plain_labels(data, levels, sampler, sweeps):
    state, weights = data.copy(), np.empty(levels)
    for _ in range(sweeps):
        for y in range(1, len(data) - 1):
            for x in range(1, data.shape[1] - 1):
                if sampler == sites.GIBBS:
                    running = 0.0
                    for level in range(levels):
                        running += np.exp(-plain_energy(state, data, y, x, level, 3.0, 1.2))
                        weights[level] = running
                    mark, level = np.random.random() * running, 0
                    while weights[level] < mark:
                        level += 1
                    state[y, x] = level
                    continue
                level = int(np.random.random() * levels)
                rise = plain_energy(state, data, y, x, level, 3.0, 1.2)
                rise -= plain_energy(state, data, y, x, state[y, x], 3.0, 1.2)
                if rise < 0 or (sampler == sites.METROPOLIS and np.random.random() < np.exp(-rise)):
                    state[y, x] = level
    return state


@numba.njit
def plain_anneal(data, sigma, sweeps):
    state, width, temperature = data.copy(), 3 * sigma, 1.0
    for _ in range(sweeps):
        for y in range(1, len(data) - 1):
            for x in range(1, data.shape[1] - 1):
                old, new, gain = state[y, x], np.random.normal(data[y, x], sigma), 0.0
                for down in range(-1, 2):
                    for across in range(-1, 2):
                        if down or across:
                            other = state[y + down, x + across]
                            gain += max(1 - abs(new - other) / width, 0) - max(
                                1 - abs(old - other) / width, 0
                            )
                misfit = ((new - data[y, x]) ** 2 - (old - data[y, x]) ** 2) / (2 * sigma**2)
                if np.random.random() < np.exp(misfit - (misfit - 0.6 * gain) / temperature):
                    state[y, x] = new
        temperature *= 0.95
    return state


def run(pixels, method, **options):
    """The whole time, and that in the kernels."""
    tiledmap.restore_array(pixels[:64, :64], method)
    return timed_with_kernels(lambda: tiledmap.restore_array(pixels, method, workers=1, **options))


def main(bench):
    random, side = np.random.default_rng(0), bench.side(1024)
    scene = np.tile(landscape(side)[3], (4, 4))
    labels = np.digitize(scene, np.quantile(scene, (0.2, 0.4, 0.6, 0.8))).astype(np.uint8)
    labels = np.where(
        random.random(scene.shape) < 0.06, random.integers(0, 5, scene.shape, np.uint8), labels
    )
    noisy = (scene + random.normal(0, 200, scene.shape)).astype(np.float32)
    strengths = {"beta_likelihood": 3, "beta_prior": 1.2}
    small = np.s_[:side, :side]
    for index, name in enumerate(("greedy", "metropolis", "gibbs")):
        method = tiledmap.Sample(sampler=name, sweeps=SWEEPS, **strengths)
        own = run(labels[small], method)[1]
        peer, _ = timed(lambda index=index: plain_labels(labels[small].copy(), 5, index, SWEEPS), 2)
        report_update(f"sample, {name}, 5 levels", side, own, peer)
    method = tiledmap.Anneal(sigma=200, t_end=0.95**SWEEPS)
    own = min(run(noisy[small], method)[1] for _ in range(2))
    report_update(
        "anneal", side, own, timed(lambda: plain_anneal(noisy[small].copy(), 200.0, SWEEPS), 2)[0]
    )
    for pixels, method in (
        (labels, tiledmap.Sample(**strengths)),
        (noisy, tiledmap.Anneal(sigma=200, depth=0.6)),
    ):
        run(pixels[:9, :9], method)
        turns = [(run(pixels, method, tile=4096)[1], run(pixels, method)[0]) for _ in range(3)]
        untiled, tiled = np.min(turns, axis=0)
        name = f"{method.command}, halos and I/O: {tiled:.1f} s against {untiled:.1f} s"
        show(name, f"{tiled / untiled - 1:+.0%}", "at most +30%")


def report_update(name, side, own, peer):
    each = 1e9 / (SWEEPS * side**2)
    show(
        f"{name}: {own * each:.2f} ns an update against {peer * each:.1f}",
        f"{peer / own:.1f}x",
        "at least 3x",
    )

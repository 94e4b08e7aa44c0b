"""Made-up land cover, and what a classifier whose errors come in clumps makes of it."""

import numpy as np
from scipy import ndimage, spatial, special

NAMES = ("crop 1", "crop 2", "crop 3", "crop 4", "roads", "river", "ponds")


def land_cover(side, field=24, seed=0):
    """Fields about `field` pixels wide, with straight roads, a winding river and a few ponds."""
    random, (y, x) = np.random.default_rng(seed), np.mgrid[:side, :side]
    centres = random.uniform(0, side, (side**2 // field**2, 2))
    owner = spatial.KDTree(centres).query(np.stack([y, x], axis=-1))[1]
    truth = random.choice(4, len(centres), p=(0.4, 0.3, 0.2, 0.1))[owner]
    for row, column in random.uniform(0, side, (side**2 // 2500, 2)):
        truth[np.hypot(y - row, x - column) < random.uniform(2, 4)] = 6
    for slope, start in random.uniform((-0.6, 0.2), (0.6, 0.8), (side // 64, 2)):
        truth[y == np.rint(start * side + slope * (x - side / 2))] = 4
    truth[abs(x - side / 2 - 14 * np.sin(y / 15)) < 1.1] = 5
    return truth


def classified(truth, skill=2.0, clump=1.0, boldness=1.0, seed=0):
    """Probabilities from scores with smooth noise. They are honest if `boldness` is 1."""
    random, count = np.random.default_rng(seed), truth.max() + 1
    noise = ndimage.gaussian_filter(random.normal(size=(count, *truth.shape)), (0, clump, clump))
    noise = 0.85 * noise / noise.std() + 0.527 * random.normal(size=noise.shape)
    is_true = truth == np.arange(count)[:, None, None]
    shares = is_true.mean(axis=(1, 2), keepdims=True) + 1e-9
    # Rare classes, such as water and asphalt, stand out more than one crop does from another.
    skills = np.where(shares < 0.04, 1.8 * skill, skill)
    scores = skills * (skills * is_true + noise) - skills**2 / 2 + np.log(shares)
    return special.softmax(boldness * scores, axis=0)

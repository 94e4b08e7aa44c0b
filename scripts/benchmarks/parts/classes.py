"""A classifier's output: accuracy for each class against a majority filter, and calibration."""

import numpy as np
from benchmarking import show
from classified_scenes import NAMES, classified, land_cover
from scipy import ndimage

from tiledmap import Clean, restore_array

CLASSIFIERS = {"honest": (2.0, 1.0, 1.0), "weak and overconfident": (1.5, 1.5, 3.0)}


def majority(labels, truth):
    """With the radius that does best on the truth."""
    votes = (labels == np.arange(len(NAMES))[:, None, None]).astype(np.float32)
    discs = (np.hypot(*np.ogrid[-r : r + 1, -r : r + 1]) <= r + 0.5 for r in range(1, 6))
    maps = (ndimage.correlate(votes, disc[None]).argmax(axis=0) for disc in discs)
    return max(maps, key=lambda x: np.mean(x == truth))


def main(bench):
    truth = land_cover(bench.side(256), seed=1)
    for title, settings in CLASSIFIERS.items():
        chances = classified(truth, *settings, seed=1).astype(np.float32)
        labels = chances.argmax(axis=0).astype(np.uint8)
        rate, posterior = float(np.mean(labels != truth)), restore_array(chances)
        maps = {
            "input": labels,
            "tuned majority": majority(labels, truth),
            "labels": restore_array(labels, Clean(noise="labels")),
            "labels, --rate": restore_array(labels, Clean(noise="labels", rate=rate)),
            "probabilities": posterior.argmax(axis=0),
            "probabilities, --rate": restore_array(chances, Clean(rate=rate)).argmax(axis=0),
        }
        print(f"{title} classifier; % right of all, and of {', '.join(NAMES)}")
        for name, found in maps.items():
            own = (100 * np.mean(found[truth == x] == x) for x in np.unique(truth))
            show(name, f"{np.mean(found == truth):.1%}", " ".join(f"{x:3.0f}" for x in own))
        show("share right that the posterior expects", f"{posterior.max(axis=0).mean():.1%}")

"""Class maps: the chance of each class at a pixel, given the 24 labels around it.

A class's score is a bias, a learned potential for each neighbour's label and distance, and one for
the pattern of its own pixels among the nearest eight, which is what tells a thin line from noise.
"""

from __future__ import annotations

import numpy as np

from .jit import borrowing, kernel

REACH = 2
_AROUND = [(y, x) for y in range(-REACH, REACH + 1) for x in range(-REACH, REACH + 1) if y or x]
NEIGHBOURS = np.array(sorted(_AROUND, key=lambda step: step[0] ** 2 + step[1] ** 2))
RINGS = np.unique((NEIGHBOURS**2).sum(axis=1), return_inverse=True)[1]


def _pattern_classes() -> np.ndarray:
    """Number the patterns of the nearest eight; rotations and mirror images share a number."""
    near = [tuple(step) for step in NEIGHBOURS[:8]]
    moves = [
        [near.index((a * x, b * y) if swap else (a * y, b * x)) for y, x in near]
        for swap in (False, True)
        for a in (1, -1)
        for b in (1, -1)
    ]
    bits = np.arange(256)[:, None] >> np.arange(8) & 1
    return np.unique(
        np.min([bits @ (1 << np.array(move)) for move in moves], axis=0), return_inverse=True
    )[1]


PATTERNS = _pattern_classes()


@borrowing
def _predict(
    context: np.ndarray,
    pairs: np.ndarray,
    shapes: np.ndarray,
    masks: np.ndarray,
    chances: np.ndarray,
) -> None:
    """`pairs` is (ring, label, class) with the biases as a last ring; the last label is no data."""
    count = len(chances)
    for label in range(count + 1):
        masks[label] = 0
    for near in range(8):
        masks[context[near]] |= 1 << near
    for own in range(count):
        chances[own] = pairs[-1, 0, own] + shapes[PATTERNS[masks[own]]]
    for neighbour in range(len(RINGS)):
        row = pairs[RINGS[neighbour], context[neighbour]]
        for own in range(count):
            chances[own] += row[own]
    peak, total = -np.inf, 0.0
    for own in range(count):
        peak = max(peak, chances[own])
    for own in range(count):
        chances[own] = np.exp(chances[own] - peak)
        total += chances[own]
    for own in range(count):
        chances[own] /= total


@kernel
def misfit(
    contexts: np.ndarray,
    labels: np.ndarray,
    pairs: np.ndarray,
    shapes: np.ndarray,
    noise: np.ndarray,
    pair_slopes: np.ndarray,
    shape_slopes: np.ndarray,
) -> float:
    """Minus the log likelihood of the noisy labels, with its gradient added to the slopes.

    `noise` is each class's chance of being written over whatever was there.
    """
    count, sound, total = len(noise), 1 - noise.sum(), 0.0
    masks, chances = np.empty(count + 1, np.int64), np.empty(count)
    for index in range(len(labels)):
        context, label = contexts[index], labels[index]
        _predict(context, pairs, shapes, masks, chances)
        true = chances[label]
        likelihood = sound * true + noise[label]
        total -= np.log(likelihood)
        chances[label] -= 1
        chances *= sound * true / likelihood
        for own in range(count):
            pair_slopes[-1, 0, own] += chances[own]
            shape_slopes[PATTERNS[masks[own]]] += chances[own]
        for neighbour in range(len(RINGS)):
            row = pair_slopes[RINGS[neighbour], context[neighbour]]
            for own in range(count):
                row[own] += chances[own]
    return total


@kernel
def relabel(
    labels: np.ndarray,
    pairs: np.ndarray,
    shapes: np.ndarray,
    noise: np.ndarray,
    result: np.ndarray,
    doubts: np.ndarray,
) -> None:
    """The likeliest true class of each pixel. `labels` has a border of REACH.

    Unless `doubts` is empty, it gets the chance that each result is wrong.
    """
    count, sound = len(noise), 1 - noise.sum()
    masks, chances = np.empty(count + 1, np.int64), np.empty(count)
    context = np.empty(len(RINGS), labels.dtype)
    for y in range(result.shape[0]):
        for x in range(result.shape[1]):
            label = result[y, x] = labels[y + REACH, x + REACH]
            alike = 0
            for index in range(len(RINGS)):
                context[index] = labels[
                    y + REACH + NEIGHBOURS[index, 0], x + REACH + NEIGHBOURS[index, 1]
                ]
                alike += context[index] == label
            is_open = alike < len(RINGS) - 4
            if label < count and (is_open or doubts.size):
                _predict(context, pairs, shapes, masks, chances)
                rival = chances.argmax()
                weight = chances[label] * (sound + noise[label])
                if is_open and chances[rival] * noise[label] > weight:
                    result[y, x], weight = rival, chances[rival] * noise[label]
                if doubts.size:
                    doubts[y, x] = max(1 - weight / (sound * chances[label] + noise[label]), 0)

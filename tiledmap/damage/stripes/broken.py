"""Stripes that start and stop, and single bad lines among sound ones.

Along a line such an offset is mostly zero and seldom changes. Given the lines beside it and the
other bands, its likeliest course is found exactly. Even and odd lines take turns, and after each
turn the levels of all the runs are fitted together. Arrays are (band, along, line), in spreads.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from ...kernels.runs import likeliest_runs
from ...priors.images import in_every_band
from .evidence import Ground

_LEVELS = np.sinh(np.linspace(-2.5, 2.5, 32), dtype=np.float32) / np.float32(np.sinh(2.5))
_JUMP = 20.0  # the cost of a run's start or end; the ground's own short lines cannot pay it
# What each sample in a run costs, turn by turn. So the plainest runs are settled first.
_RENTS = (2.4, 1.2, 0.6, 0.3, 0.3, 0.3)
_USUAL_RUN = 16
_INDEPENDENT = 7  # of the ground's steps along such a run
_MISSED = 0.1  # about the share of the samples that lie in a run too faint to find
_SHARPNESS = 2.0  # the weight of the step at a run's end, against that of a step to a neighbour
_LEAST_LINES = 4


def find_runs(values: np.ndarray, valid: np.ndarray, bands: list[int], top: float) -> np.ndarray:
    """The offset of each sample, in those `bands`. No run is expected to be stronger than `top`."""
    whole = in_every_band(valid)
    ground, usable = Ground.of(values, whole), whole[:, 1:] & whole[:, :-1]
    runs = np.zeros_like(values)
    for rent in _RENTS:
        for band in bands:
            # The step in this band that the steps in the others do not explain.
            steps = np.tensordot(ground.inverse[band], np.diff(values - runs), 1)
            steps = steps / ground.inverse[band, band] + np.diff(runs[band])
            variance = ground.roughness / ground.inverse[band, band]
            for parity in (0, 1):
                _take_turn(runs[band], parity, steps, usable / np.sqrt(variance), top, rent)
            runs[band] = _refitted(runs[band], steps, variance, usable)
    return runs


def variance_left(
    values: np.ndarray, valid: np.ndarray, runs: np.ndarray, bands: list[int]
) -> np.ndarray:
    """In `values`, from which the `runs` have been taken out.

    A run's level is known to within the ground's steps over the root of its length. A run that is
    fainter than about that is missed, and so a sample in no run is unsure too, but less so.
    """
    whole, variance = in_every_band(valid), np.zeros_like(values)
    ground = Ground.of(values, whole)
    roughness = np.pad(ground.roughness, ((0, 0), (0, 1)), "edge")
    along = ndimage.uniform_filter1d(roughness, _USUAL_RUN, axis=0).clip(0) / _INDEPENDENT
    for band in bands:
        variance[band] = along / ground.inverse[band, band] * np.where(runs[band], 1, _MISSED)
    return variance


def _take_turn(
    runs: np.ndarray, parity: int, steps: np.ndarray, weights: np.ndarray, top: float, rent: float
) -> None:
    left_over, weights = (np.pad(x, ((0, 0), (1, 1))) for x in (steps - np.diff(runs), weights))
    before, after = np.s_[:, parity:-1:2], np.s_[:, parity + 1 :: 2]
    left, right = runs[:, parity::2] + left_over[before], runs[:, parity::2] - left_over[after]
    change = np.diff(left + right, axis=0, prepend=(left + right)[:1]) / 2
    sharp = _SHARPNESS / 2 * (weights[before] + weights[after])
    evidence = np.array(
        [x.T for x in (left, right, change, weights[before], weights[after], sharp)]
    )
    found = np.empty(evidence.shape[1:], np.float32)
    levels = np.float32(top) * _LEVELS
    likeliest_runs(np.ascontiguousarray(evidence, np.float32), levels, _JUMP, rent, found)
    runs[:, parity::2] = found.T


def _refitted(
    runs: np.ndarray, steps: np.ndarray, variance: np.ndarray, usable: np.ndarray
) -> np.ndarray:
    in_run = runs.T != 0
    starts = in_run & (np.diff(runs.T, axis=1, prepend=0) != 0)
    numbers = (np.cumsum(starts).reshape(in_run.shape) * in_run).T  # 0 where a line is clear
    count = numbers.max() + 1
    if count == 1:
        return runs
    near = usable & ((numbers[:, 1:] > 0) | (numbers[:, :-1] > 0))
    right, left, steps, variance = (
        numbers[:, 1:][near],
        numbers[:, :-1][near],
        steps[near],
        variance[near],
    )
    levels = np.zeros(count)
    levels[numbers] = runs
    pairs = np.r_[right, left, right, left], np.r_[right, left, left, right]
    for _ in range(2):
        weights = 1 / (2 * variance + (steps - levels[right] + levels[left]) ** 2)
        normal = sparse.csc_array(
            (np.r_[weights, weights, -weights, -weights], pairs), shape=(count, count)
        )
        sums = np.bincount(right, weights * steps, count) - np.bincount(
            left, weights * steps, count
        )
        levels[1:] = spsolve(normal[1:, 1:] + 4 * sparse.eye_array(count - 1), sums[1:])
    return levels[numbers].astype(np.float32)


def are_stripes(runs: np.ndarray, crosswise: np.ndarray) -> np.ndarray:
    """For each band, whether these runs are the sensor's and not the ground's.

    Streets run both ways, so about as many turn up `crosswise`. And the optics spread a road over
    more than one line and show it in every band, where a detector's fault is its own.
    """
    found = []
    for band, own in enumerate(runs):
        power = float((own * own).sum()) or np.inf
        beside = 2 * float((own[:, 1:] * own[:, :-1]).sum()) / power
        others = np.delete(runs, band, axis=0)
        shared = (own * others).sum(axis=(1, 2)) / np.sqrt(
            power * ((others**2).sum(axis=(1, 2)) + 1e-20)
        )
        is_rare_crosswise = 5 * float((crosswise[band] ** 2).sum()) < power < np.inf
        is_repeated = own.any(axis=0).sum() >= _LEAST_LINES  # one or two are a road
        found.append(
            is_repeated and is_rare_crosswise and beside < 0.5 and shared.sum() <= 0.4 * len(others)
        )
    return np.array(found)

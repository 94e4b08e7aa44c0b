"""Bit errors in 16-bit data whose scene uses a small part of the range."""

import numpy as np
import pytest
from support import flipped, terrain

from tiledmap import Clean, restore_array

NARROW = np.rint(7000 + terrain(128, 2) / 10).astype(np.uint16)


@pytest.mark.parametrize("bands", [1, 2])
def test_no_high_bit_survives_though_most_samples_have_a_wrong_one(bands):
    truth = NARROW[:bands]
    noisy = flipped(truth, 0.1)
    assert np.mean((noisy ^ truth) >= 512) > 0.5
    result = restore_array(noisy)
    assert np.abs(result - truth.astype(float)).max() < np.ptp(truth)
    assert np.std(result - truth.astype(float)) < truth.std() / 2
    assert np.array_equal(restore_array(noisy, tile=50), result)


@pytest.mark.parametrize("brighter_by", [3000, 20_000])
def test_a_bright_area_that_the_model_never_saw_is_neither_erased_nor_dimmed(brighter_by):
    restore_array(flipped(NARROW, 0.05), Clean(save_model="dark.model"))
    truth = NARROW.copy()
    truth[:, 30:100, 30:100] += brighter_by
    result = restore_array(flipped(truth, 0.05, seed=1), Clean(model="dark.model"))
    errors = np.abs(result - truth.astype(float))[:, 45:85, 45:85]
    assert np.median(errors) < NARROW.std() / 10
    assert np.mean(errors > np.ptp(NARROW)) < 0.01

import numpy as np
import pytest
from scipy import ndimage

from tiledmap.kernels.medians import median


@pytest.mark.parametrize("side", [3, 5])
def test_medians_match_scipy(side):
    image = np.random.default_rng(0).normal(size=(2, 19, 23)).astype(np.float32)
    assert np.array_equal(
        median(image, side), ndimage.median_filter(image, (1, side, side), mode="mirror")
    )


@pytest.mark.parametrize("side", [3, 5])
def test_medians_without_the_centre_match_numpy(side):
    image = np.random.default_rng(0).normal(size=(19, 23)).astype(np.float32)
    around = np.arange(side * side).reshape(side, side) != side * side // 2
    expected = ndimage.generic_filter(image, np.median, footprint=around, mode="mirror")
    assert median(image, side, centre=False) == pytest.approx(expected)

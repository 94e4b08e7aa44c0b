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

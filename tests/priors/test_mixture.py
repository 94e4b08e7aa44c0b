import numpy as np
import pytest
from scipy import ndimage, stats
from support import grainy, terrain

from tiledmap.priors.filters import CliqueFilter, prepared
from tiledmap.priors.mixture import Clique, fit
from tiledmap.priors.neighbourhoods import flat_areas


@pytest.mark.parametrize("shape", [(3, 3, 3), (2, 5, 1), (2, 3, 4)])
def test_the_filter_is_each_cliques_wiener_estimate_under_its_likeliest_component(shape):
    clique, random = Clique(*shape), np.random.default_rng(0)
    image = grainy(terrain(96, shape[2]) / 100, 1).astype(np.float32)
    mixture = fit(
        clique, clique.draw(image, image == image, 9000, random), np.eye(clique.size), 8, 3, random
    )
    image, back = image[:, :14, :37], np.linalg.inv(mixture.basis)
    laws = [
        stats.multivariate_normal(mean, back @ covariance @ back.T)
        for mean, covariance in zip(
            mixture.clique_means, mixture.combined(mixture.variances), strict=True
        )
    ]
    matrices = np.array([-np.linalg.inv(law.cov) for law in laws])
    sums, totals = np.zeros((2, *image.shape))
    for y, x in np.ndindex(15 - clique.rows, 38 - clique.columns):
        place = np.s_[:, y : y + clique.rows, x : x + clique.columns]
        values = image[place].transpose(1, 2, 0).ravel()
        best = np.argmax([law.logpdf(values) for law in laws] + np.log(mixture.counts))
        sums[place] += (
            (matrices[best] @ (values - laws[best].mean)).reshape(shape).transpose(2, 0, 1)
        )
        totals[place] += 1
    found = CliqueFilter.of(mixture, matrices, np.ones_like(mixture.means))(prepared(image))
    assert len(laws) > 1
    assert np.allclose(found, (sums / totals, totals), atol=1e-3)


def test_flat_areas_are_the_opening_by_a_square():
    image = np.random.default_rng(0).integers(1, 9, (40, 50))
    image[:7, :9] = image[20:26, 5:30] = image[28:, 40:] = 0
    assert np.array_equal(flat_areas(image), ndimage.binary_opening(image == 0, np.ones((7, 7))))

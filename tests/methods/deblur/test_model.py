import numba
import numpy as np
import pytest
from scipy import signal

from tiledmap.damage.blur.psf import named
from tiledmap.kernels.deconvolution import _energies, _survey
from tiledmap.kernels.simd import load, splat, store
from tiledmap.methods.deblur.canvas import Canvas, OrderSetting
from tiledmap.priors.edges import DIFFERENCES, bond_strength, data_weight, potential

LOPSIDED = np.array([[0, 0, 0.1, 0, 0], [0, 0.15, 0.4, 0.2, 0], [0, 0, 0, 0.05, 0.1]])


@numba.njit
def energy_changes(site, at, moves):
    """Replace a vector of moves of one site by what the sampler takes each to cost."""
    terms = np.empty((len(site.cliques.offsets) + 1, 2), np.float32)
    count, pull = _survey(site, at, terms)
    staying = _energies(site, at, terms, count, pull, splat(np.float32(0)))
    store(moves, 0, _energies(site, at, terms, count, pull, load(moves, 0)) - staying)


def dual(u, bond):
    """The paper's ξ(b) · u² + ψ(b)."""
    root = np.sqrt(bond)
    return root**3 / (2 * (1 - root)) * u**2 + (bond - 3 * root) / 2


def energy(image, data, valid, kernel, stage):
    """Equation 1.3. The image is on S₀, which is larger than the data."""
    differences = (signal.correlate2d(image, table, "valid") for table in DIFFERENCES[stage.order])
    misfit = valid * (data - signal.convolve2d(image, kernel, "valid")) ** 2
    return sum(potential(d / stage.delta).sum() for d in differences) + stage.weight * misfit.sum()


def local_changes(image, data, valid, kernel, stage, moves):
    """For every site, as (y, x, move)."""
    widths = [(side // 2,) * 2 for side in kernel.shape]
    canvas = Canvas(np.pad(data, widths), np.pad(valid, widths), kernel)
    site = canvas.site(canvas.flat(image), stage)
    changes = np.tile(np.float32(moves), (*image.shape, 1))
    for y, x in np.ndindex(image.shape):
        energy_changes(site, canvas.origin + y * canvas.width + x, changes[y, x])
    return changes


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("kernel", [LOPSIDED, named("paper:gaussian7"), np.full((1, 19), 1 / 19)])
def test_each_local_change_is_the_change_in_the_full_energy(order, kernel):
    random = np.random.default_rng(order)
    stage = OrderSetting(order, 7.0, 0.05)
    moves = np.arange(-8, 8) * 3
    data, valid = random.uniform(0, 60, (5, 6)), np.ones((5, 6), bool)
    valid[2, 2:4] = False
    image = random.uniform(0, 60, np.add(data.shape, kernel.shape) - 1).round()
    changes = local_changes(image, data, valid, kernel, stage, moves)
    before = energy(image, data, valid, kernel, stage)
    for y, x in np.ndindex(image.shape):
        moved, which = image.copy(), random.integers(len(moves))
        moved[y, x] += moves[which]
        assert changes[y, x, which] == pytest.approx(
            energy(moved, data, valid, kernel, stage) - before, abs=1e-3
        )


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("powers", [(i, j) for i in range(4) for j in range(4 - i)])
def test_differences_vanish_just_on_polynomials_of_lower_degree(order, powers):
    rows, columns = np.indices((6, 6)) + 1
    surface = rows ** powers[0] * columns ** powers[1]
    vanish = not any(
        signal.correlate2d(surface, table, "valid").any() for table in DIFFERENCES[order]
    )
    assert vanish == (sum(powers) < order)


@pytest.mark.parametrize("u", [0.01, 0.3, 1, -4, 50])
def test_the_potential_is_the_infimum_of_its_dual(u):
    assert dual(u, np.linspace(0, 1, 200_001)[:-1] ** 2).min() == pytest.approx(
        potential(u), abs=1e-6
    )
    assert dual(u, bond_strength(u)) == pytest.approx(potential(u))


@pytest.mark.parametrize(
    ("order", "delta", "sigma", "beta", "expected"),
    [
        (1, 10, 3.9, 0.028, 0.0127),
        (2, 4, 3.9, 0.028, 0.0345),
        (1, 20, 0.74, 0.037, 0.116),
        (2, 6, 0.74, 0.037, 0.639),
    ],
)
def test_equation_4_3(order, delta, sigma, beta, expected):
    assert data_weight(order, delta, sigma, beta) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("jump", [3, 100])
def test_a_step_edge_is_a_coordinate_wise_minimum_at_lambda(order, jump):
    kernel, image = named("paper:gaussian7"), np.zeros((26, 26))
    image[:, 13:] = jump
    data = signal.convolve2d(image, kernel, "valid") + np.random.default_rng(0).normal(
        0, 3, (20, 20)
    )
    weight = data_weight(order, 10, 3, (kernel**2).sum())
    moves = np.outer([1, -1], [0.5, 1, 3, 8, 20, 45, 100, 200]).ravel()

    def least_change(factor):
        return local_changes(
            image, data, data == data, kernel, OrderSetting(order, 10.0, factor * weight), moves
        )[3:-3, 3:-3].min()

    assert least_change(1) > 0
    assert least_change(40) < 0

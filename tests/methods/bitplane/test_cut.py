import numpy as np
import pytest
from oracles import bitplane_map, brute_force_cut, plane_cut
from support import blobs, byte_scene, flipped, read, restore_with_report, succeed, write

from tiledmap import BitPlane, restore_array
from tiledmap.kernels.diffusion import DOWN, EDGE, RIGHT
from tiledmap.kernels.dominance import settled
from tiledmap.kernels.gridflow import GridFlow


@pytest.mark.parametrize("solver", ["grid", "pymaxflow"])
@pytest.mark.parametrize("alpha", [0.3, 0.5, 1, 1.5, 2, 2.7183, 3, 4])
def test_tiny_grids_match_brute_force_with_ties_to_the_fewest_ones(solver, alpha):
    random = np.random.default_rng(int(alpha * 100))
    for shape in [(1, 1), (1, 9), (3, 4), (4, 3)]:
        pixels = random.integers(0, 256, shape, np.uint8)
        expected = sum(brute_force_cut(pixels >> k & 1, alpha) << k for k in range(8))
        assert np.array_equal(restore_array(pixels, BitPlane(alpha=alpha, solver=solver)), expected)


@pytest.mark.parametrize("seed", range(6))
def test_grid_solver_matches_pymaxflow_on_any_field_and_links(seed):
    random = np.random.default_rng(seed)
    shape, alpha = tuple(random.integers(100, 300, 2)), random.choice([0.2, 0.7071, 1, 2.2])
    votes = random.integers(-2, 3, shape)
    right, down = random.random((2, *shape)) < random.choice([0.7, 1])
    right[:, -1] = down[-1] = False
    flow = GridFlow(*shape)
    flow.load(
        (round(alpha * EDGE) * votes).astype(np.int32),
        (RIGHT * right + DOWN * down).astype(np.uint8),
        alpha,
    )
    expected = plane_cut(votes, np.ones(shape, bool), alpha, right[:, :-1], down[:-1])
    assert np.array_equal(flow.solve(), expected)
    more = (random.random(shape) < 0.02) * 3
    flow.excess[1:-1, 1:-1] -= round(alpha * EDGE) * more
    expected = plane_cut(votes + more, np.ones(shape, bool), alpha, right[:, :-1], down[:-1])
    assert np.array_equal(flow.solve(), expected)


@pytest.mark.parametrize("width", [1, 2, 31, 62, 63, 64, 65, 127, 128])
def test_grid_solver_at_the_ends_of_its_vectors_and_after_any_change_of_excess(width):
    random, flow = np.random.default_rng(width), GridFlow(70, width)
    links = np.full((70, width), RIGHT | DOWN, np.uint8)
    links[:, -1] &= DOWN
    links[-1] &= RIGHT
    for alpha in (0.4, None):
        votes, more = random.integers(-1, 2, (2, 70, width))
        flow.load((4000 * votes).astype(np.int32), links, alpha)
        flow.excess[1:-1, 1:-1] -= 4000 * more
        assert np.array_equal(flow.solve(), plane_cut(votes + more, votes < 2, 0.4))


@pytest.mark.parametrize("alpha", [2.0001, 2.6, 3, 3.0001, 3.9999])
@pytest.mark.parametrize("width", [1, 63, 64, 65, 200])
def test_dominance_agrees_with_pymaxflow(alpha, width):
    random = np.random.default_rng(width)
    for rate, missing in ((0.01, 0), (0.2, 0.1), (0.5, 0)):
        data = (blobs((90, width), size=9) > 0) ^ (random.random((90, width)) < rate)
        valid = random.random(data.shape) >= missing
        expected = plane_cut(2 * data.astype(int) - 1, valid, alpha).astype(bool)
        ones, zeros = settled(data, valid, alpha)
        assert not (ones & ~(expected & valid)).any()
        assert not (zeros & (expected | ~valid)).any()
        assert (ones | zeros).mean() > 0.99 or rate > 0.01 or width == 1


@pytest.mark.parametrize("seed", range(20))
def test_tiled_equals_one_cut_of_the_whole(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(1, 200, 2))
    alpha = [0.05, 0.3, 0.5, 0.7, 1, 1.3, 2, 2.4, 3.2, 4][seed % 10]
    noisy = flipped(byte_scene(shape, seed), 0.1, seed)
    valid = [np.ones(shape, bool), random.random(shape) > 0.1, blobs(shape, seed, 20) > -0.5][
        seed % 3
    ]
    method = BitPlane(
        alpha=alpha, planes=0b11000001, solver="pymaxflow" if seed % 5 == 4 else "grid"
    )
    result = restore_array(
        np.ma.masked_array(noisy, ~valid), method, tile=int(random.integers(20, 90))
    )
    assert np.array_equal(result.data, bitplane_map([noisy], valid, alpha, planes=0b11000001))


@pytest.mark.parametrize(("alpha", "exchanges_flow"), [(0.3, True), (0.5, True), (1.0, False)])
def test_both_ways_of_solving_the_leftovers_are_exact(tmp_path, alpha, exchanges_flow):
    noise = np.random.default_rng(1).integers(0, 2, (260, 240), np.uint8)
    result, report = restore_with_report(noise, BitPlane(alpha=alpha, planes=1), tmp_path, tile=64)
    assert report.diagnostics["pixels_left_over"] > 0
    assert (report.diagnostics["flow_exchange_turns"] > 0) == exchanges_flow
    assert np.array_equal(result, plane_cut(2 * noise.astype(int) - 1, noise < 2, alpha))


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16"])
@pytest.mark.parametrize("variant", [{}, {"halving": True}, {"hierarchical": True}])
def test_every_type_and_variant(dtype, variant):
    span = np.iinfo(dtype)
    scene = (span.min + byte_scene((2, 70, 90)) / 255 * (span.max - span.min)).astype(dtype)
    noisy, weights = flipped(scene, 0.08), "halving" if "halving" in variant else "equal"
    method = BitPlane(alpha=0.9, plane_weights=weights, hierarchical="hierarchical" in variant)
    expected = [bitplane_map([band], np.ones(band.shape, bool), 0.9, **variant) for band in noisy]
    result = restore_array(noisy, method, tile=40)
    assert result.dtype == dtype
    assert np.array_equal(result, expected)


@pytest.mark.parametrize("alpha", [0.6, 5])
def test_several_observations_vote(alpha):
    scene = byte_scene((60, 80))
    looks = [flipped(scene, 0.2, seed) for seed in range(4)]
    others = [word for i in (1, 2, 3) for word in ("--also", write(f"{i}.tif", looks[i]))]
    succeed(
        "bitplane", write("0.tif", looks[0]), "out.tif", "--alpha", alpha, "--tile", 32, *others
    )
    assert np.array_equal(read("out.tif")[0], bitplane_map(looks, scene > 0, alpha))


@pytest.mark.parametrize("alpha", [0.7, 1, 2, 2.5])
def test_restoring_again_at_the_same_or_a_larger_alpha_changes_nothing(alpha):
    once = restore_array(flipped(byte_scene((90, 70)), 0.1), BitPlane(alpha=alpha))
    for again in (alpha, alpha + 0.0001, alpha + 1):
        assert np.array_equal(restore_array(once, BitPlane(alpha=again), tile=48), once)


def test_nodata_stays_and_no_valid_pixel_becomes_it():
    pixels = np.random.default_rng(0).choice(np.array([0, 1, 2, 4, 8], np.uint8), (40, 40))
    result = restore_array(pixels, BitPlane(alpha=0.5), nodata=0)
    assert (bitplane_map([pixels], pixels > 0, 0.5)[pixels > 0] == 0).any()
    assert np.array_equal(result == 0, pixels == 0)


def test_beta_and_rate_give_alpha():
    noisy = flipped(byte_scene((50, 50)), 0.1)
    alpha = np.log(0.9 / 0.1) / (2 * 0.6)
    expected = bitplane_map([noisy], np.ones(noisy.shape, bool), alpha)
    assert np.array_equal(restore_array(noisy, BitPlane(beta=0.6, rate=0.1)), expected)

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from support import byte_scene, flipped, gain, read, restore_with_report, succeed, write

import tiledmap
from tiledmap import BitPlane, restore_array
from tiledmap.cli.landscape import landscape
from tiledmap.priors.ising import axial_correlation, diagonal_correlation


@pytest.mark.parametrize(
    ("beta", "axial", "diagonal"),
    [
        (0.2, 0.214114, 0.084662),
        (0.4, 0.553040, 0.436081),
        (np.arcsinh(1) / 2, 2**-0.5, 2 / np.pi),
        (0.5, 0.872782, 0.852004),
        (0.6, 0.954543, 0.949948),
    ],
)
def test_exact_correlations(beta, axial, diagonal):
    assert axial_correlation(beta) == pytest.approx(axial, abs=1e-6)
    assert diagonal_correlation(beta) == pytest.approx(diagonal, abs=1e-6)


def ising_field(beta, side=384, sweeps=120):
    random, spins = np.random.default_rng(0), np.ones((side, side))
    black = np.indices(spins.shape).sum(axis=0) % 2 == 0
    for colour in [black, ~black] * sweeps:
        pull = ndimage.convolve(spins, [[0, 1, 0], [1, 0, 1], [0, 1, 0]], mode="wrap")
        up = random.random(spins.shape) < 1 / (1 + np.exp(-2 * beta * pull))
        spins[colour] = 2.0 * up[colour] - 1
    return (spins > 0).astype(np.uint8)


@pytest.mark.parametrize(("beta", "rate"), [(0.3, 0.05), (0.38, 0.1), (0.48, 0.1), (0.55, 0.03)])
def test_beta_and_rate_are_recovered_on_both_sides_of_the_critical_point(beta, rate):
    field = ising_field(beta)
    noisy = field ^ (np.random.default_rng(1).random(field.shape) < rate)
    (plane,) = tiledmap.estimate(write("in.tif", noisy, nbits=1))["bit_planes"]["planes"]
    assert plane["beta"] == pytest.approx(beta, abs=0.02)
    assert plane["rate"] == pytest.approx(rate, abs=0.015)


def test_without_parameters_it_restores_and_leaves_planes_of_pure_noise(tmp_path):
    scene = (landscape(200)[3] // 80 * 4).astype(np.uint8) + np.random.default_rng(5).integers(
        0, 4, (200, 200), np.uint8
    )
    noisy = flipped(scene, 0.1)
    result, report = restore_with_report(noisy, BitPlane(), tmp_path)
    assert report.parameters["rate"] == pytest.approx(0.1, abs=0.015)
    assert gain(scene, noisy, result) > 2
    assert np.array_equal(result & 3, noisy & 3)
    assert np.array_equal(restore_array(noisy, BitPlane(), tile=37), result)
    assert np.array_equal(restore_array(noisy, BitPlane(**report.parameters)), result)


@pytest.mark.parametrize("given", [[], ["--beta", 0.5], ["--plane-weights", "halving"]])
def test_the_reported_flags_repeat_the_run(given):
    write("in.tif", flipped(byte_scene((90, 90)), 0.1))
    succeed("bitplane", "in.tif", "one.tif", "--report", "one.json", *given)
    flags = json.loads(Path("one.json").read_text())["flags"]
    succeed("bitplane", "in.tif", "two.tif", *flags.split())
    assert "--rate" in flags
    assert np.array_equal(read("one.tif"), read("two.tif"))

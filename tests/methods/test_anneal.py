import numpy as np
import pytest
from support import blobs, gain, grainy, restore_with_report

from tiledmap import Anneal, restore_array
from tiledmap.geometry import Window
from tiledmap.kernels.schedule import Schedule

TRUTH = np.where(blobs((130, 150), size=6) > 0, 160.0, 70.0)


@pytest.mark.parametrize(
    "generator", [{"generator_sigma": 1.2}, {"generator_sigma": 5}, {"generator": "uniform"}]
)
@pytest.mark.parametrize("partner", [(0, 1), (1, 1)])
def test_at_one_temperature_the_law_is_the_posterior_whatever_the_generator(generator, partner):
    cell = np.full((3, 3), np.nan)
    cell[0, 0], cell[partner] = 10, 13
    method = Anneal(sigma=2, width=4, depth=1.5, t_start=0.5, t_end=0.5, sweeps=200, **generator)
    result = restore_array(np.tile(cell, (90, 90)), method)
    one, other = result[::3, ::3].ravel(), result[partner[0] :: 3, partner[1] :: 3].ravel()
    f, g = np.meshgrid(*[np.linspace(0, 23, 461)] * 2, indexing="ij")
    energy = ((f - 10) ** 2 + (g - 13) ** 2) / 8 - 1.5 * np.maximum(1 - np.abs(f - g) / 4, 0)
    law = np.exp(-energy / 0.5) / np.exp(-energy / 0.5).sum()
    for statistic in (lambda a, b: a, lambda a, b: (b - 12) ** 2, lambda a, b: np.abs(a - b)):
        found = statistic(one, other)
        assert found.mean() == pytest.approx(
            (law * statistic(f, g)).sum(), abs=4 * found.std() / 90
        )


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_one_chain_over_the_whole_raster_with_borders_and_nodata(tmp_path, dtype):
    noisy = grainy(TRUTH, 10).round().astype(dtype)
    noisy[50:60, 40:100] = 0
    whole, report = restore_with_report(noisy, Anneal(), tmp_path, nodata=0)
    assert report.parameters["sigma"] == pytest.approx(10, rel=0.1)
    assert np.array_equal(whole == 0, noisy == 0)
    assert gain(TRUTH[noisy > 0], noisy[noisy > 0], whole[noisy > 0]) > 6
    assert gain(TRUTH[0], noisy[0], whole[0]) > 4
    assert np.array_equal(restore_array(noisy, Anneal(), nodata=0, tile=47, workers=2), whole)
    assert not np.array_equal(restore_array(noisy, Anneal(), nodata=0, seed=1), whole)


def test_the_defaults_are_free_of_units():
    noisy = grainy(TRUTH, 10)
    assert restore_array(noisy * 2.0**-40, Anneal(sigma=10 * 2.0**-40)) * 2.0**40 == pytest.approx(
        restore_array(noisy, Anneal(sigma=10))
    )


@pytest.mark.parametrize(("block", "reach", "cycles"), [(1, 1, 7), (4, 1, 1), (5, 3, 2)])
def test_the_halo_holds_all_that_a_window_depends_on(block, reach, cycles):
    for number in range(20):
        window = Window(3, 8, 17 + number, 9 + number)
        schedule = Schedule(block, reach).shifted(0, number)
        assert window.grown(schedule.halo(cycles)).covers(schedule.turns(window, cycles)[1])

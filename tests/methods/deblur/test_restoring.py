import numpy as np
import pytest
from scipy import ndimage
from support import (
    SHARED,
    blobs,
    gain,
    grainy,
    needs_shared,
    read,
    restore_with_report,
    succeed,
    terrain,
    write,
)

from tiledmap import Clean, Deblur, restore_array
from tiledmap.damage.blur.psf import named

SMEAR = np.array([[0, 0, 0, 0, 0.2], [0, 0.2, 0.3, 0.3, 0], [0, 0, 0, 0, 0]])


def patches(shape, slope=0.0):
    random, (rows, columns) = np.random.default_rng(0), np.indices(shape)
    cell = rows // 23 * 40 + (columns + rows // 23 * 7) // 29
    level = random.uniform(60, 190, cell.max() + 1)
    tilt = random.uniform(-slope, slope, cell.max() + 1)
    return level[cell] + tilt[cell] * (rows % 23 - 11)


def blurred(truth, kernel, sigma):
    return grainy(ndimage.convolve(truth, kernel, axes=(-2, -1)), sigma)


@pytest.mark.parametrize(
    ("solver", "shape", "tile"), [("dual", (270, 290), 100), ("anneal", (70, 90), 40)]
)
@pytest.mark.parametrize(("dtype", "unit"), [("uint8", 1), ("uint16", 200), ("float32", 1e-6)])
def test_deblurring_in_any_units_with_nodata_and_any_tiles(
    tmp_path, solver, shape, tile, dtype, unit
):
    truth = patches(shape) * unit
    data = blurred(truth, SMEAR, 2 * unit).astype(dtype)
    data[20:40, 30:45] = data[:, :6] = 0
    method = Deblur(SMEAR, solver=solver, sweeps=60)
    result, report = restore_with_report(data, method, tmp_path, nodata=0)
    assert report.parameters["sigma"] == pytest.approx(2 * unit, rel=0.15)
    assert np.array_equal(result == 0, data == 0)
    assert gain(truth[data > 0], data[data > 0], result[data > 0]) > 5
    assert np.array_equal(restore_array(data, method, nodata=0, tile=tile, workers=2), result)


@pytest.mark.parametrize("shape", [(1, 31), (1, 45), (15, 15)])
def test_a_blur_as_wide_as_the_measured_blocks_is_not_taken_for_noise(tmp_path, shape):
    smear = np.ones(shape) / np.prod(shape)
    data = blurred(patches((128, 200)), smear, 0.3)[:, 36:-36]
    _, report = restore_with_report(data, Deblur(smear, order=1, sweeps=1), tmp_path)
    assert report.parameters["sigma"] == pytest.approx(0.3, rel=0.3)


def test_annealing_passes_over_empty_tiles_without_a_change():
    data = np.full((40, 420), np.nan)
    data[:, :50] = blurred(patches((40, 50)), SMEAR, 2)
    method = Deblur(SMEAR, solver="anneal", sweeps=20, order=3)
    assert np.array_equal(
        restore_array(data, method, tile=50), restore_array(data, method), equal_nan=True
    )


@pytest.mark.parametrize("solver", ["dual", "anneal"])
def test_the_second_order_removes_the_terraces_of_the_first(solver):
    truth = patches((92, 87), 3)
    data = blurred(truth, named("paper:gaussian7"), 2)
    first, second = (
        restore_array(data, Deblur("paper:gaussian7", solver=solver, order=k)) for k in (1, 2)
    )
    assert gain(truth, first, second) > 0.3
    assert (np.abs(np.diff(second, axis=0)) < 0.1).mean() < (
        np.abs(np.diff(first, axis=0)) < 0.1
    ).mean() / 1.5


@pytest.mark.parametrize("method", [Deblur("gaussian:1.2", order=2), Clean(psf="gaussian:1.2")])
def test_neither_block_edges_nor_borders_show_in_the_error(method):
    truth = (
        np.tile(patches((23, 520)), (12, 1))
        if isinstance(method, Deblur)
        else 40 * blobs((276, 520), size=1.5)
    )
    truth = np.take_along_axis(
        truth, (np.arange(520) + 5 * (np.arange(276)[:, None] // 8)) % 520, 1
    )
    data = blurred(truth, named("gaussian:1.2"), 1)[5:-5, 5:-5]
    by_column = np.abs(restore_array(data, method) - truth[5:-5, 5:-5]).mean(axis=0)
    assert by_column[254:258].mean() < 1.25 * by_column[10:-10].mean()
    assert by_column[:3].mean() < 2.5 * by_column[10:-10].mean()


@pytest.mark.parametrize("solver", ["dual", "anneal"])
def test_the_edge_map_shows_the_edge(solver):
    truth = np.repeat([[50.0] * 20 + [150.0] * 20], 30, axis=0)
    source = write("in.tif", blurred(truth, named("gaussian:1"), 1))
    succeed(
        "deblur",
        source,
        "out.tif",
        "--psf",
        "gaussian:1",
        "--order",
        1,
        "--solver",
        solver,
        "--edges",
        "edges.tif",
    )
    bonds = read("edges.tif")[0].mean(axis=0)
    assert bonds[19] < 0.05
    assert np.delete(bonds, 19).min() > 0.7


def test_clean_undoes_a_lopsided_blur_for_any_tiles(tmp_path):
    truth = terrain(280, 2)
    data = blurred(truth, SMEAR, 15).astype(np.float32)
    data[0, 100:104] = data[:, 200:230, :40] = np.nan
    result, report = restore_with_report(data, Clean(psf=SMEAR), tmp_path)
    present = ~np.isnan(data)
    assert report.parameters["sigma"] == pytest.approx([15, 15], rel=0.15)
    assert np.array_equal(np.isnan(result), ~present)
    assert gain(truth[present], data[present], result[present]) > 7
    assert np.array_equal(restore_array(data, Clean(psf=SMEAR), tile=130), result, equal_nan=True)


@pytest.mark.parametrize(
    "method",
    [
        Deblur("gaussian:2"),
        Deblur("uniform:1", solver="anneal", order=3, sweeps=9),
        Clean(psf="disc:2", fill=True),
    ],
)
@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (5, 4), (20, 20)])
@pytest.mark.filterwarnings("error")
def test_tiny_and_plain_rasters(method, shape):
    assert restore_array(np.full(shape, 9.0), method) == pytest.approx(9, abs=0.1)
    assert np.isfinite(restore_array(grainy(np.zeros((2, *shape)), 1), method)).all()


def test_fill_uses_the_other_bands_and_spares_the_collar(tmp_path):
    truth = terrain(280, 4)[:3]
    rows, columns = np.indices(truth.shape[1:])
    collar, hole = columns + rows / 5 < 60, np.hypot(rows - 150, columns - 180) < 25
    stripes = (rows + columns // 9) % 40 < 5
    data = np.where(collar | hole | stripes, 0, truth).astype(np.uint16)
    data[1, 55::40] = 0
    result, report = restore_with_report(data, Clean(noise="none", fill=True), tmp_path, nodata=0)
    inside = ~ndimage.binary_dilation(collar | hole, iterations=14) & (
        np.minimum(rows, 279 - rows) > 8
    )
    assert np.array_equal(result[data > 0], data[data > 0])
    assert not result[:, collar].any()
    assert not result[:, 150, 180].any()
    assert result[:, inside].all()
    lines = inside & (data[1] == 0) & ~stripes
    assert (
        gain(
            truth[1][lines],
            ((truth[1] + np.roll(truth[1], 2, 0)) / 2)[np.roll(lines, 1, 0)],
            result[1][lines],
        )
        > 6
    )
    assert np.abs(result - truth)[:, inside & stripes].mean() < 0.2 * truth.std()
    left = report.counts["samples_left_in_wide_gaps"] + report.counts["samples_left_at_edges"]
    assert (report.counts["samples_filled"], left) == ((result != data).sum(), (result == 0).sum())
    tiled, again = restore_with_report(
        data, Clean(noise="none", fill=True), tmp_path, nodata=0, tile=90
    )
    assert np.array_equal(tiled, result)
    assert again.notes == report.notes
    assert restore_array(data, Clean(fill=True, max_gap=50), nodata=0)[:, 150, 180].all()


def test_fill_opens_masks_and_invents_no_class():
    classes = np.array([10, 40, 90], np.uint8)[blobs((3, 80, 80), size=6).argmax(axis=0)]
    holes = np.zeros(classes.shape, bool)
    holes[30:33] = True
    result = restore_array(np.ma.masked_array(classes * ~holes, holes), Clean(fill=True))
    assert not result.mask.any()
    assert set(result.flat) == {10, 40, 90}
    assert (result == classes)[holes].mean() > 0.85


@needs_shared
def test_landsat_7_stripes_are_filled_up_to_the_edge():
    source = SHARED / "data" / "scenes" / "landsat7_slcoff_3band.tif"
    succeed("clean", source, "out.tif", "--fill", "--noise", "none", "--bands", 1)
    missing = read("out.tif")[0] == -999
    assert not missing[:880, :2300].any()
    assert missing[960:, :100].all()  # the collar

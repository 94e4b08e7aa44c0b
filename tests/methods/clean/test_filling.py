"""Holes are judged whole across tiles, and broad ones are spanned as a direct solve would."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from support import blobs, restore_with_report

from tiledmap import Clean, restore_array
from tiledmap.damage.gaps.holes import widest_square
from tiledmap.priors.images import Bands
from tiledmap.priors.surface import Surface


def fill(max_gap):
    return Clean(noise="none", fill=True, max_gap=max_gap)


def field(side, tension, seed=0):
    """A draw of the Gaussian field whose precision is tension · L + L²."""
    line = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(side))
    laplacian = line[:, None] + line
    laplacian[0, 0] = np.inf
    white = np.fft.fft2(np.random.default_rng(seed).normal(size=(side, side)))
    return 500 + np.fft.ifft2(white / np.sqrt(laplacian * (tension + laplacian))).real


def direct_solve(image, hole, tension):
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (len(image),) * 2)
    laplacian = sparse.kronsum(line, line, "csr")
    rows = (tension * laplacian + laplacian @ laplacian)[hole.ravel()]
    return spsolve(rows[:, hole.ravel()].tocsc(), -rows @ np.where(hole, 0, image).ravel())


def isotropic(surface, planes, free):
    return surface.mode(planes, free) if free.any() else planes


def width_of(hole):
    sides = range(1, min(hole.shape) + 2)
    return next(n for n in sides if not ndimage.minimum_filter(hole, n, mode="constant").any()) - 1


def disc(side, row, column, radius):
    rows, columns = np.ogrid[:side, :side]
    return np.hypot(rows - row, columns - column) < radius


@pytest.mark.parametrize("seed", range(5))
def test_the_widest_square_is_that_of_brute_force(seed):
    hole = np.random.default_rng(seed).random((30, 41)) < 0.96
    assert widest_square(hole) == width_of(hole)


@pytest.mark.parametrize("tension", [0.02, 0.3])
def test_the_fit_finds_the_tension_of_a_field(tension):
    image = field(256, tension)[None]
    surface = Surface.fit(Bands(image, np.ones(image.shape, bool)))
    assert 0.5 < surface.tension / tension < 2
    assert surface.stiffness <= 0.25


def test_the_mode_is_that_of_a_direct_solve():
    image, hole = field(48, 0.1), disc(48, 22, 25, 14)
    found = Surface(0.1, 0).mode(image[None] * ~hole, hole)[0]
    assert found[hole] == pytest.approx(direct_solve(image, hole, 0.1))


def test_a_void_wider_than_tiles_and_blocks_is_spanned_as_by_a_direct_solve(monkeypatch):
    monkeypatch.setattr(Surface, "span", isotropic)
    truth, hole = field(300, 0.02), disc(300, 170, 160, 100)
    holed = np.where(hole, np.nan, truth)
    result = restore_array(holed, fill(5000), tile=64)
    best = direct_solve(truth, hole, 0.02)
    assert np.array_equal(result[~hole], truth[~hole])
    assert np.mean((result[hole] - best) ** 2) < 0.03 * np.mean((truth[hole] - best) ** 2)


def test_narrow_voids_in_smooth_ground_are_filled_as_well_as_by_a_direct_solve():
    truth = field(128, 0.01)
    hole = np.pad(np.tile(disc(28, 14, 14, 8), (4, 4)), 8)
    result = restore_array(np.where(hole, np.nan, truth), fill(24))
    best = direct_solve(truth, hole, 0.01)
    assert np.mean((result - truth)[hole] ** 2) < 1.2 * np.mean((best - truth[hole]) ** 2)


def test_ridges_run_on_through_a_void_whatever_the_tiles():
    rows, columns = np.indices((230, 120))
    truth = field(230, 0.05)[:, :120] + 30 * np.sin((rows + 2 * columns) / 12)
    hole = disc(230, 180, 60, 25)[:, :120]
    holed = np.where(hole, np.nan, truth)
    result = restore_array(holed, fill(60))
    plate = Surface(0, 0).mode(np.nan_to_num(holed)[None], hole)[0]
    assert np.mean((result - truth) ** 2) < 0.7 * np.mean((plate - truth) ** 2)
    assert np.array_equal(result, restore_array(holed, fill(60), tile=50))


@pytest.mark.parametrize(("seed", "tile"), [(0, 37), (1, 64), (2, 200)])
def test_enclosed_holes_are_filled_whole_or_left_whole(seed, tile, tmp_path):
    random = np.random.default_rng(seed)
    missing = ndimage.gaussian_filter(random.normal(size=(2, 150, 170)), (0, 4, 4)) > 0.03
    missing = np.pad(missing | (random.random(missing.shape) < 0.05), ((0, 0), (1, 1), (1, 1)))
    expected, widths = np.zeros_like(missing), []
    for band, left in zip(missing, expected, strict=True):
        labels = ndimage.label(band)[0]
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            widths.append(width_of(labels[box] == number))
            left[box] |= (labels[box] == number) & (widths[-1] > 9)
    holed = np.where(missing, np.nan, field(172, 0.1)[:152])
    result, report = restore_with_report(holed, fill(9), tmp_path, tile=tile)
    assert np.array_equal(np.isnan(result), expected)
    assert report.counts["samples_left_in_wide_gaps"] == expected.sum() > 0
    assert report.counts["samples_filled"] == (missing & ~expected).sum()
    assert f"--max-gap {max(widths)} would fill" in report.notes[-1]


@pytest.mark.parametrize("max_gap", [24, 100, 3000])
def test_the_collar_and_its_bays_stay_while_a_stripe_into_it_is_filled(max_gap, tmp_path):
    rows, columns = np.indices((200, 200))
    outside = (columns + rows / 4 < 60) | disc(200, 50, 50, 15) | disc(200, 199, 140, 22)
    stripe = (rows // 4 == 30) & ~outside
    holed = np.where(outside | stripe, np.nan, field(200, 0.1))
    result, report = restore_with_report(holed, fill(max_gap), tmp_path, tile=70)
    assert np.isnan(result[outside]).all()
    assert np.isfinite(result[:, 36:][stripe[:, 36:]]).all()
    assert report.counts["samples_left_at_edges"] == np.isnan(result).sum()
    assert "open to the outside" in report.notes[-1]


def test_a_wide_void_in_a_class_map_takes_the_nearest_labels():
    classes = np.array([10, 40, 90], np.uint8)[blobs((3, 240, 240), size=10).argmax(axis=0)]
    hole = disc(240, 130, 120, 90)
    result = restore_array(classes * ~hole, fill(200), nodata=0, tile=100)
    assert set(result.flat) == {10, 40, 90}
    # Far from data, distances are known only as well as the cells there are wide.
    depth = ndimage.distance_transform_edt(hole)
    for label in (10, 40, 90):
        distance = ndimage.distance_transform_edt(hole | (classes != label))
        slack = np.where(depth > 32, depth / 4, 0)
        assert (distance <= depth + slack)[result == label].all()

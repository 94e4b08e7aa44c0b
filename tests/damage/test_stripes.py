"""Stripes of every sort are found and removed, and the ground's own lines are left alone."""

import json
import shlex

import numpy as np
import pytest
from scipy import ndimage
from support import gain, grainy, read, refuse, restore_with_report, succeed, terrain, write

from tiledmap import Clean, estimate, restore_array
from tiledmap.cli.landscape import landscape
from tiledmap.damage.stripes.lines import Lines
from tiledmap.geometry import Window
from tiledmap.kernels.runs import likeliest_runs
from tiledmap.methods.degrade import Degrade

SCENE = terrain(256, 2)
SPREAD = SCENE.std(axis=(1, 2), keepdims=True)
ROWS, COLUMNS = np.indices(SCENE.shape[1:])


def by_line(line, seed=0):
    values = np.random.default_rng(seed).normal(size=(2, line.max() - line.min() + 1))
    return (values - values.mean(axis=1, keepdims=True))[:, line - line.min()]


def slanted(degrees):
    return COLUMNS - np.rint(ROWS * np.tan(np.radians(degrees))).astype(int)


def with_gains(line):
    contrast = SCENE - SCENE.mean(axis=(1, 2), keepdims=True)
    return SCENE + 0.15 * SPREAD * by_line(line) + 0.05 * contrast * by_line(line, 1)


def in_runs():
    hit = (by_line(COLUMNS, 1) > 0.8) & ((ROWS + 90 * by_line(COLUMNS, 2)) % 256 < 130)
    return SCENE + 0.6 * SPREAD * by_line(COLUMNS) * hit


# name: the striped raster, what is reported, and the least gain in decibels
CASES = {
    "columns": (lambda: with_gains(COLUMNS), {"degrees": 0, "period": None}, 8),
    "detectors": (lambda: with_gains(ROWS % 10), {"degrees": 90, "period": 10}, 15),
    "slanted": (lambda: with_gains(slanted(-17)), {"degrees": pytest.approx(-17, abs=0.05)}, 7),
    "nearly level": (lambda: with_gains(slanted(9).T), {"degrees": pytest.approx(81, abs=0.05)}, 7),
    "broken": (in_runs, {"kind": "broken", "degrees": 0}, 8),
}


@pytest.mark.parametrize("name", CASES)
def test_stripes_are_found_and_removed_whatever_the_tiles(tmp_path, name):
    make, expected, least = CASES[name]
    striped = make().astype(np.float32)
    result, report = restore_with_report(striped, Clean(), tmp_path)
    assert {key: report.estimates["stripes"][-1][key] for key in expected} == expected
    assert gain(SCENE, striped, result) > least
    assert result.mean() == pytest.approx(SCENE.mean(), abs=0.01 * SPREAD.min())
    assert report.counts["samples_changed"] == np.count_nonzero(result != striped)
    succeed("clean", write("in.tif", striped), "out.tif", *shlex.split(report.flags), "--tile", 90)
    assert np.array_equal(read("out.tif"), result)


def test_a_wide_raster_with_a_collar_is_solved_in_parts_that_meet():
    truth = np.tile(SCENE[:1], (1, 3, 6))
    rows, columns = np.indices(truth.shape[1:])
    line = columns - np.rint(rows * np.tan(np.radians(11))).astype(int)
    striped = np.where((line > 10) & (line < 1350), truth + 0.2 * SPREAD[0] * by_line(line)[:1], 0)
    result, inside = restore_array(striped, nodata=0), striped != 0
    assert not result[~inside].any()
    assert gain(truth[inside], striped[inside], result[inside]) > 9


def test_noise_is_judged_once_the_stripes_have_gone(tmp_path):
    damaged = grainy(SCENE + SPREAD * by_line(COLUMNS), 100)
    result, report = restore_with_report(damaged, Clean(), tmp_path)
    assert report.parameters["sigma"] == pytest.approx([100, 100], rel=0.15)
    assert gain(SCENE, damaged, result) > 10


def test_dead_and_stuck_lines_are_filled(tmp_path):
    truth = grainy(SCENE, 1).astype(np.uint16)
    damaged = truth.copy()
    damaged[0, :, 40], damaged[:, :, 99:101], damaged[1, 200] = 0, 4095, 1234
    result, report = restore_with_report(damaged, Clean(), tmp_path)
    assert [(x["kind"], x["degrees"]) for x in report.estimates["stripes"]] == [
        ("dead", 0),
        ("dead", 90),
    ]
    assert gain(truth, damaged, result) > 20
    assert np.array_equal(result[damaged == truth], truth[damaged == truth])


def lines_of_the_ground():
    roads = np.isin(COLUMNS, [30, 31, 120, 121, 122, 200]) | np.isin(ROWS, [77, 78])
    crops = np.sin(2 * np.pi * COLUMNS / 6)
    yield 2 * ndimage.gaussian_filter(1.0 * roads, 0.6)
    yield 2.0 * (COLUMNS > 140)  # a coast
    yield 0.5 * crops * (ROWS < 150) * (COLUMNS < 170)
    yield 0.5 * crops
    yield 0.5 * np.sin(2 * np.pi * (COLUMNS + 0.3 * ROWS) / 7.3)
    yield ndimage.gaussian_filter(by_line(COLUMNS // 20)[0], 0.6)  # long fields


@pytest.mark.parametrize("bands", [1, 2])
@pytest.mark.parametrize("feature", list(lines_of_the_ground()), ids=range(6))
def test_roads_coasts_fields_and_row_crops_are_no_stripes(feature, bands):
    assert estimate(write("in.tif", (SCENE + SPREAD * feature)[:bands]))["stripes"] == []


def test_the_option_overrules_the_search():
    striped = with_gains(COLUMNS)
    assert np.array_equal(restore_array(striped, Clean(noise="none")), striped)
    assert (
        abs(gain(SCENE, striped, restore_array(striped, Clean(noise="none", stripes="rows")))) < 1
    )
    assert gain(SCENE, striped, restore_array(striped, Clean(noise="none", stripes="columns"))) > 8
    refuse("clean", "in.tif", "out.tif", "--stripes", "diagonal", saying="columns, rows")


def test_estimate_reports_what_degrade_makes():
    words = "--noise", "stripes", "--stripes", "rows", "--pattern", "detectors"
    succeed("degrade", write("truth.tif", SCENE), "in.tif", *words, "--tile", 70)
    (found,) = json.loads(succeed("estimate", "in.tif", "--json").out)["stripes"]
    assert (found["bands"], found["degrees"], found["period"]) == ([1, 2], 90, 16)
    assert "stripes along rows that repeat every 16" in succeed("estimate", "in.tif").out


@pytest.mark.parametrize("degrees", [0, 31, -44, 60, 90, -80])
def test_shearing_sets_each_line_upright_and_can_be_undone(degrees):
    lines, window = Lines.named(degrees), Window(5, 9, 40, 31)
    crossing, line = (
        lines.crossing(window),
        np.broadcast_to(lines.indices(window)[0], (1, *window.shape)),
    )
    upright = lines.upright(line + 1000, window, crossing)
    assert ((upright == 0) | (upright == np.asarray(crossing) + 1000)).all()
    assert np.array_equal(lines.restored(upright, window, crossing), line + 1000)
    assert lines.degrees == pytest.approx(degrees)


@pytest.mark.parametrize("seed", range(5))
def test_the_runs_are_the_cheapest_of_all(seed):
    random, levels = np.random.default_rng(seed), np.array([-1, 1], np.float32)
    evidence = random.normal(0, 1.5, (6, 1, 7)).astype(np.float32)
    evidence[3:] = np.abs(evidence[3:]) / 2
    left, right, change, to_left, to_right, sharp = evidence[:, 0]

    def cost(course):
        before = np.r_[course[0], course[:-1]]
        if (before * course < 0).any():  # a run ends before the next begins
            return np.inf
        misfit = to_left * abs(left - course) + to_right * abs(right - course) + 0.1 * abs(course)
        ends = (before != course) * (1 + sharp * (abs(change - course + before) - abs(change)))
        at_once = 1 + min(0, sharp[0] * (abs(change[0] - course[0]) - abs(change[0])))
        return misfit.sum() + ends.sum() + at_once * abs(course[0])

    evidence[5, 0, 0] = sharp[0] = 0
    found = np.empty((1, 7), np.float32)
    likeliest_runs(evidence, levels, 1.0, 0.1, found)
    assert cost(found[0]) == pytest.approx(min(cost(np.array(x) - 1) for x in np.ndindex((3,) * 7)))


def test_scan_gaps_of_undeclared_zeros_are_not_taken_for_stripes():
    gappy = np.where((ROWS + 0.15 * COLUMNS) % 33 < 6, 0, SCENE).astype(np.uint16)
    assert np.array_equal(restore_array(gappy), gappy)


def test_samples_that_a_stripe_clipped_leave_no_streak_and_saturated_ground_stays():
    ground = 110 + 35 * (SCENE[:1] - SCENE[0].mean()) / SPREAD[:1]
    ground[:, 100:104, 60:64] = ground[:, 200, 200] = 900
    offsets = 10 * by_line(COLUMNS)[:1] - 90 * (COLUMNS % 50 == 17) + 110 * (COLUMNS % 70 == 33)
    striped = np.rint(ground + offsets).clip(0, 255).astype("u1")
    result, clipped = restore_array(striped), np.isin(striped, (0, 255)) & (ground < 255)
    assert clipped.sum() > 300 and np.abs(result - ground)[clipped].mean() < 15
    assert (result[ground == 900] == 255).all()
    assert np.array_equal(restore_array(striped, tile=64), result)


def test_strong_offsets_and_gains_leave_no_stripes_on_calm_water():
    truth = landscape(256, seed=3).astype(np.float32)
    striped = restore_array(truth, Degrade(noise="stripes", sigma=150))
    errors = restore_array(striped, Clean(noise="none", stripes="auto")) - truth
    is_water = truth[3] == truth[3].min()
    steps = np.diff(errors)[:, is_water[:, 1:] & is_water[:, :-1]]
    assert steps.shape[1] > 2000 and steps.std() < 2

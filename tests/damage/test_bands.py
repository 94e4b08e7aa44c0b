"""Each band is judged on its own evidence, at its own resolution, and with what its file says."""

import json
import shlex

import numpy as np
import pytest
import rasterio
from rasterio.enums import Resampling
from support import blobs, gain, grainy, read, refuse, restore_with_report, succeed, terrain, write

from tiledmap import Clean, estimate, restore_array
from tiledmap.damage.recognition.metadata import BandMetadata
from tiledmap.damage.recognition.verdicts import choose, pooled

SCENE = terrain(160)
POWER = (SCENE[2] / 6000) ** 2
SAR = POWER * np.random.default_rng(1).gamma(4, 1 / 4, POWER.shape)
ANGLE = 33 + 0.002 * np.indices(POWER.shape).sum(axis=0)
FLAGS = np.array([21824, 21952, 22080, 22280, 23888])[blobs((5, 160, 160)).argmax(axis=0)]


def named(path, pixels, *names):
    return write(path, pixels, lambda file: setattr(file, "descriptions", names))


def test_bands_with_different_damage_share_a_file_and_the_printed_options_repeat_the_run(tmp_path):
    stack = np.array([SAR, ANGLE, *grainy(SCENE[:2], 150), FLAGS], np.float32)
    result, report = restore_with_report(stack, Clean(), tmp_path)
    found = report.estimates["bands"]
    assert [band["noise"] for band in found] == ["speckle", "none", "gaussian", "gaussian", "none"]
    assert (report.estimates["noise"], found[4]["is_image"]) == ("gaussian", False)
    assert np.array_equal(result[[1, 4]], stack[[1, 4]])
    assert np.array_equal(result[0], restore_array(stack[0]))
    assert gain(SCENE[:2], stack[2:4], result[2:4]) > 4
    succeed("clean", write("in.tif", stack), "out.tif", *shlex.split(report.flags), "--tile", 70)
    assert np.array_equal(read("out.tif"), result)


@pytest.mark.parametrize("method", [Clean(), Clean(sigma=150), Clean(noise="gaussian", fill=True)])
def test_flags_beside_images_keep_their_codes(method):
    stack = np.ma.masked_array([*grainy(SCENE, 150).clip(0), FLAGS], dtype=np.uint16)
    stack[:, 40:42] = np.ma.masked
    result = restore_array(stack, method)
    assert np.ma.allequal(result[3], stack[3])
    assert set(result[3].compressed()) == set(FLAGS.flat)
    assert gain(SCENE[:, 50:], stack[:3, 50:], result[:3, 50:]) > 4


def test_a_band_is_copied_if_its_name_says_that_it_is_no_image_unless_a_list_overrules_that():
    source = named("in.tif", grainy(SCENE[:2], 150), "B4", "local_incidence_angle")
    assert "Copying band 2" in succeed("clean", source, "a.tif").err
    succeed("clean", source, "b.tif", "--noise", "none,gaussian")
    unchanged = [(read(x) == read(source)).all(axis=(1, 2)).tolist() for x in ("a.tif", "b.tif")]
    assert unchanged == [[False, True], [True, False]]
    refuse("clean", source, "c.tif", "--noise", "none,none,none", saying="3 values for 2 bands")


def test_sound_bands_guide_a_noisy_one_and_stay_as_they_are():
    stack = SCENE.copy()
    stack[0] = grainy(SCENE[0], 150)
    result = restore_array(stack)
    assert np.array_equal(result[1:], stack[1:])
    assert gain(SCENE[0], restore_array(stack[0]), result[0]) > 0.7


@pytest.mark.parametrize(
    ("kernel", "factor"), [("nearest", 2), ("bilinear", 2), ("cubic", 2), ("cubic", 3)]
)
def test_a_band_that_gdal_enlarged_is_restored_at_its_own_resolution(kernel, factor):
    def enlarged(coarse):
        with rasterio.open(write("coarse.tif", coarse.astype(np.float32))) as file:
            fine = file.read(1, out_shape=(160 * factor,) * 2, resampling=Resampling[kernel])
        return fine[1:, 2:]  # so that the coarse grid does not start in the corner

    coarse = grainy(SCENE[2], 200)
    truth, noisy, ideal = map(enlarged, (SCENE[2], coarse, restore_array(coarse)))
    band = estimate(write("in.tif", noisy))["bands"][0]
    assert (band["noise"], band["enlarged_by"]) == ("gaussian", factor)
    assert band["sigma"] == pytest.approx(200, rel=0.1)
    result = restore_array(noisy)
    assert gain(truth, noisy, result) > gain(truth, noisy, ideal) - 0.3
    assert np.array_equal(restore_array(noisy, tile=101), result)


def test_a_smooth_band_is_not_taken_for_an_enlarged_one():
    found = estimate(write("in.tif", np.array([blobs((160, 160), size=6), ANGLE])))
    assert [(x["noise"], x["enlarged_by"]) for x in found["bands"]] == [("none", 1)] * 2


def test_noisy_whole_metres_on_a_plain_are_no_class_map():
    truth = 40 + 3 * blobs((160, 160), size=14)
    noisy = np.rint(grainy(truth, 1.2)).astype(np.int16)
    assert gain(truth, noisy, restore_array(noisy)) > 6


def test_filling_a_class_map_invents_no_class_although_its_noise_is_left():
    holed = FLAGS.astype(np.uint16)
    holed[20::32] = holed[21::32] = 0
    result = restore_array(holed, Clean(noise="none", fill=True), nodata=0)
    assert set(result.flat) == set(FLAGS.flat)
    assert np.array_equal(result[holed > 0], holed[holed > 0])


@pytest.mark.parametrize(
    ("name", "context", "favoured", "auxiliary"),
    [
        ("Sigma0_VV", "", "intensity", False),
        ("", "dB", "db", False),
        ("SR_B4", "", "none", False),
        ("QA_PIXEL", "", None, True),
        ("VV_incidence_angle", "", "intensity", True),
        ("shh savanna", "", None, False),
    ],
)
def test_what_a_file_says_shifts_the_odds(name, context, favoured, auxiliary):
    said = BandMetadata(name, context)
    assert next((kind for kind, odds in said.log_odds().most_common(1)), None) == favoured
    assert said.is_auxiliary == auxiliary


def test_close_evidence_takes_the_gentler_remedy_and_names_the_other():
    strengths = {"none": 0, "gaussian": 4, "speckle": 6}
    close = choose({"none": 0.1, "gaussian": 0.3, "speckle": 0.6}, strengths)
    assert (close.noise, close.runner_up, close.confidence) == ("gaussian", "speckle", 0.3)
    assert choose({"none": 0.1, "gaussian": 0.1, "speckle": 0.8}, strengths).runner_up is None


def test_other_bands_settle_a_doubtful_band_but_not_a_plain_one():
    odds = np.array([[0, 12], [0, 12], [0, 12], [0, -1], [0, -12]], float)
    assert pooled(odds).argmax(axis=1).tolist() == [1, 1, 1, 1, 0]


def test_doubt_is_said_with_the_option_that_picks_the_other(monkeypatch):
    monkeypatch.setattr("tiledmap.damage.gaussian.Gaussian.weigh", lambda self: 0.5)
    source = write("in.tif", SCENE[2])
    assert "--noise gaussian picks the other" in succeed("clean", source, "out.tif").err
    assert np.array_equal(read("out.tif"), read(source))
    assert "none, or gaussian" in succeed("estimate", source).out


def test_the_printed_line_stays_short_for_many_bands():
    mixing = np.random.default_rng(0).dirichlet(np.ones(3), 40)
    source = write("in.tif", grainy(np.einsum("bk,kyx->byx", mixing, terrain(64)), 150))
    assert max(map(len, succeed("clean", source, "out.tif").err.splitlines())) < 200
    assert len(json.loads(succeed("estimate", source, "--json").out)["bands"]) == 40
    assert "1-40" in succeed("estimate", source).out

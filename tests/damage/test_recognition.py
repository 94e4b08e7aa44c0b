"""Each kind of damage is recognised, measured and undone, the same way for any tiling."""

import hashlib
import json
import runpy
import shlex
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from threading import Thread

import numpy as np
import pytest
from scipy import ndimage
from support import blobs, flipped, gain, grainy, read, restore_with_report, succeed, terrain, write

from tiledmap import Clean, restore_array

SCRIPTS = Path(__file__).parents[2] / "scripts"
SCENE, SAR = terrain(192), (terrain(192, 1) / 2000) ** 2
WORDS = SCENE.astype(np.uint16)
BYTES = (SCENE / 20).astype(np.uint8)
CLASSES = np.array([11, 21, 42, 52, 71, 90], np.uint8)
MAP = CLASSES[blobs((6, 192, 192), size=4).argmax(axis=0)][None]


def random():
    return np.random.default_rng(3)


def speckle(looks, blur=0):
    return SAR * (grainy(np.zeros((2 * looks, 192, 192)), 1, blur=blur) ** 2).mean(axis=0)


def impulses(pixels, rate, values, shape=None):
    hit = np.random.default_rng(4).random(shape or pixels.shape) < rate
    return np.where(hit, values, pixels).astype(pixels.dtype)


def near(value, share=0.15):
    return pytest.approx(value, rel=share)


# name: the truth, the damaged raster, what must be found, and the least gain in decibels
CASES = {
    "gaussian": (
        SCENE,
        lambda: grainy(SCENE, np.array([60, 120, 240])[:, None, None]),
        {"noise": "gaussian", "sigma": near([60, 120, 240]), "correlation": None},
        4,
    ),
    "correlated": (
        SCENE,
        lambda: grainy(SCENE, 200, blur=0.7),
        {"noise": "gaussian", "sigma": near([200] * 3), "correlation": near([0.58] * 2)},
        3,
    ),
    "photons": (
        SCENE / 100,
        lambda: random().poisson(SCENE / 100).astype(np.uint16),
        {"noise": "poisson", "gain": near([1] * 3)},
        7,
    ),
    "poisson-gaussian": (
        SCENE,
        lambda: grainy(40 * random().poisson(SCENE / 40), 50),
        {"noise": "poisson", "gain": near([40] * 3, 0.25)},
        6,
    ),
    "bits-8": (
        BYTES,
        lambda: flipped(BYTES, 0.02),
        {"noise": "bitflip", "rate": near(0.02, 0.2)},
        15,
    ),
    "bits-16": (
        WORDS,
        lambda: flipped(WORDS, 0.1),
        {"noise": "bitflip", "rate": near(0.1, 0.2)},
        25,
    ),
    "bits-signed": (
        SCENE.astype(np.int16) - 1500,
        lambda: flipped(SCENE.astype(np.int16) - 1500, 0.005),
        {"noise": "bitflip", "rate": near(0.005, 0.25)},
        30,
    ),
    "bits-on-grain": (
        WORDS,
        lambda: flipped(grainy(SCENE + 0, 60).clip(0).astype(np.uint16), 0.01),
        {"noise": "bitflip", "sigma": near([60] * 3, 0.2)},
        30,
    ),
    "impulses": (
        SCENE,
        lambda: impulses(SCENE, 0.05, random().uniform(0, 5000, SCENE.shape)),
        {"noise": "impulse", "rate": near(0.05)},
        18,
    ),
    "salt": (
        BYTES,
        lambda: impulses(BYTES, 0.2, random().choice([0, 255], BYTES.shape)),
        {"noise": "impulse", "rate": near(0.2)},
        22,
    ),
    "salt-in-all-bands": (
        BYTES,
        lambda: impulses(BYTES, 0.05, random().choice([0, 255], (192, 192)), (192, 192)),
        {"noise": "impulse", "rate": near(0.05)},
        20,
    ),
    "salt-on-grain": (
        BYTES,
        lambda: impulses(grainy(BYTES, 5).clip(1, 254).round().astype(np.uint8), 0.03, 255),
        {"noise": "impulse", "sigma": near([5] * 3, 0.2)},
        18,
    ),
    "intensity": (
        SAR,
        lambda: speckle(1),
        {"noise": "speckle", "sar_scale": "intensity", "looks": near(1)},
        10,
    ),
    "amplitude": (
        SAR**0.5,
        lambda: speckle(1) ** 0.5,
        {"noise": "speckle", "sar_scale": "amplitude", "looks": near(1)},
        10,
    ),
    "decibels": (
        10 * np.log10(SAR),
        lambda: 10 * np.log10(speckle(3)),
        {"noise": "speckle", "sar_scale": "db", "looks": near(3)},
        6,
    ),
    "oversampled": (
        SAR,
        lambda: speckle(2, 1),
        {"noise": "speckle", "looks": near(2, 0.25), "correlation": near([0.53] * 2)},
        5,
    ),
    "labels": (
        MAP,
        lambda: impulses(MAP, 0.12, random().choice(CLASSES, MAP.shape)),
        {"noise": "labels", "rate": near(0.1)},
        7,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_damage_is_recognised_and_undone_whatever_the_tiles(tmp_path, name):
    truth, damage, expected, least = CASES[name]
    damaged = damage()
    result, report = restore_with_report(damaged, Clean(), tmp_path)
    assert {key: report.parameters[key] for key in expected} == expected
    assert result.dtype == damaged.dtype
    assert gain(truth, damaged, result) > least
    # The printed options stand for the estimates exactly.
    succeed(
        "clean",
        write("in.tif", damaged),
        "out.tif",
        *shlex.split(report.flags),
        "--tile",
        83,
        "--workers",
        2,
    )
    assert np.array_equal(read("out.tif"), result)
    if expected["noise"] == "speckle" and name != "decibels":
        power = 2 if name == "amplitude" else 1
        assert (result**power).mean() == pytest.approx((damaged**power).mean(), rel=0.02)
    if name == "labels":
        assert set(result.flat) <= set(CLASSES)


def test_a_sound_scene_and_its_ships_are_left_alone():
    scene = WORDS.copy()
    water = ndimage.binary_erosion(scene[-1] < 300, iterations=2)
    ships = water & (random().random(water.shape) < 0.01)
    scene[:, ships] += random().integers(1500, 3000, ships.sum(), np.uint16)
    result = restore_array(scene)
    assert ships.sum() > 10
    assert np.std(result - 1.0 * scene) < 0.02 * scene.std()
    assert result[:, ships] == pytest.approx(scene[:, ships], rel=0.02)


def test_ships_survive_the_repair_of_impulses():
    scene = WORDS.copy()
    scene[:, 5::23, 7::31] += 2500
    result = restore_array(impulses(scene, 0.02, random().integers(0, 7000, scene.shape)))
    assert np.median(result[:, 5::23, 7::31] / scene[:, 5::23, 7::31]) > 0.95


def test_spikes_in_smooth_terrain_do_not_vouch_for_themselves():
    rough = random().normal(size=(1, 256, 256))
    heights = sum(ndimage.gaussian_filter(rough, x) * x**2 for x in (1, 2, 4, 8, 16, 32))
    heights = 1500 + 350 * (heights - heights.mean()) / heights.std()
    heights += 2500 * np.abs(ndimage.gaussian_filter(rough[:, ::-1], 4))  # with sharp valleys
    hit = random().random(heights.shape) < 0.003
    spikes = (
        hit
        * random().choice([-1, 1], hit.shape)
        * np.random.default_rng(4).uniform(150, 600, hit.shape)
    )
    result = restore_array((heights + spikes).round().astype("i2"), Clean(noise="impulse"))
    assert np.mean(np.abs(result - heights)[hit] > 100) < 0.04


def test_bright_points_and_zero_borders_survive_despeckling():
    noisy = speckle(1)
    noisy[:, :, :20] = noisy[:, 100] = 0
    noisy[:, 50, 90] = 500
    result = restore_array(noisy)
    assert result[0, 50, 90] == pytest.approx(500, rel=0.01)
    assert np.array_equal(result == 0, noisy == 0)
    assert result[0, :, 20].mean() == pytest.approx(SAR[0, :, 20].mean(), rel=0.15)


def test_options_override_estimates(tmp_path):
    noisy = grainy(SCENE[:1], 100)
    gentle, report = restore_with_report(noisy, Clean(sigma=20), tmp_path)
    assert (report.parameters["noise"], report.parameters["sigma"]) == ("gaussian", 20)
    assert np.std(gentle - noisy) < np.std(restore_array(noisy) - noisy) / 3
    assert np.array_equal(restore_array(noisy, Clean(noise="none")), noisy)


def test_estimate_prints_what_clean_would_use():
    source = write("in.tif", grainy(SCENE, 100).astype(np.float32))
    found = json.loads(succeed("estimate", source, "--json").out)
    assert (found["noise"], found["sigma"]) == ("gaussian", near([100] * 3))
    assert found["command"].partition("OUT.tif ")[2] in succeed("clean", source, "out.tif").err
    assert found["command"] in succeed("estimate", source).out


def test_the_weights_were_fitted_on_the_statistics_as_they_are(monkeypatch):
    """If not, run scripts/fit_recognition.py."""
    monkeypatch.syspath_prepend(SCRIPTS)
    script = runpy.run_path(str(SCRIPTS / "fit_recognition.py"))
    with np.load(script["WEIGHTS"]) as weights:
        fitted = dict(zip(weights["statistics"].tolist(), weights["probe"], strict=True))
    assert script["probe"]() == pytest.approx(fitted, abs=1e-3)
    for seed in (*range(12), 20_000, 23_000):  # no sort of band has a statistic of its own
        damaged = script["as_cells"](script["case_of"](seed, script["Library"]()).damaged)
        found = script["statistics_of"]([script["BandSample"](x, x == x) for x in damaged])
        assert all(set(x) <= set(fitted) for x in found if x)


def test_public_data_is_refused_unless_it_has_its_hash(tmp_path, monkeypatch):
    (index := tmp_path / "index/some").mkdir(parents=True)
    with zipfile.ZipFile(index / "some-1.whl", "w") as wheel:
        wheel.write(write(tmp_path / "a.tif", WORDS), "data/a.tif")
    digest = hashlib.sha256((index / "some-1.whl").read_bytes()).hexdigest()
    (index / "index.html").write_text('<a href="some-1.whl#sha256=0">')
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=index.parent))
    Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("PIP_INDEX_URL", f"http://127.0.0.1:{server.server_port}")
    fetch, manifest = runpy.run_path(str(SCRIPTS / "public_data.py"))["fetch"], tmp_path / "m.toml"
    text = """format_version = 1
    [some]
    file = "some-1.whl"
    sha256 = "%s"
    rasters.crop = { member = "data/a.tif", window = [[2, 9], [0, 5]] }"""
    try:
        manifest.write_text(text % digest[::-1])
        with pytest.raises(SystemExit, match="not the file"):
            fetch(manifest, tmp_path / "data")
        manifest.write_text(text % digest)
        assert np.array_equal(read(*fetch(manifest, tmp_path / "data")), WORDS[:, 2:9, :5])
    finally:
        server.shutdown()
        server.server_close()

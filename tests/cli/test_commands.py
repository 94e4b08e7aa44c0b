import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import Image
from shared_demo import copy_demo
from skimage import metrics
from support import TRANSFORM, blobs, byte_scene, flipped, names_in, read, refuse, succeed, write

import tiledmap


@pytest.fixture
def scene():
    return write("in.tif", byte_scene((2, 150, 170)), nodata=0)


def test_degrade_restore_and_compare(scene):
    succeed("degrade", scene, "noisy.tif", "--noise", "bitflip", "--rate", 0.1)
    run = succeed("bitplane", "noisy.tif", "out.tif", "--tile", 64, "--workers", 2)
    assert run.out == ""
    assert "--rate" in run.err
    before = json.loads(succeed("compare", scene, "noisy.tif", "--json").out)
    after = json.loads(succeed("compare", scene, "out.tif", "--json", "--picture", "look.png").out)
    assert after["psnr"] > before["psnr"] + 2
    assert Image.open("look.png").width > 3 * 170
    assert names_in(".") == ["in.tif", "look.png", "noisy.tif", "out.tif"]
    with rasterio.open("out.tif") as out:
        assert (out.crs, out.transform, out.nodata) == ("EPSG:32612", TRANSFORM, 0)
        assert (out.profile["tiled"], out.profile["compress"]) == (True, "deflate")


def test_compare_agrees_with_scikit_image(monkeypatch):
    monkeypatch.setattr("tiledmap.workflow.comparison._STRIP_SAMPLES", 5000)
    one = byte_scene((2, 100, 90))
    other = flipped(one, 0.01)
    found = json.loads(succeed("compare", write("a.tif", one), write("b.tif", other), "--json").out)
    assert found["psnr"] == pytest.approx(metrics.peak_signal_noise_ratio(one, other))
    assert found["ssim"] == pytest.approx(metrics.structural_similarity(one, other, channel_axis=0))
    assert found["changed_pixels"] == (one != other).any(axis=0).sum()
    assert "infinite" in succeed("compare", "a.tif", "a.tif").out


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        ("bitplane missing.tif out.tif", "does not exist"),
        ("bitplane in.tif out.tif --alpha -1", "--alpha must be"),
        ("bitplane in.tif out.tif --alpha nan", "--alpha must be"),
        ("bitplane in.tif out.tif --rate 0.5", "below 0.5"),
        ("bitplane in.tif out.tif --alpha 1 --beta 1", "--alpha stands for"),
        ("bitplane in.tif out.tif --planes 0x100", "8-bit"),
        ("bitplane in.tif out.tif --tile 0", "--tile must be"),
        ("bitplane in.tif out.tif --bands 3", "has 2"),
        ("bitplane in.tif out.tif --nodata 300", "not a uint8"),
        ("bitplane in.tif out.tif --memory-limit lots", "such as 2GB"),
        ("bitplane in.tif out.tif --co NONSENSE=1", "NONSENSE"),
        ("bitplane in.tif out.tif --co COMPRESS=NONSENSE", "NONSENSE"),
        ("bitplane in.tif out.tif --alpah 1", "--alpha"),
        ("bitplane in.tif", "OUT"),
        ("clean in.tif out.tif --bands 2 1", "commas"),
        ("estimate .", "folder"),
        ("bitplane in.tif out.tif --beta 200", "--beta must be"),
        ("bitplane in.tif out.tif --memory-limit 1e999", "such as 2GB"),
        ("bitplane in.tif \udce9.tif", "UTF-8"),
        ("bitplane in.tif out.xyz", ".tif"),
        ("bitplane in.tif out.pgm", "--bands"),
        ("bitplane in.tif out.png --cog", "GeoTIFF"),
        ("bitplane in.tif nowhere/out.tif", "does not exist"),
        ("bitplane in.tif in.tif --overwrite", "overwrite the input"),
        ("bitplane in.tif out.tif --report in.tif --overwrite", "overwrite the input"),
        ("degrade in.tif out.tif --noise gaussian --looks 2", "takes --sigma"),
        ("degrade in.tif out.tif --noise gaussian --sigma 1,2,3", "3 values for 2 bands"),
    ],
)
def test_a_wrong_call_is_one_line_and_leaves_nothing(scene, words, saying):
    before = Path(scene).read_bytes()
    refuse(*words.split(), saying=saying)
    assert names_in(".") == ["in.tif"]
    assert Path(scene).read_bytes() == before


def test_a_mistyped_creation_option_is_refused_by_the_real_command(scene):
    words = ["clean", scene, "out.tif", "--co", "COMPRESS=FOO"]
    run = subprocess.run([sys.executable, "-m", "tiledmap", *words], capture_output=True, text=True)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)


def test_floats_are_refused_by_bitplane():
    refuse("bitplane", write("in.tif", np.ones((5, 5), np.float32)), "out.tif", saying="clean")


@pytest.mark.parametrize("kept", [0, 0.001, 0.6, 0.99])
def test_a_truncated_file_is_refused(scene, kept):
    content = Path(scene).read_bytes()
    Path(scene).write_bytes(content[: int(kept * len(content))])
    refuse("bitplane", scene, "out.tif", status=1, saying="truncated")
    assert names_in(".") == ["in.tif"]


def test_an_output_is_replaced_only_with_overwrite(scene):
    Path("out.tif").write_text("mine")
    refuse("bitplane", scene, "out.tif", saying="--overwrite")
    assert Path("out.tif").read_text() == "mine"
    assert succeed("bitplane", scene, "out.tif", "--overwrite", "--quiet").err == ""
    assert read("out.tif").shape == (2, 150, 170)


def test_the_demo_writes_rasters_and_a_picture_and_can_be_repeated(tmp_path_factory):
    copy_demo(tmp_path_factory, "show")
    Path("show/demo.png").unlink()  # the second run must be seen to write in this folder
    succeed("demo", "show")
    assert names_in("show") == ["damaged.tif", "demo.png", "original.tif", "restored.tif"]
    truth, damaged, restored = (
        read(f"show/{n}.tif") * 1.0 for n in ("original", "damaged", "restored")
    )
    assert np.std(restored - truth) < np.std(damaged - truth) / 3
    # The picture has a column for each kind of damage, with the cleaned scene below it.
    before, after = (
        np.array_split(half[:, 24:] * 1.0, 4, axis=2)
        for half in np.split(read("show/demo.png"), 2, 1)
    )
    for column in (0, 2, 3):  # speckle, stripes and bit errors are rough along the rows
        assert np.abs(np.diff(after[column])).mean() < np.abs(np.diff(before[column])).mean() / 2
    assert (after[1] > 240).all(axis=0).mean() < (before[1] > 240).all(axis=0).mean() / 4  # clouds


def test_compare_counts_the_wrong_labels_of_a_class_map():
    truth = np.array([11, 42, 71, 90], np.uint8)[blobs((4, 64, 64)).argmax(axis=0)]
    other = truth.copy()
    other[:16] += 1
    names = write("a.tif", truth), write("b.tif", other)
    said = succeed("compare", *names).out
    assert ("25.00% of the labels" in said, "PSNR" in said) == (True, False)
    assert json.loads(succeed("compare", *names, "--json").out)["wrong_labels"] == 0.25
    picture = write("c.tif", byte_scene((64, 64)))
    assert json.loads(succeed("compare", picture, picture, "--json").out)["wrong_labels"] is None


@pytest.mark.parametrize(
    ("options", "in_python", "at_the_shell"),
    [
        ({"max_gap": 0}, "`max_gap` must be", "--max-gap must be"),
        ({"max_gap": 5}, "applies to fill=True", "applies to --fill;"),
        ({"noise": "labels", "looks": 2}, 'noise="labels"', "--noise labels"),
    ],
)
def test_errors_name_arguments_in_python_and_flags_at_the_shell(options, in_python, at_the_shell):
    with pytest.raises(tiledmap.UsageError, match=in_python) as raised:
        tiledmap.Clean(**options)
    assert "--" not in str(pickle.loads(pickle.dumps(raised.value)))
    words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    refuse("clean", "in.tif", "out.tif", *words, saying=at_the_shell)


def test_a_file_name_is_not_taken_for_a_flag():
    with pytest.raises(tiledmap.UsageError, match=r"/--tile a--b --seed\.tif does not exist"):
        tiledmap.restore("--tile a--b --seed.tif", "out.tif")


def test_options_that_are_easily_mistaken_get_a_hint():
    ground = 300 + 50 * blobs((96, 96), size=8)
    looks = np.random.default_rng(0).gamma(4, 1 / 4, ground.shape)
    write("in.tif", (ground * np.sqrt(looks)).astype("f4"))
    write("mask.tif", (ground > 350).astype(np.uint8))
    said = succeed("clean", "in.tif", "out.tif", "--sar-scale", "db", "--mask", "mask.tif").err
    assert "give --sar-scale amplitude" in said and "--fill replaces them" in said
    write("db.tif", -10 * np.log10(ground * looks + 1, dtype="f4"))
    refuse("clean", "db.tif", "other.tif", "--sar-scale", "amplitude", saying="--sar-scale db")
    write("cube.img", ground.astype("f4"), driver="ENVI")
    refuse("clean", "cube.hdr", "other.tif", saying="give its data file, ")

"""Learning once with `--save-model`, and applying that with `--model`."""

import io
import pickle
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from damaged_rasters import COLUMNS, DAMAGED, ROWS, SCENE, stripes
from support import gain, grainy, names_in, read, refuse, succeed, write, write_model

from tiledmap import Clean, InputError, UsageError, restore, restore_array, restore_many
from tiledmap.methods.clean.saved import file as model_file
from tiledmap.methods.clean.stages import noise

NOISY = DAMAGED["gaussian"][0]()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "noisy.model"
    return path, restore_array(NOISY, Clean(noise="gaussian", save_model=path))


def forbid_estimating(monkeypatch):
    monkeypatch.setattr("tiledmap.methods.survey.read_cells", None)
    monkeypatch.setattr(noise, "diagnose", None)


def rewritten(path, old="", new="", digest=True, **members):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | members
    name = "tiledmap-model.json"
    members[name] = members[name].replace(old.encode(), new.encode())
    return write_model("edited.model", members, digest)


@pytest.mark.parametrize("name", DAMAGED)
def test_the_same_scene_gives_the_same_pixels_with_no_estimating(monkeypatch, name):
    make, options, step = DAMAGED[name]
    learned = restore(write("in.tif", make()), "learned.tif", Clean(save_model="m", **options))
    assert f'"type": "{step}"'.encode() in Path("m").read_bytes()
    forbid_estimating(monkeypatch)
    applied = restore("in.tif", "applied.tif", Clean(model="m"), tile=70, seed=5)
    np.testing.assert_array_equal(read("applied.tif"), read("learned.tif"))
    assert not np.array_equal(read("applied.tif"), read("in.tif"), equal_nan=True)
    assert applied.estimates["bands"] == learned.estimates["bands"]
    assert applied.counts["samples_changed"] == learned.counts["samples_changed"]
    assert model_file.encode_model(model_file.load_model("m")) == Path("m").read_bytes()


def test_side_outputs_are_the_same_either_way():
    write("in.tif", DAMAGED["holes"][0]())
    restore("in.tif", "out.tif", Clean(fill=True, save_model="m"))
    restore("in.tif", "one.tif", Clean(fill=True, uncertainty="learned.tif"))
    restore("in.tif", "two.tif", Clean(model="m", uncertainty="applied.tif"))
    np.testing.assert_array_equal(read("applied.tif"), read("learned.tif"))


def test_chips_are_treated_as_their_scene_is_and_the_file_is_read_once(monkeypatch, saved):
    Path("m").write_bytes(saved[0].read_bytes())
    reads, original = [], model_file._read
    monkeypatch.setattr(model_file, "_read", lambda x: reads.append(x) or original(x))
    monkeypatch.setattr(noise, "diagnose", None)  # a few cells are read, to check the model
    chips = [write(f"{left}.tif", NOISY[:, :, left : left + 56]) for left in (0, 56)]
    assert len(restore_many(chips, "out", Clean(model="m")).restored) == 2
    np.testing.assert_array_equal(read("out/0.tif")[..., :40], saved[1][..., :40])
    np.testing.assert_array_equal(read("out/56.tif")[..., 16:], saved[1][..., 72:])
    again = restore_many(chips, "out", Clean(model="m"))
    assert (len(again.skipped), again.notes, len(reads)) == (2, [], 1)


def test_another_rasters_own_stripes_are_removed():
    restore_array(SCENE + stripes(COLUMNS), Clean(save_model="m"))
    other = SCENE + stripes(COLUMNS, seed=1)
    assert gain(SCENE, other, restore_array(other, Clean(model="m"))) > 5
    assert np.std(restore_array(SCENE, Clean(model="m")) - SCENE) < 15


def test_a_chip_that_starts_inside_a_coarse_pixel():
    enlarged = DAMAGED["enlarged"][0]()
    whole = restore_array(enlarged, Clean(save_model="m"))
    chip = restore_array(enlarged[31:, 12:], Clean(model="m"))
    np.testing.assert_allclose(chip[40:, 40:], whole[71:, 52:], rtol=1e-5)
    with pytest.raises(UsageError, match="enlarged 2 times"):
        restore_array(grainy(SCENE[0], 200).astype(np.float32), Clean(model="m"))


def test_each_date_of_a_cube_is_treated_alike(saved):
    cube = xr.DataArray(np.stack([NOISY, NOISY]), dims=("time", "band", "y", "x"))
    np.testing.assert_array_equal(restore_array(cube, Clean(model=saved[0])), [saved[1]] * 2)
    with pytest.raises(UsageError, match="one date"):
        restore_array(cube, Clean(save_model="m"))


def test_a_model_fills_another_rasters_holes_up_to_the_width_that_is_asked():
    restore_array(NOISY, Clean(noise="none", fill=True, max_gap=2, save_model="m"), nodata=0)
    holed = NOISY * ~((abs(ROWS - 50) < 5) & (abs(COLUMNS - 50) < 5))
    holed[:, 20, 20] = 0
    assert np.sum(restore_array(holed, Clean(model="m"), nodata=0) == 0) == 2 * 81
    assert restore_array(holed, Clean(model="m", fill=True, max_gap=9), nodata=0).all()


def test_options_may_repeat_the_model_but_not_contradict_it(saved):
    report = restore(write("in.tif", NOISY), "out.tif", Clean(model=saved[0]))
    assert report.parameters["sigma"] == pytest.approx([100, 100], rel=0.15)
    succeed("clean", "in.tif", "again.tif", *shlex.split(report.flags))
    np.testing.assert_array_equal(read("again.tif"), saved[1])
    for words in ("--sigma 3", "--noise speckle", "--stripes rows", "--psf disc:2"):
        refuse("clean", "in.tif", "no.tif", "--model", saved[0], *words.split(), saying="contra")
    for words, saying in [
        ("--fill", "not learned to fill"),
        ("--series", "--series"),
        ("--save-model new", "drop one"),
    ]:
        refuse("clean", "in.tif", "no.tif", "--model", saved[0], *words.split(), saying=saying)
    refuse("clean", "in.tif", "again.tif", "folder", "--save-model", "m", saying="--save-model")
    assert names_in(".") == ["again.tif", "in.tif", "out.tif"]


def test_a_raster_that_does_not_suit_the_model_is_refused():
    def labelled(path, pixels, names=("VV", "VH"), scale=0.1):
        def edit(file):
            file.descriptions, file.scales = names[: file.count], [scale] * file.count

        return write(path, pixels, edit)

    succeed("clean", labelled("in.tif", NOISY), "out.tif", "--save-model", "m")
    for path, saying in [
        (labelled("one.tif", NOISY[0]), "2 bands"),
        (labelled("floats.tif", NOISY.astype(np.float32)), "float32"),
        (labelled("swapped.tif", NOISY, ("VH", "VV")), "another order"),
        (labelled("scaled.tif", NOISY, scale=0.5), "scale"),
        (labelled("thin.tif", NOISY[:, :3]), "at least"),
    ]:
        refuse("clean", path, "no.tif", "--model", "m", saying=saying)
    succeed("clean", "swapped.tif", "yes.tif", "--model", "m", "--bands", "2,1")


def test_a_file_that_is_damaged_newer_or_no_model_is_refused(saved):
    whole, pickled = saved[0].read_bytes(), io.BytesIO()
    np.save(pickled, np.array([print], object))
    middle = len(whole) // 2
    write("in.tif", NOISY)

    def refused(path, saying="damaged", status=1):
        for target in ("out.tif", "folder/"):
            refuse("clean", "in.tif", target, "--model", path, saying=saying, status=status)

    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in (b"", whole[:middle], flipped, pickle.dumps({})):
        Path("bad.model").write_bytes(content)
        refused("bad.model")
    refused("in.tif")
    refused(rewritten(saved[0], **{"0.npy": pickled.getvalue()}))
    refused(rewritten(saved[0], '"Additive"', '"os.system"'))
    refused(rewritten(saved[0], '"centre"', '"middle"'))
    refused(rewritten(saved[0], '"rows": 5', '"rows": 6', digest=False), "changed")
    refused(rewritten(saved[0], 'version": 1', 'version": 2'), "upgrade")
    refused("absent.model", "no file", 2)
    assert names_in(".") == ["bad.model", "edited.model", "in.tif"]


def test_a_model_appears_with_its_output_and_replaces_nothing_unasked(monkeypatch):
    words = "clean", write("in.tif", NOISY), "out.tif", "--noise", "none", "--save-model"
    refuse(*words, "in.tif", "--overwrite", saying="overwrite the input")
    refuse(*words, "out.tif", saying="same name")
    Path("m").write_text("mine")
    refuse(*words, "m", saying="exists")

    def fail(*_):
        raise InputError("cut off")

    with monkeypatch.context() as patch:
        patch.setattr("tiledmap.workflow.outputs.Outputs.publish", fail)
        refuse(*words, "m", "--overwrite", "--quiet", status=1)
    assert (names_in("."), Path("m").read_text()) == (["in.tif", "m"], "mine")
    succeed(*words, "m", "--overwrite")
    refuse(*words[:3], "--model", "m", "--report", "m", "--overwrite", saying="the input")
    refuse(*words[:2], "all/", "--model", "m", "--report", "m", "--overwrite", saying="the input")


@pytest.mark.parametrize("name", DAMAGED)
def test_no_array_of_another_shape_or_type_reaches_a_kernel(name):
    make, options, _ = DAMAGED[name]
    restore_array(make(), Clean(save_model="m", **options))
    with zipfile.ZipFile("m") as archive:
        arrays = {x: np.load(archive.open(x)) for x in archive.namelist() if x.endswith(".npy")}
    for member, array in arrays.items():
        for wrong in (array[..., None], np.concatenate([array, array[..., :1]], -1), array[:0]):
            if name == "blur" and wrong.ndim == array.ndim == 2 and array.size > 9 and wrong.size:
                continue  # a point-spread function may have any size
            np.save(content := io.BytesIO(), wrong)
            with pytest.raises(InputError, match="does not fit"):
                model_file._read(rewritten("m", **{member: content.getvalue()}))


@pytest.mark.parametrize(
    ("old", "new"),
    [('"rows": 5', '"rows": 6'), ('"bands": [0, 1]', '"bands": [0, 7]'), ('ide": ', 'ide": -')],
)
def test_no_number_that_contradicts_the_arrays_reaches_a_kernel(saved, old, new):
    with pytest.raises(InputError, match="does not fit"):
        model_file._read(rewritten(saved[0], old, new))


def test_a_file_that_unpacks_to_far_more_than_its_size_is_not_unpacked(monkeypatch):
    with zipfile.ZipFile("bomb", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("tiledmap-model.json", bytes(30_000_000))
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(InputError, match="far more than its size"):
        model_file._read("bomb")

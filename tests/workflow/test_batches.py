"""What counts as an input of a batch, and what as done."""

import hashlib
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from support import TRANSFORM, byte_scene, names_in, read, succeed, write

from tiledmap import BitPlane, Clean, UsageError, restore, restore_many
from tiledmap.raster import provenance
from tiledmap.raster.formats.folders import output_names
from tiledmap.raster.info import Band, RasterInfo

SCENE = byte_scene((2, 40, 50))
COPY = Clean(noise="none")
ELSEWHERE = [
    {"pixels": SCENE[:, :30]},
    {"pixels": SCENE, "transform": TRANSFORM * rasterio.Affine.translation(1, 0)},
    {"pixels": SCENE, "crs": "EPSG:32613"},
]


def recorded(path):
    with rasterio.open(path) as dataset:
        return dataset.tags()["TILEDMAP_SOURCE"]


def test_a_fingerprint_follows_the_content_alone():
    pixels = np.resize(SCENE, (1, 1500, 1700))
    restore(write("a.tif", pixels), "one.tif", COPY, tile=300)
    restore(write("b.png", pixels, driver="PNG"), "two.tif", COPY)
    assert recorded("one.tif") == recorded("two.tif")
    os.renames("one.tif", "out/b.tif")
    assert restore_many("b.png", "out", COPY).skipped


def test_version_1_of_the_fingerprint_stays_as_it_is():
    restore(write("a.tif", np.arange(6, dtype="uint16").reshape(2, 3)), "out.tif", COPY)
    content = b"2 3 1 uint16" + bytes([0, 0, 1, 0, 2, 0, 3, 0, 4, 0, 5, 0])
    assert recorded("out.tif") == "1:all:" + hashlib.sha256(content).hexdigest()[:32]


def test_a_huge_raster_is_only_sampled():
    windows = []
    info = RasterInfo(2_000_000, 4_000_000, "uint8", (Band(),))
    provenance.fingerprint(info, lambda x: windows.append(x) or np.zeros((1, *x.shape)), None)
    assert sum(window.area for window in windows) == 32 * 256**2
    assert len({x.top for x in windows}) == len({x.left for x in windows}) == 32


@pytest.mark.parametrize("other", [{"pixels": SCENE ^ (SCENE.max() == SCENE)}, *ELSEWHERE])
@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_an_output_of_another_source_fails_its_scene_and_stays(name, other):
    for day, given in (("june", {"pixels": SCENE}), ("july", other)):
        os.mkdir(day)
        restore(write(f"{day}.tif", **given), f"{day}/{name}", COPY)
    restore_many("june", "out", COPY)
    (error,) = restore_many("july", "out", COPY).failed.values()
    assert "was not made from" in str(error)
    shutil.copytree("june", "copy")
    batch = restore_many("copy", "out", COPY)
    assert (len(batch.skipped), batch.failed, batch.notes) == (1, {}, [])


def test_outputs_without_a_fingerprint_are_judged_by_their_grid():
    os.mkdir("out")
    tags = {"TILEDMAP_VERSION": "0.1.0", "TILEDMAP_OPTIONS": "clean --noise none"}
    write("out/a.tif", SCENE, lambda dataset: dataset.update_tags(**tags))
    assert restore_many(write("a.tif", SCENE), "out", COPY).skipped
    for other in [*ELSEWHERE, {"pixels": SCENE, "crs": None, "transform": None}]:
        assert restore_many(write("a.tif", **other), "out", COPY).failed
    for header, outcome in ((b"2 3", "restored"), (b"2 3", "skipped"), (b"3 2", "failed")):
        Path("b.pgm").write_bytes(b"P5 " + header + b" 255 abcdef")
        assert getattr(restore_many("b.pgm", "out", COPY), outcome)


def test_a_file_that_tiledmap_did_not_make_is_not_done():
    os.mkdir("out")
    Path("out/a.tif").touch()
    write("out/b.tif", SCENE)
    assert len(restore_many([write("a.tif", SCENE), write("b.tif", SCENE)], "out").failed) == 2


@pytest.mark.parametrize("method", [Clean(), Clean(sigma=5), BitPlane()])
def test_other_options_are_skipped_and_said(method):
    write("a.tif", SCENE // 16)
    assert restore_many("a.tif", "out", method, bands=[2, 1]).restored
    assert restore_many("a.tif", "out", method, bands=[2, 1]).notes == []
    for batch in (
        restore_many("a.tif", "out", method),
        restore_many("a.tif", "out", Clean(sigma=7), bands=[2, 1]),
    ):
        assert batch.skipped
        assert "other options" in batch.notes[0]


def test_all_in_a_folder_is_restored_or_named_except_sidecars():
    os.makedirs("in/deeper")
    write("in/a.tif", SCENE, tfw="YES")
    write("in/a.tif.ovr", SCENE[:, ::2, ::2])
    write("in/a.bsq", SCENE // 2, driver="ENVI")
    write("in/cube", SCENE, driver="ENVI")
    write("in/dem.ers", SCENE, driver="ERS")
    write("in/grid.txt", SCENE[0], driver="AAIGrid")
    write("in/.hidden.tif", SCENE)
    Path("in/cube.txt").write_text("notes " * 1000)
    said = succeed("clean", "in", "out", "--noise", "none").err
    assert names_in("out") == ["a.tif", "a_bsq.tif", "cube.tif", "dem.tif", "grid.tif"]
    assert np.array_equal(read("out/a_bsq.tif"), SCENE // 2)
    left_out = [line.split(",")[0].rpartition("/")[2] for line in said.split("Left out ")[1:]]
    assert left_out == [".hidden.tif", "cube.txt", "deeper"]


def test_names_of_outputs():
    expected = {
        'NETCDF:"/d/a.nc":b1': "a_b1.tif",
        'HDF5:"/d/a.h5"://grid/b2': "a_grid_b2.tif",
        "/vsizip/{/d/a.zip}/in/b.jp2": "b.tif",
        "zip:///d/a.zip!c.tif": "c.tif",
        "/vsigzip//d/d.asc.gz": "d.tif",
        "vrt:///d/e.tif?bands=2": "e_bands_2.tif",
        "https://example.org/f%20g.tiff?token=a/b.c": "f g.tiff",
        "/vsicurl/https://example.org/h.tif?token=a/b.c": "h.tif",
        "s3://b/what?#1.zarr": "what?#1.zarr",
        "/d/i.png": "i_png.tif",
        "/d/i.jp2": "i_jp2.tif",
    }
    assert output_names(list(expected)) == expected
    assert len(set(output_names([f"https://example.org/get?id={n}" for n in "12"]).values())) == 2
    with pytest.raises(UsageError, match="both become"):
        output_names(["/june/a.tif", "/july/a.tif"])

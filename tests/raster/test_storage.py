"""Names are taken literally, and storage that fails gives one line and loses no work."""

import ntpath
import os
import socket
import tarfile
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from stores import forget_clients, pixels_of
from support import byte_scene, names_in, read, refuse, succeed, write

from tiledmap import Clean, InputError, TiledmapError, UsageError, restore, restore_many
from tiledmap.engine.destination import claim
from tiledmap.raster.formats.registry import open_source
from tiledmap.raster.storage import locations
from tiledmap.raster.storage.locations import normalised

SCENE = byte_scene((1, 40, 50))
COPY = Clean(noise="none")
ODD = "a[1]*? #%41::!é@{b}"


def tiff(pixels=SCENE, **profile):
    return Path(write("in.tif", pixels, **profile)).read_bytes()


@pytest.mark.parametrize("kind", [".tif", ".zarr", ".pgm"])
@pytest.mark.parametrize("stem", [ODD, "zip:a", "é" * 125])
def test_any_local_name_works(stem, kind):
    os.mkdir(ODD)
    restore(write("in.tif", SCENE), f"{ODD}/{stem}{kind}", COPY)
    restore(f"{ODD}/{stem}{kind}", f"{stem}.tif", COPY, work_dir=f"{ODD}/{ODD}")
    assert np.array_equal(read(os.path.abspath(f"{stem}.tif")), SCENE)
    assert names_in(ODD) == [stem + kind]


@pytest.mark.parametrize("kind", [".tif", ".zarr", ".pgm"])
@pytest.mark.parametrize("stem", ["a[1]", ODD])
def test_any_key_works_and_spares_its_neighbours(store, stem, kind):
    for key in (f"a1{kind}/.zgroup", f"{stem}{kind}2/.zgroup", f"{stem}{kind}.bak"):
        store.put(key, b"{}")
    before, target = store.contents(), f"{store.root}/{stem}{kind}"
    restore(write("in.tif", SCENE), target, COPY)
    assert np.array_equal(pixels_of(target), SCENE)
    after = store.contents()
    own = [key for key in after if key.partition("/")[0] == stem + kind]
    assert {key: tag for key, tag in after.items() if key not in own} == before


def test_long_names_that_begin_alike_do_not_lock_each_other_out(tmp_path):
    with claim(f"{tmp_path}/{'a' * 120}1.tif", False):
        restore(write("in.tif", SCENE), f"{'a' * 120}2.tif", COPY)
    assert names_in(".") == [f"{'a' * 120}2.tif", "in.tif"]


@pytest.mark.parametrize(
    "name",
    [
        "/vsizip/a.zip/in.tif",
        "/vsizip/{a.zip}/in.tif",
        "/vsizip/{/vsitar/{a.tar}/a.zip}/in.tif",
        "/vsizip//vsitar/a.tar/a.zip/in.tif",
        "/vsizip/vsitar/a.tar/a.zip/in.tif",
        "/vsisubfile/0,in.tif",
        "zip://a.zip!in.tif",
        "zip+file://a.zip!/in.tif",
        "vrt://in.tif?bands=1",
        'vrt://NETCDF:"a.nc":Band1',
        'NETCDF:"a.nc":Band1',
        "netcdf:a.nc:Band1",
        "HDF5:a.nc://Band1",
        "GTIFF_DIR:1:in.tif",
        "GTIFF_DIR:1:/vsizip/a.zip/in.tif",
    ],
)
def test_a_relative_name_means_the_same_file_from_another_folder(name, monkeypatch):
    os.mkdir("day #1!")
    monkeypatch.chdir("day #1!")
    write("in.tif", SCENE)
    rasterio.shutil.copy("in.tif", "a.nc", driver="netCDF", FORMAT="NC4", WRITE_BOTTOMUP="NO")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("in.tif")
    with tarfile.open("a.tar", "w") as archive:
        archive.add("a.zip")
    source = open_source(name)
    monkeypatch.chdir("..")
    with source.open() as reader:
        assert np.array_equal(reader(source.info.bounds), SCENE)


def test_two_dots_after_a_link_mean_what_they_mean_to_the_system():
    os.makedirs("far/inner")
    os.symlink("far/inner", "link")
    assert normalised("link/../a.tif") == os.path.realpath("far/a.tif")


def test_a_member_of_a_store_on_windows(monkeypatch):
    monkeypatch.setattr(
        locations, "os", SimpleNamespace(path=ntpath, PathLike=os.PathLike, fspath=str)
    )
    member = normalised(r"C:\data\STORE.zarr\NAME")
    assert locations.parent_of(member) == r"C:\data\STORE.zarr"
    assert locations.parent_of("s3://b/STORE.zarr/a\\b") == "s3://b/STORE.zarr"


def test_files_beside_the_output_that_are_not_its_own_are_kept():
    write("in.tif", SCENE)
    write("out.tif.ovr", SCENE)
    Path("other.tfw").write_text("of other.tiff")
    refuse("clean", "in.tif", "out.tif", saying="out.tif.ovr")
    refuse("clean", "out.tif.ovr", "out.tif", "--overwrite", saying="overwrite the input")
    refuse("clean", "vrt://in.tif", "in.tif", "--overwrite", saying="overwrite the input")
    refuse("clean", "in.tif", "other.tif", "--co", "TFW=YES", "--quiet", status=1, saying="tfw")
    assert Path("other.tfw").read_text() == "of other.tiff"
    assert np.array_equal(read("out.tif.ovr"), SCENE)


def test_a_remote_file_is_read_afresh(store):
    store.put("other.tif", tiff())
    for url in (f"{store.root}/a.tif", f"{store.url}/{store.bucket}/b.tif"):
        with pytest.raises(InputError):
            open_source(url)
        for pixels in (SCENE, SCENE[:, :30] // 2):
            store.put(url[-5:], tiff(pixels))
            assert np.array_equal(pixels_of(url), pixels)


@pytest.mark.parametrize(
    "variables",
    [
        {},
        {"AWS_NO_SIGN_REQUEST": "YES"},
        {
            "AWS_NO_SIGN_REQUEST": "YES",
            "AWS_ACCESS_KEY_ID": "revoked",
            "AWS_SECRET_ACCESS_KEY": "x",
        },
    ],
)
def test_a_public_bucket_needs_no_keys(store, monkeypatch, variables):

    store.put("v1.0/a.tif", tiff())
    store.put("v1.0/notes.txt", b"no raster")
    for name in ("b.pgm", "c.zarr"):
        restore("in.tif", name, COPY)
    for file in [Path("b.pgm"), *filter(Path.is_file, Path("c.zarr").rglob("*"))]:
        store.put(f"v1.0/{file.as_posix()}", file.read_bytes())
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    for name, value in (variables | {"AWS_ENDPOINT_URL_S3": store.url}).items():
        monkeypatch.setenv(name, value)
    forget_clients()
    try:
        assert "notes.txt" in succeed("clean", f"{store.root}/v1.0", "out", "--noise", "none").err
        succeed("clean", f"{store.root}/v1.0/c.zarr/band_data", "out/d.tif", "--noise", "none")
    finally:
        forget_clients()
    assert names_in("out") == ["a.tif", "b.pgm", "c.zarr", "d.tif"]
    assert all(np.array_equal(pixels_of(file), SCENE) for file in Path("out").iterdir())


@pytest.mark.parametrize(
    "words",
    [
        ("in.tif", "s3://down/a.tif"),
        ("in.tif", "s3://down/folder/"),
        ("in.tif", "out.tif", "--work-dir", "s3://down/work"),
        *((f"s3://down/{name}", "out.tif") for name in ("a.tif", "a.pgm", "a.zarr", "folder")),
    ],
)
def test_a_store_that_refuses_connections_gives_one_line(store, monkeypatch, words):
    write("in.tif", SCENE)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{held.getsockname()[1]}")
        refuse("clean", *words, "--quiet", status=1, saying=" is up")
    assert names_in(".") == ["in.tif"]


@pytest.mark.parametrize(
    ("stage", "work_dir"), [("staging", "work"), ("restoring", None), ("writing", "work")]
)
def test_an_outage_keeps_the_work(store, stage, work_dir):
    pixels = byte_scene((1, 64, 192))
    source = store.put("in.tif", tiff(pixels, tiled=True, blockxsize=64, blockysize=64))
    options = {"method": Clean(sigma=5), "tile": 64, "workers": 1, "work_dir": work_dir}

    def fail(event):
        if event.stage == stage and event.done == 1:
            store.go_down()

    with pytest.raises(TiledmapError, match=" is up"):
        restore(source, f"{store.root}/out.tif", progress=fail, **options)
    store.come_back()
    assert restore(source, f"{store.root}/out.tif", **options).counts["tasks_resumed"] > 0
    restore("in.tif", "expected.tif", Clean(sigma=5))
    assert np.array_equal(pixels_of(f"{store.root}/out.tif"), read("expected.tif"))
    assert list(store.contents()) == ["in.tif", "out.tif"]


@pytest.mark.parametrize("cut_at", ["band_data/.zarray", "a.zarr/.zgroup"])
def test_a_half_uploaded_store_is_not_done(store, cut_at):
    restore(write("in.tif", SCENE), "a.zarr", COPY)
    store.go_down_at_upload_of(cut_at)
    for outcome in ("failed", "restored", "skipped"):
        assert getattr(restore_many("a.zarr", store.root, COPY, work_dir="work"), outcome)
        store.come_back()
    assert np.array_equal(pixels_of(f"{store.root}/a.zarr"), SCENE)
    assert all(key.startswith("a.zarr/") for key in store.contents())


def test_objects_that_are_no_store_are_not_replaced(store):
    store.put("a.zarr/thesis.txt", b"mine")
    with pytest.raises(UsageError, match="is a folder"):
        restore(write("in.tif", SCENE), f"{store.root}/a.zarr", COPY, overwrite=True)
    assert list(store.contents()) == ["a.zarr/thesis.txt"]


def vrt_of(source):
    return (
        '<VRTDataset rasterXSize="50" rasterYSize="40"><VRTRasterBand dataType="Byte" band="1">'
        f"<SimpleSource><SourceFilename>{source}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )


def test_the_source_of_a_nested_vrt_is_an_input():
    Path("inner.vrt").write_text(vrt_of(write("in.tif", SCENE)))
    Path("outer.vrt").write_text(vrt_of("inner.vrt"))
    refuse("clean", "outer.vrt", "in.tif", "--overwrite", saying="overwrite the input")


def test_a_local_vrt_of_a_public_object_needs_no_keys(store, monkeypatch):
    Path("a.vrt").write_text(vrt_of(store.put("a.tif", tiff()).replace("s3://", "/vsis3/")))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert np.array_equal(pixels_of("a.vrt"), SCENE)


def test_a_lost_source_of_a_vrt_never_reads_as_empty():
    Path("a.vrt").write_text(vrt_of("lost.tif"))
    with rasterio.open(vrt_of(write("in.tif", SCENE))) as other:
        other.read()  # GDAL remembers failures for as long as any VRT is in use
        for _ in range(4):
            with pytest.raises(InputError):
                pixels_of("a.vrt")

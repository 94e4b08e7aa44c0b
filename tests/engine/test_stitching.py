"""Outputs that are strung together from blocks, against those that GDAL and zarr write whole."""

import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
import zarr
from rasterio.control import GroundControlPoint
from support import blobs, byte_scene, names_in, read, write

from tiledmap import Clean, restore
from tiledmap.engine import stitching
from tiledmap.raster.formats.gdal import tiff_plan
from tiledmap.raster.formats.gdal.tiff_directories import OFFSETS, SIZES, Dialect
from tiledmap.raster.formats.zarr.chunks import Chunking

COPY = Clean(noise="none")
SCENE = byte_scene((4, 301, 534))
GAPS = blobs(SCENE.shape, 1, 9) > 1


def annotate(target):
    target.descriptions, target.scales = list("abcd"), (0.1, 0.2, 0.3, 0.4)
    target.update_tags(AREA_OR_POINT="Point")
    target.update_tags(ns="SURVEY", flight="7")
    target.update_tags(2, ns="LAB", gain="3")


def locate(target):
    target.gcps = [GroundControlPoint(n, n * n, 10 + n, 50 - n) for n in range(3)], "EPSG:4326"


def with_band_masks():
    flags = {f"INTERNAL_MASK_FLAGS_{band}": "0" for band in (1, 2)}
    write("in.tif.msk", ~GAPS[:2] * np.uint8(255), lambda target: target.update_tags(**flags))
    return write("in.tif", SCENE[:2])


SOURCES = {
    "annotated": lambda: write("in.tif", SCENE * np.uint16(99), annotate),
    "floats": lambda: write("in.tif", np.where(GAPS, -9, SCENE / 7).astype("f4"), nodata=-9),
    "points": lambda: write("in.tif", SCENE[0], locate, crs=None, transform=None),
    "12 bits": lambda: write("in.tif", SCENE[:2] * np.uint16(16), nbits=12),
    "mask": lambda: write("in.tif", SCENE[:3], lambda target: target.write_mask(~GAPS[0])),
    "band masks": with_band_masks,
    "alpha": lambda: write("in.tif", SCENE * ~GAPS[0], photometric="rgb", alpha="yes"),
    "rgb": lambda: write("in.tif", SCENE[:3], photometric="rgb"),
    "many bands": lambda: write("in.tif", np.tile(SCENE[:, :40], (5, 1, 1))),
    "palette": lambda: write(
        "in.tif", SCENE[0] // 64, lambda target: target.write_colormap(1, {1: (9, 8, 7, 255)})
    ),
    "holes": lambda: write("in.tif", np.pad(SCENE[0, :, :99], ((0, 0), (0, 600))), nodata=0),
}
CASES = [
    *((source, cog, "") for source in SOURCES for cog in (False, True)),
    ("annotated", False, "COMPRESS=ZSTD INTERLEAVE=BAND BLOCKXSIZE=128 BLOCKYSIZE=48 TFW=YES"),
    ("annotated", False, "COMPRESS=LZW ENDIANNESS=BIG BIGTIFF=YES"),
    ("annotated", False, "COMPRESS=NONE PROFILE=BASELINE"),
    ("floats", False, "COMPRESS=LERC_ZSTD MAX_Z_ERROR=0.5"),
    ("mask", False, "COMPRESS=PACKBITS INTERLEAVE=BAND"),
    ("rgb", False, "COMPRESS=JPEG PHOTOMETRIC=YCBCR JPEG_QUALITY=60"),
    ("alpha", False, "COMPRESS=WEBP"),
    ("holes", False, "SPARSE_OK=YES"),
    ("holes", True, "SPARSE_OK=YES BLOCKSIZE=128"),
    ("mask", True, "COMPRESS=ZSTD BLOCKSIZE=128 BIGTIFF=YES"),
    ("alpha", True, "COMPRESS=JPEG QUALITY=90 OVERVIEW_QUALITY=50"),
    ("rgb", True, "OVERVIEW_COMPRESS=JPEG"),
    ("annotated", True, "OVERVIEW_RESAMPLING=CUBIC OVERVIEW_COUNT=3"),
    ("annotated", True, "OVERVIEW_RESAMPLING=NEAREST BLOCKSIZE=128"),
    ("annotated", True, "OVERVIEWS=NONE"),
]


def described(path, **level):
    with rasterio.open(path, **level) as x:
        domains = [(band, name) for band in (0, *x.indexes) for name in x.tag_namespaces(band)]
        tags = {key: x.tags(*key) for key in domains if key[1] != "DERIVED_SUBDATASETS"}
        points = [(point.row, point.col, point.x, point.y) for point in x.gcps[0]]
        bands = x.descriptions, x.scales, x.colorinterp, x.mask_flag_enums, x.overviews(1)
        profile = dict(x.profile, transform=None) if points else x.profile  # it is unset memory
        return profile, x.tags(), tags, points, bands


def pixels_and_masks(path, **level):
    with rasterio.open(path, **level) as source:
        return source.read().astype(float), source.read_masks()


@pytest.mark.parametrize(("source", "cog", "options"), CASES)
def test_a_geotiff_is_as_gdal_writes_it(monkeypatch, source, cog, options):
    given = {"cog": cog, "co": options.split(), "tile": 200}
    for folder in ("ours", "gdals"):
        os.mkdir(folder)
    with monkeypatch.context() as patch:
        patch.delattr(stitching, "_write_alone")
        restore(SOURCES[source](), "ours/a.tif", COPY, **given)
    monkeypatch.setattr(stitching, "plan_geotiff", lambda *_: None)
    restore("in.tif", "gdals/a.tif", COPY, **given)
    assert names_in("ours") == names_in("gdals")
    for side in set(names_in("ours")) - {"a.tif", "a.tif.msk"}:
        assert Path("ours", side).read_bytes() == Path("gdals", side).read_bytes()
    assert described("ours/a.tif") == described("gdals/a.tif")
    assert np.array_equal(pixels_and_masks("ours/a.tif"), pixels_and_masks("gdals/a.tif"))
    for level in range(len(described("gdals/a.tif")[-1][-1])):
        paths = "ours/a.tif", "gdals/a.tif"
        ours, gdals = (pixels_and_masks(path, overview_level=level) for path in paths)
        assert described(paths[0], overview_level=level) == described(
            paths[1], overview_level=level
        )
        np.testing.assert_allclose(ours[0], gdals[0], rtol=1e-6)
        np.testing.assert_array_equal(ours[1], gdals[1])


@pytest.mark.parametrize("cog", [False, True])
def test_tiles_and_threads_change_no_byte(cog):
    write("in.tif", byte_scene((1101, 1203)) / np.float32(7))
    for name, tile, workers in (("a.tif", 100, 1), ("b.tif", 1024, 2)):
        restore("in.tif", name, COPY, cog=cog, tile=tile, workers=workers)
    assert Path("a.tif").read_bytes() == Path("b.tif").read_bytes()


def test_a_cog_is_laid_out_as_its_header_declares():
    restore(SOURCES["mask"](), "out.tif", COPY, cog=True, co=["BLOCKSIZE=128"], tile=256)
    file = Path("out.tif").read_bytes()
    dialect = Dialect.of(file)
    assert b"MASK_INTERLEAVED_WITH_IMAGERY=YES" in dialect.preamble(file)
    blocks = []
    with rasterio.open("out.tif") as source:
        levels = len(source.overviews(1))
    directories = dialect.read(file)
    images, masks = (
        [directories[0], *directories[2 : 2 + levels]],
        [directories[1], *directories[2 + levels :]],
    )
    for pair in reversed(list(zip(images, masks, strict=True))):
        lists = [[dialect.numbers(x[tag]) for tag in (OFFSETS, SIZES)] for x in pair]
        blocks += np.transpose(lists, (2, 0, 1)).reshape(-1, 2).tolist()
    ends = [start + size + 4 for start, size in blocks]
    assert [start - 4 for start, _ in blocks[1:]] + [len(file)] == ends
    for start, size in blocks:
        assert int.from_bytes(file[start - 4 : start], "little") == size
        assert file[start + size - 4 : start + size] == file[start + size : start + size + 4]


def test_a_file_that_outgrows_a_classic_tiff_is_a_bigtiff(monkeypatch):
    monkeypatch.setattr(tiff_plan, "_CLASSIC_LIMIT", 10_000)
    restore(SOURCES["annotated"](), "out.tif", COPY, cog=True)
    assert Path("out.tif").read_bytes()[2] == 43
    assert np.array_equal(read("out.tif"), read("in.tif"))
    assert described("out.tif")[2][0, "IMAGE_STRUCTURE"]["LAYOUT"] == "COG"


def test_blocks_that_were_appended_early_leave_room_for_a_bigtiff_head(monkeypatch):
    monkeypatch.setattr(tiff_plan, "_CLASSIC_LIMIT", 10_000)
    restore(SOURCES["mask"](), "out.tif", COPY, tile=64, co=["BLOCKXSIZE=32", "BLOCKYSIZE=32"])
    assert Path("out.tif").read_bytes()[2] == 43
    assert np.array_equal(read("out.tif"), SCENE[:3])


@pytest.mark.parametrize(
    ("cog", "option"), [(False, "TILED=NO"), (True, "OVERVIEW_RESAMPLING=GAUSS")]
)
def test_what_has_no_blocks_of_its_own_is_written_whole(cog, option):
    restore(SOURCES["rgb"](), "out.tif", COPY, cog=cog, co=[option])
    assert np.array_equal(read("out.tif"), SCENE[:3])


@pytest.mark.parametrize("harm", [Path.unlink, lambda x: x.write_bytes(x.read_bytes()[::-1])])
def test_a_damaged_parcel_is_made_again(harm):
    waiting = [harm]

    def listen(event):
        if waiting and (event.stage, event.done) == ("writing", 2):
            waiting.pop()(min(Path().rglob("parcel-*")))

    report = restore(SOURCES["rgb"](), "out.tif", COPY, tile=256, workers=1, progress=listen)
    assert report.counts["chunks_repaired"] == 1
    assert np.array_equal(read("out.tif"), SCENE[:3])


def test_a_parcel_that_the_appending_thread_finds_damaged_is_made_again():
    lost = []

    def listen(event):
        if not lost and (event.stage, event.done) == ("writing", 1):
            lost.extend(Path().rglob("parcel-*"))
            for parcel in lost:
                parcel.unlink()

    report = restore(SOURCES["rgb"](), "out.tif", COPY, tile=256, workers=2, progress=listen)
    assert report.counts["chunks_repaired"] == 1
    assert np.array_equal(read("out.tif"), SCENE[:3])


@pytest.mark.parametrize(("dtype", "fill"), [("u1", None), (">i2", -3), ("f4", np.nan)])
def test_chunks_are_those_that_zarr_writes(dtype, fill):
    layout = {"shape": (3, 20, 30), "chunks": (2, 8, 16), "dtype": dtype, "fill_value": fill}
    array = zarr.create_group("a.zarr", zarr_format=2).create_array("a", **layout)
    array[...] = values = SCENE[:3, :20, :30]
    ours = dict(Chunking.of(array).encode((0, 8, 0), values[:, 8:]))
    assert len(ours) == 2 * 2 * 2
    assert ours == {key: Path("a.zarr", key).read_bytes() for key in ours}

"""Nothing is lost on the way to a GeoTIFF."""

import struct
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC
from support import (
    SHARED,
    blobs,
    byte_scene,
    command,
    grainy,
    names_in,
    needs_shared,
    read,
    refuse,
    succeed,
    write,
)

import tiledmap
from tiledmap.raster.formats.gdal.writing import _profile
from tiledmap.raster.formats.registry import open_source
from tiledmap.raster.sink import Request

SCENE = byte_scene((4, 40, 50))
COMMANDS = [
    "clean",
    "bitplane --alpha 1",
    "anneal --sigma 3",
    "sample --sweeps 2 --rate 0.1",
    "deblur --psf gaussian:1",
]
# One given setting spares the trial of settings, which is slow and has no bearing on metadata.
SETTINGS = {"anneal": " --depth 0.6", "deblur": " --order 1"}
QUICK_COMMANDS = [words + SETTINGS.get(words.split()[0], "") for words in COMMANDS]


def described(path):
    with rasterio.open(path) as source:
        points, points_crs = source.gcps
        own = {k: v for k, v in source.tags().items() if not k.startswith("TILEDMAP")}
        return {
            "grid": (source.shape, source.crs, source.transform),
            "gcps": ([(p.row, p.col, p.x, p.y, p.z or 0) for p in points], points_crs),
            "rpcs": source.rpcs and source.rpcs.to_dict(),
            "bands": (source.descriptions, source.scales, source.offsets, source.units),
            "type": (
                source.dtypes,
                str(source.nodatavals),
                source.tags(1, ns="IMAGE_STRUCTURE").get("NBITS"),
            ),
            "colours": (source.colorinterp, source.mask_flag_enums),
            "tags": ({"AREA_OR_POINT": "Area"} | own, source.tags(ns="SURVEY")),
            "band tags": [
                {k: v for k, v in source.tags(i).items() if not k.startswith("STATISTICS_")}
                for i in source.indexes
            ],
        }


def annotate(target):
    target.descriptions, target.units = ("red", "green", "blue", "près de l'infrarouge"), ["W"] * 4
    target.scales, target.offsets = (0.1, 0.2, 0.3, 0.4), (1, 2, 3, 4)
    target.colorinterp = [ColorInterp[name] for name in ("red", "green", "blue", "undefined")]
    target.update_tags(AREA_OR_POINT="Point", SENSOR="made up")
    target.update_tags(ns="SURVEY", flight="7")
    target.update_tags(2, wavelength="560", STATISTICS_MEAN="1")


def locate_by_points(target):
    terms = [1.0] + [0.001 * i for i in range(19)]
    target.gcps = (
        [GroundControlPoint(r, c, 10 + c, 50 - r, 3) for r, c in ((0, 0), (0, 9), (9, 0))],
        "EPSG:4326",
    )
    target.rpcs = RPC(1, 2, 3, 4, terms, terms, 5, 6, 7, 8, terms, terms, 9, 10, 1, 1)


ODDITIES = {
    "annotated": lambda: write(
        "in.tif", SCENE, annotate, nodata=255, photometric="rgb", alpha="unspecified"
    ),
    "rotated": lambda: write("in.tif", SCENE[0], transform=rasterio.Affine(3, 1, 5, 1, -3, 9)),
    "south up": lambda: write("in.tif", SCENE, transform=rasterio.Affine(3, 0, 5, 0, 3, 9)),
    "points": lambda: write("in.tif", SCENE[0], locate_by_points, crs=None, transform=None),
    "nowhere": lambda: write("in.tif", SCENE[0], crs=None, transform=None),
    "12 bits": lambda: write("in.tif", SCENE[0] * np.uint16(16), nbits=12),
    "mask": lambda: write("in.tif", SCENE[:3], lambda target: target.write_mask(SCENE[3] > 110)),
    "alpha": lambda: write("in.tif", np.maximum(SCENE, 110) - 110, photometric="rgb", alpha="yes"),
}


@pytest.mark.parametrize("oddity", ODDITIES)
@pytest.mark.parametrize("words", [*QUICK_COMMANDS, "clean --cog"])
def test_metadata_comes_through(oddity, words):
    source = ODDITIES[oddity]()
    name, *flags = words.split()
    succeed(name, source, "out.tif", *flags, "--tile", 32)
    expected = described(source)
    if "--cog" in flags:  # other domains move into the default one
        own, survey = expected["tags"]
        expected["tags"] = own | {f"SURVEY_{key}": value for key, value in survey.items()}, {}
    assert described("out.tif") == expected
    assert names_in(".") == ["in.tif", "out.tif"]
    with rasterio.open(source) as before, rasterio.open("out.tif") as after:
        assert np.array_equal(after.read_masks(), before.read_masks())
        assert not any(
            key.startswith("STATISTICS_") for i in after.indexes for key in after.tags(i)
        )
        assert after.tags()["TILEDMAP_VERSION"] == tiledmap.__version__
        assert after.tags()["TILEDMAP_OPTIONS"].startswith(name)


@pytest.mark.parametrize("oddity", ODDITIES)
def test_metadata_survives_a_stay_in_zarr(oddity):
    succeed("clean", ODDITIES[oddity](), "between.zarr", "--noise", "none")
    succeed("clean", "between.zarr", "out.tif", "--noise", "none")
    assert described("out.tif") == described("in.tif")
    assert np.array_equal(read("out.tif"), read("in.tif"))


def test_the_tags_repeat_the_run():
    source = write("in.tif", grainy(100 * blobs((90, 90)), 20).astype(np.float32))
    succeed("anneal", source, "out.tif", "--seed", 3)
    with rasterio.open("out.tif") as out:
        name, *flags = out.tags()["TILEDMAP_OPTIONS"].split()
    succeed(name, source, "again.tif", *flags)
    assert np.array_equal(read("again.tif"), read("out.tif"))


def test_alpha_marks_validity_and_is_not_restored():
    alpha = np.where(blobs((40, 50), 9) > -0.5, SCENE[3], 0).astype(np.uint8)
    results = []
    for hidden in (0, 255):
        pixels = np.vstack([np.where(alpha, SCENE[:3], hidden), alpha[None]]).astype(np.uint8)
        succeed(
            "clean",
            write("in.tif", pixels, photometric="rgb", alpha="yes"),
            "out.tif",
            "--sigma",
            9,
            "--overwrite",
        )
        results.append(read("out.tif"))
    assert np.array_equal(results[0][3], alpha)
    assert np.array_equal(results[0][:, alpha > 0], results[1][:, alpha > 0])
    succeed("clean", "in.tif", "green.tif", "--bands", 2)
    with rasterio.open("green.tif") as green:
        assert np.array_equal(green.read_masks(1) > 0, alpha > 0)


def test_a_palette_image_is_labels_and_its_overviews_invent_none():
    classes = np.array([0, 10, 200], np.uint8)[blobs((3, 600, 700)).argmax(axis=0)]
    colours = {0: (1, 2, 3, 255), 10: (9, 9, 0, 255), 200: (0, 7, 7, 255)}
    write(
        "palette.tif",
        classes,
        lambda target: target.write_colormap(1, colours),
        photometric="palette",
    )
    refuse("anneal", "palette.tif", "out.tif", saying="labels")
    for source in ("palette.tif", write("plain.tif", classes)):
        assert "class map" in succeed("clean", source, "cog_" + source, "--cog").err
        with rasterio.open("cog_" + source) as out:
            assert out.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
            assert source == "plain.tif" or colours.items() <= out.colormap(1).items()
        with rasterio.open("cog_" + source, overview_level=0) as overview:
            assert set(overview.read().flat) == {0, 10, 200}


def test_lossy_compression_is_not_inherited():
    source = write("in.tif", SCENE[:3], compress="jpeg", photometric="ycbcr")
    succeed("clean", source, "out.tif", "--noise", "none")
    succeed(
        "clean",
        source,
        "zstd.tif",
        "--noise",
        "none",
        "--co",
        "compress=zstd",
        "--co",
        "BIGTIFF=YES",
    )
    assert np.array_equal(read("out.tif"), read(source))
    with rasterio.open("zstd.tif") as out:
        assert out.profile["compress"] == "zstd"
    assert struct.unpack("<H", Path("zstd.tif").read_bytes()[2:4]) == (43,)


def test_bigtiff_is_chosen_for_what_might_pass_4_gb():
    huge = replace(open_source(write("in.tif", SCENE)).info, height=40_000, width=40_000)
    rasterio.open("huge.tif", "w", **_profile(huge, Request()), sparse_ok=True).close()
    assert struct.unpack("<H", Path("huge.tif").read_bytes()[2:4]) == (43,)


def test_overwriting_removes_side_files_that_describe_the_old_pixels():
    succeed("clean", write("in.tif", SCENE), "out.tif")
    Path("out.tif.aux.xml").write_text("<PAMDataset/>")
    succeed("clean", "in.tif", "out.tif", "--overwrite")
    assert names_in(".") == ["in.tif", "out.tif"]


def test_bands_and_nodata():
    succeed(
        "clean",
        write("in.tif", SCENE, annotate),
        "out.tif",
        "--bands",
        "4,1-2",
        "--nodata",
        128,
        "--sigma",
        5,
    )
    with rasterio.open("out.tif") as out:
        assert (out.scales, out.nodata) == ((0.4, 0.1, 0.2), 128)
        assert np.array_equal(out.read() == 128, SCENE[[3, 0, 1]] == 128)


def test_other_ways_in():
    write("in.tif", SCENE[:1])
    with zipfile.ZipFile("scenes.zip", "w") as archive:
        archive.write("in.tif")
    rasterio.shutil.copy("in.tif", "in.vrt", driver="VRT")
    rasterio.shutil.copy("in.tif", "in.jp2", driver="JP2OpenJPEG", reversible=True, quality=100)
    rasterio.shutil.copy("in.tif", "in.png", driver="PNG")
    rasterio.shutil.copy(write("two.tif", SCENE[:2]), "two.nc", driver="netCDF")
    sources = [
        "in.vrt",
        "in.jp2",
        "in.png",
        "/vsizip/scenes.zip/in.tif",
        f"zip://{Path.cwd()}/scenes.zip!in.tif",
        'NETCDF:"two.nc":Band1',
        "netcdf:two.nc:Band1",
    ]
    for source in sources:
        succeed("clean", source, "out.tif", "--noise", "none", "--overwrite", "--tile", 16)
        assert np.array_equal(read("out.tif"), SCENE[:1]), source
        assert described("out.tif")["grid"] == described("in.tif")["grid"]
    refuse("clean", "two.nc", "new.tif", saying="Band2")
    refuse("clean", "in.vrt", "in.tif", "--overwrite", saying="overwrite the input")


def test_bands_with_different_nodata_share_one_in_the_output():
    bands = "".join(
        f'<VRTRasterBand dataType="Byte" band="{band}"><NoDataValue>{nodata}</NoDataValue>'
        "<SimpleSource>"
        f'<SourceFilename relativeToVRT="1">in.tif</SourceFilename><SourceBand>{band}</SourceBand>'
        "</SimpleSource></VRTRasterBand>"
        for band, nodata in ((1, 120), (2, 130))
    )
    write("in.tif", SCENE)
    Path("in.vrt").write_text(f'<VRTDataset rasterXSize="50" rasterYSize="40">{bands}</VRTDataset>')
    succeed("clean", "in.vrt", "out.tif")
    with rasterio.open("out.tif") as out:
        assert np.array_equal(out.read_masks() == 0, [SCENE[0] == 120, SCENE[1] == 130])


def test_complex_pixels_are_taken_as_intensity():
    pixels = (grainy(np.zeros((90, 90)), 1) + 1j * grainy(np.zeros((90, 90)), 1, seed=1)).astype(
        np.complex64
    )
    assert "intensity" in succeed("clean", write("in.tif", pixels), "out.tif").err
    assert read("out.tif") == pytest.approx(2, rel=0.6)


@pytest.mark.parametrize("name", ["out.png", "out.ppm"])
def test_pictures_say_that_they_drop_georeferencing(name):
    assert (
        "georeferencing"
        in succeed("clean", write("in.tif", SCENE[:3]), name, "--noise", "none").err
    )
    assert np.array_equal(read(name), SCENE[:3])
    assert names_in(".") == ["in.tif", name]
    refuse("clean", write("floats.tif", SCENE[:3] * 1.0), "new" + name, saying="float64")


@pytest.mark.parametrize("words", COMMANDS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (3, 2)])
def test_small_and_empty_rasters(words, shape):
    name, *flags = words.split()
    for nodata in (None, 9):
        source = write("scène à moi [1].TIF", np.full(shape, 9, np.uint8), nodata=nodata)
        succeed(name, source, "très propre [2].TIFF", *flags, "--overwrite", "--tile", 16)
        assert 1.0 * read("très propre [2].TIFF") == pytest.approx(
            9, abs=4 if name == "anneal" else 0
        )
    assert len(names_in(".")) == 2


@pytest.mark.parametrize("words", [COMMANDS[0], COMMANDS[2], COMMANDS[4]])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_huge_negative_nodata_stays_out_of_the_arithmetic(words):
    pixels = grainy(SCENE[0], 3).astype(np.float32)
    pixels[5:9], pixels[20, 20], pixels[21, 21] = -3.4e38, np.nan, np.inf
    name, *flags = words.split()
    succeed(name, write("in.tif", pixels, nodata=-3.4e38), "out.tif", *flags)
    odd, result = ~(np.abs(pixels) < 1e3), read("out.tif")[0]
    assert np.array_equal(result[odd], pixels[odd], equal_nan=True)
    assert np.abs(result[~odd] - pixels[~odd]).max() < 60


def test_a_folder_that_cannot_be_written_is_found_before_the_work():
    refuse(
        "clean", write("in.tif", SCENE), "/proc/out.tif", status=1, saying="cannot write in /proc"
    )
    refuse("clean", "in.tif", "out.tif", "--work-dir", "/proc/work", status=1, saying="--work-dir")
    assert names_in(".") == ["in.tif"]


def test_empty_tiles_are_skipped():
    pixels = np.zeros((1, 700, 700), np.uint8)
    pixels[:, :40, :50] = SCENE[0]
    report = tiledmap.restore(
        write("in.tif", pixels, nodata=0), "out.tif", tiledmap.Clean(sigma=9), tile=136
    )
    assert (report.counts["tiles"], report.counts["tiles_skipped"]) == (36, 35)
    assert np.array_equal(
        read("out.tif"), tiledmap.restore_array(pixels, tiledmap.Clean(sigma=9), nodata=0)
    )


@needs_shared
@pytest.mark.parametrize(
    "source", sorted(SHARED.glob("data/formats/*")), ids=lambda path: path.name
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_public_files_go_through_every_command_that_suits_them(source):
    info = open_source(source).info
    for words in QUICK_COMMANDS if info.bounds.area < 100_000 else COMMANDS[:1]:
        name, *flags = words.split()
        run = command(name, source, "out.tif", *flags, "--overwrite")
        if run.status == 2 and (
            name in ("bitplane", "sample") or (info.has_palette and name != "clean")
        ):
            assert "clean" in run.err
            continue
        assert run.status == 0, run.err
        if source.suffix == ".tif":
            before, after = described(source), described("out.tif")
            if "complex" in source.name:
                before["type"] = (("float32",), *before["type"][1:])
            assert after == before

"""Missing data is what GDAL masks, on the way in and on the way out, and flags stay flags."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from scipy.io import netcdf_file
from support import byte_scene, names_in, read, succeed, write

from tiledmap.raster.formats.gdal.writing import write_geotiff
from tiledmap.raster.formats.registry import open_source
from tiledmap.raster.info import Band, RasterInfo
from tiledmap.raster.patch import Patch, storable
from tiledmap.raster.sink import Request

SCENE = byte_scene((3, 40, 50))
GAPS = np.random.default_rng(0).random(SCENE.shape) < 0.05
LOWEST = float(np.finfo("float32").min)
OUTPUTS = [[], ["--cog"]]


def masks(path):
    with rasterio.open(path) as source:
        return source.read_masks() != 0


def valid(path):
    source = open_source(path)
    with source.open() as planes:
        return Patch(source.info, source.info.bounds, planes(source.info.bounds)).valid


def stack(pixels, extras):
    """A VRT of these bands, each of its own type and with some XML of its own."""
    bands = ""
    for index, (band, extra) in enumerate(zip(pixels, extras, strict=True), 1):
        kind = rasterio.dtypes._gdal_typename(band.dtype.name)
        bands += f'<VRTRasterBand dataType="{kind}" band="{index}">{extra}'
        bands += taken_from(write(f"band{index}.tif", band)) + "</VRTRasterBand>"
    Path("in.vrt").write_text(f'<VRTDataset rasterXSize="50" rasterYSize="40">{bands}</VRTDataset>')
    return "in.vrt"


def taken_from(name):
    return f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename></SimpleSource>'


def nodata(value):
    return "" if value is None else f"<NoDataValue>{value}</NoDataValue>"


def copy(*words):
    return succeed("clean", *words, "--noise", "none", "--overwrite")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("tag", [-3.40282e38, -3.4e38, 3.4e38, 9.96921e36, -9999.9, 0.1, 0, np.nan])
def test_floats_near_nodata_are_missing_as_in_gdal(dtype, tag):
    random = np.random.default_rng(1)
    errors = random.choice([-1, 1], SCENE.shape) * 10 ** random.uniform(-9, -4, SCENE.shape)
    pixels = (tag * (1 + errors)).clip(LOWEST, -LOWEST).astype(dtype)
    pixels[:, 0, :7] = tag, LOWEST, -LOWEST, -1e35, 1e30, 1e-40, 0
    copy(write("in.tif", pixels, nodata=tag), "out.tif")
    assert np.array_equal(valid("in.tif"), masks("in.tif"))
    assert np.array_equal(masks("out.tif"), masks("in.tif"))


def test_a_rounded_tag_keeps_the_lowest_float_out_of_the_result():
    pixels = np.where(GAPS, LOWEST, SCENE).astype("float32")
    succeed("clean", write("in.tif", pixels, nodata=-3.40282e38), "out.tif", "--sigma", 5)
    assert np.abs(read("out.tif") - pixels).max() < 40


@pytest.mark.parametrize("words", OUTPUTS)
@pytest.mark.parametrize(
    ("dtype", "tag"),
    [
        *(("int64", tag) for tag in (-(2**63), 2**63 - 1, 2**53 + 1, 10**17, -9999)),
        ("uint64", 2**64 - 1),
        ("int16", -1.5),
    ],
)
def test_integer_nodata_keeps_every_digit(dtype, tag, words):
    pixels = SCENE.astype(dtype)
    pixels[GAPS], pixels[:, 0, 0] = int(tag), int(tag) - (1 if tag > 0 else -1)
    copy(stack(pixels, [nodata(tag)] * 3), "out.tif", *words)
    assert not masks("in.vrt").all()
    assert np.array_equal(valid("in.vrt"), masks("in.vrt"))
    assert np.array_equal(masks("out.tif"), masks("in.vrt"))
    assert np.array_equal(read("out.tif"), pixels)


@pytest.mark.parametrize("words", OUTPUTS)
@pytest.mark.parametrize("tags", [(120, 130, 120), (None, 130, None), (120, None, 125)])
def test_each_band_keeps_its_own_nodata(tags, words):
    source = stack(SCENE, map(nodata, tags))
    copy(source, "out.tif", *words)
    assert np.array_equal(read("out.tif"), SCENE)
    succeed("clean", source, "out.tif", "--sigma", 9, "--overwrite", *words)
    assert np.array_equal(masks("out.tif"), masks(source))
    copy(source, "one.tif", "--bands", 2, *words)
    with rasterio.open("one.tif") as one:
        assert (one.nodata, one.files) == (tags[1], ["one.tif"])
    copy(source, "given.tif", "--nodata", 110, *words)
    assert np.array_equal(masks("given.tif"), SCENE != 110)


def test_nodata_is_found_in_the_bands_own_type():
    floats = np.where(GAPS[0], LOWEST, SCENE[0]).astype("float32")
    source = stack([floats, SCENE[1].astype("int32")], [nodata(-3.40282e38), nodata(120)])
    copy(source, "out.tif")
    assert np.array_equal(masks("out.tif"), [~GAPS[0], SCENE[1] != 120])
    pixels = np.where(GAPS, -9999, SCENE * (1 + 1j)).astype("complex64")
    copy(write("in.tif", pixels, nodata=-9999), "out.tif")
    assert np.array_equal(masks("out.tif"), masks("in.tif"))


def masked_in_a_side_file(pixels=SCENE, **profile):
    flags = {f"INTERNAL_MASK_FLAGS_{band + 1}": "0" for band in range(len(pixels))}
    present = np.uint8(255) * ~np.resize(GAPS, pixels.shape)
    write("in.tif.msk", present, lambda target: target.update_tags(**flags))
    Path("in.tif.msk").rename("aside")  # GDAL would delete it with the old raster
    write("in.tif", pixels, **profile)
    Path("aside").rename("in.tif.msk")
    return "in.tif"


def masked_in_a_vrt():
    name = write("mask.tif", np.uint8(255) * ~GAPS[1])
    own = f'<MaskBand><VRTRasterBand dataType="Byte">{taken_from(name)}</VRTRasterBand></MaskBand>'
    return stack(SCENE, ["", own, nodata(120)])


@pytest.mark.parametrize("words", OUTPUTS)
@pytest.mark.parametrize("bands", [[1, 2, 3], [3, 2], [2]])
@pytest.mark.parametrize("make", [masked_in_a_side_file, masked_in_a_vrt])
def test_each_band_keeps_its_own_mask(make, bands, words):
    source, chosen = make(), np.array(bands) - 1
    choice = "--bands", ",".join(map(str, bands))
    succeed("clean", source, "out.tif", "--sigma", 9, "--tile", 32, *choice, *words)
    present = masks(source)[chosen]
    assert np.array_equal(masks("out.tif"), present)
    assert np.array_equal(read("out.tif")[~present], SCENE[chosen][~present])
    succeed("clean", source, "out.tif", "--sigma", 9, "--fill", "--overwrite", *choice, *words)
    assert masks("out.tif")[:, 2:-2, 2:-2].all()


def test_masks_together_with_alpha_and_nodata():
    alpha = np.uint8(255) * (np.arange(50) > 9) * np.ones((1, 40, 1), np.uint8)
    pixels = np.vstack([SCENE, alpha])
    source = masked_in_a_side_file(pixels, photometric="rgb", alpha="yes")
    assert np.array_equal(valid(source), ~GAPS & (alpha > 0))
    succeed("clean", source, "whole.tif", "--sigma", 9, "--fill")
    assert masks("whole.tif")[:3, 2:-2, 12:-2].all()
    copy(source, "out.tif", "--bands", "1-3", "--nodata", 120)
    assert np.array_equal(masks("out.tif"), ~GAPS & (alpha > 0) & (SCENE != 120))
    source = write("both.tif", pixels, photometric="rgb", alpha="yes", nodata=120)
    copy(source, "out.tif", "--bands", "1-3")
    assert np.array_equal(masks("out.tif"), (alpha > 0) & (SCENE != 120))


FLAGGED = np.where(GAPS, 250, SCENE.clip(110, 140)).astype("uint8")
FLAGGED[:, 20, 20], FLAGGED[:, 30:33, 9:12] = 255, 254
DECLARATIONS = [
    lambda target: [target.update_tags(i, valid_range="110, 140") for i in (1, 2, 3)],
    lambda target: target.update_tags(VALID_RANGE="[110 140]", flag_values="250 254"),
    lambda target: target.update_tags(valid_min="110", valid_max="1.4e2"),
    lambda target: target.update_tags(**{"v#valid_range": "{110,140}", "lat#valid_max": "90"}),
]


@pytest.mark.parametrize("declare", DECLARATIONS)
def test_flags_are_neither_data_nor_gaps(declare):
    flags = (FLAGGED > 140) & (FLAGGED < 255)
    source = write("in.tif", FLAGGED, declare, nodata=255)
    assert "110 to 140" in succeed("clean", source, "out.tif", "--sigma", 5, "--fill").err
    assert np.array_equal(read("out.tif")[flags], FLAGGED[flags])
    assert np.array_equal(valid("out.tif"), ~flags)
    write("other.tif", np.where(flags, 3, FLAGGED).astype("uint8"), declare, nodata=255)
    succeed("clean", "other.tif", "again.tif", "--sigma", 5, "--fill")
    assert np.array_equal(read("again.tif")[~flags], read("out.tif")[~flags])


def test_a_restored_value_stays_in_the_range_and_overviews_invent_no_flags():
    pixels = np.tile(FLAGGED, (1, 14, 1))
    source = write("in.tif", pixels, DECLARATIONS[0])
    succeed("degrade", source, "out.tif", "--noise", "gaussian", "--sigma", 60, "--cog")
    assert np.array_equal(valid("out.tif"), pixels <= 140)
    with rasterio.open("out.tif", overview_level=0) as overview:
        assert set(overview.read().flat) <= {*range(110, 141), 250, 254, 255}


@pytest.mark.parametrize(
    ("attributes", "ends"),
    [
        ({"valid_range": np.int16([110, 140])}, (110, 140)),
        ({"valid_max": np.int16(130)}, (0, 130)),
        ({"valid_range": np.float32([55.5, 70]), "scale_factor": 0.5}, (111, 140)),
        ({"valid_range": [55, 70], "actual_range": [56, 69], "scale_factor": 0.5}, (110, 140)),
    ],
)
def test_netcdf_keeps_its_flags_and_both_missing_values(attributes, ends):
    with netcdf_file("in.nc", "w") as file:
        for name, size in zip(("time", "y", "x"), FLAGGED.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("v", "h", ("time", "y", "x"))
        variable[:] = FLAGGED
        variable._FillValue, variable.missing_value = np.int16(255), np.int16(120)
        for name, value in attributes.items():
            setattr(variable, name, value)
    succeed("clean", "in.nc", "out.tif", "--sigma", 5)
    pixels = FLAGGED[:, ::-1]  # GDAL turns it north up
    data = (pixels >= ends[0]) & (pixels <= ends[1]) & (pixels != 120)
    assert np.array_equal(valid("out.tif"), data)
    assert np.array_equal(read("out.tif")[~data], pixels[~data])


@pytest.mark.parametrize("dtype", ["uint8", "int64", "float32"])
@pytest.mark.parametrize("seed", range(5))
def test_whatever_is_stored_is_data(dtype, seed):
    random = np.random.default_rng(seed)
    first, *others = random.choice(8, 4, replace=False).tolist()
    band = Band(valid_range=(0.1, 7))
    info = RasterInfo(1, 60, dtype, (band,), first, other_nodata=others)
    stored = storable(np.arange(-10, 50)[None] / 4, info, band)
    assert Patch(info, info.bounds, stored[None]).valid.all()
    assert (np.diff(stored.astype(float)) >= 0).all()


@pytest.mark.parametrize("first", [120, None])
def test_a_geotiff_masks_the_other_missing_values_and_declares_the_range(first):
    bands = (Band(valid_range=(0, 140)),) * 3
    info = RasterInfo(40, 50, "uint8", bands, first, other_nodata=(121, 122))
    with write_geotiff("out.tif", info, Request()) as put:
        put(info.bounds, SCENE)
    assert np.array_equal(masks("out.tif"), ~np.isin(SCENE, [first or 121, 121, 122]))
    assert np.array_equal(valid("out.tif"), masks("out.tif") & (SCENE <= 140))
    assert names_in(".") == ["out.tif"]

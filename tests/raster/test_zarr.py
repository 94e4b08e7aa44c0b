"""Zarr stores and labelled arrays mean what they mean to xarray, rioxarray and GDAL."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import rioxarray  # noqa: F401  (gives xarray its rio accessor)
import xarray as xr
import zarr
from rasterio.crs import CRS
from support import TRANSFORM, byte_scene, grainy, read, refuse, succeed, write
from xarray.backends.zarr import FillValueCoder

import tiledmap
from tiledmap.raster.formats.registry import open_source
from tiledmap.raster.formats.zarr.reading import write_zarr
from tiledmap.raster.patch import Patch
from tiledmap.raster.sink import Request
from tiledmap.raster.source import ArraySource

pytestmark = pytest.mark.filterwarnings("ignore:.*multiple fill values", "ignore:.*[Cc]onsolidated")
SCENE = byte_scene((3, 20, 24))
UTM = CRS.from_epsg(32612)
YS, XS = 4e6 - 15 - 30.0 * np.arange(20), 3e5 + 15 + 30.0 * np.arange(24)


def copy(*words):
    return succeed("clean", *words, "--noise", "none", "--overwrite").err


def store(pixels, attributes, version=2, fill=None, names=("band", "y", "x")):
    group = zarr.open_group("in.zarr", mode="w", zarr_format=version)
    layout = {"dimension_names": names} if version == 3 else {}
    attributes = attributes | ({"_ARRAY_DIMENSIONS": names} if version == 2 else {})
    group.create_array("v", data=pixels, fill_value=fill, attributes=attributes, **layout)
    return "in.zarr"


def save(dataset, path="in.zarr", **options):
    dataset.to_zarr(path, mode="w", **{"zarr_format": 2} | options)
    return path


def decoded(path):
    """The true values as tiledmap understands them, with NaN where there is no data."""
    source = open_source(path)
    info = source.info
    with source.open() as reader:
        patch = Patch(info, info.bounds, reader(info.bounds))
    scales, offsets = np.array([(x.scale, x.offset) for x in info.bands]).T[..., None, None]
    return np.where(patch.valid, patch.pixels * scales + offsets, np.nan)


def random_store(random):
    dtype = np.dtype(random.choice(["i1", "u1", "i2", "u2", "i4", "i8", "f4", "f8"]))
    values = np.arange(-6, 7) if dtype.kind != "u" else np.arange(13)
    marks, version = random.choice(values, 3).astype(dtype).tolist(), int(random.choice([2, 3]))
    attributes, fill = {}, None
    if random.random() < 0.6:
        fill = np.nan if dtype.kind == "f" and random.random() < 0.4 else marks[0]
        if version == 3:
            attributes["_FillValue"], fill = FillValueCoder.encode(fill, dtype), None
    if dtype.kind == "i" and random.random() < 0.3:
        attributes["_Unsigned"] = "true"
    elif random.random() < 0.6:
        attributes["missing_value"] = marks[1] if random.random() < 0.5 else marks[1:]
    if random.random() < 0.5:
        attributes |= {"scale_factor": 0.25, "add_offset": -3.0}
    return store(random.choice(values, (2, 6, 7)).astype(dtype), attributes, version, fill)


@pytest.mark.parametrize("seed", range(40))
def test_values_are_decoded_as_by_xarray(seed):
    path = random_store(np.random.default_rng(seed))
    expected = xr.open_zarr(path, consolidated=False, chunks=None).v.values
    np.testing.assert_allclose(decoded(path), expected)
    if seed % 4 == 0:
        copy(path, "out.zarr")
        np.testing.assert_allclose(xr.open_zarr("out.zarr", chunks=None).band_data, expected)


@pytest.mark.parametrize("spelling", ["-9999", "-9999.0", [-9999], "{-9999}", "AAAAAICHw8A="])
def test_spellings_of_a_missing_value(spelling):
    assert open_source(store(SCENE * 1.0, {"missing_value": spelling})).info.nodata == -9999


@pytest.mark.parametrize(
    ("fill", "names", "attributes", "nodata"),
    [
        (255, ("band", "y", "x"), {}, 255),
        (0, ("Band", "Y", "X"), {}, 0),
        (0, ("band", "y", "x"), {}, None),
        (255, ("band", "y", "x"), {"_FillValue": 7}, 7),
        (0, ("band", "y", "x"), {"nodata": 7}, 7),
    ],
)
def test_the_fill_value_of_format_3(fill, names, attributes, nodata):
    source = open_source(store(SCENE, attributes, 3, fill, names))
    assert (source.info.nodata, source.info.other_nodata) == (nodata, ())
    assert any("--nodata 0" in note for note in source.notes) == (nodata is None)


@pytest.mark.parametrize(
    "limits",
    [{"valid_range": [0, 200]}, {"valid_max": 200}, {"valid_min": 1.0, "valid_max": 101.0}],
)
def test_flags_outside_the_valid_range_stay(limits):
    pixels = np.clip(grainy(SCENE / 2, 9), 0, 200).astype(np.uint8)
    pixels[:, ::5, ::3], method = 250, tiledmap.Clean(sigma=9)
    path = store(pixels, limits | {"scale_factor": 0.5, "add_offset": 1.0})
    tiledmap.restore(path, "out.zarr", method)
    result = zarr.open("out.zarr")["band_data"][:]
    assert np.array_equal(result == 250, pixels == 250)
    assert (result != pixels).mean() > 0.5
    assert open_source("out.zarr").info.bands[0].valid_range[1] == 200
    raw = xr.open_zarr(path, consolidated=False, mask_and_scale=False, chunks=None).v
    assert np.array_equal(tiledmap.restore_array(raw, method), result)
    unpacked = xr.open_zarr(path, consolidated=False, chunks=None).v
    changed = tiledmap.restore_array(unpacked, method) != unpacked
    assert not changed.values[pixels == 250].any()
    assert changed.values[pixels != 250].mean() > 0.9


def test_an_undecoded_array_is_taken_like_its_store():
    pixels, method = SCENE // 2 + 64, tiledmap.Clean(sigma=9)
    pixels[:, 3], pixels[:, 9] = 255, 0
    attributes = {"_Unsigned": "true", "_FillValue": -1, "missing_value": 0}
    labelled = xr.DataArray(pixels.view("i1"), dims=("band", "y", "x"), attrs=attributes)
    expected = tiledmap.restore_array(np.ma.masked_where(pixels % 255 == 0, pixels), method)
    assert np.array_equal(tiledmap.restore_array(labelled, method), expected.data.view("i1"))


def annotate(target):
    target.descriptions, target.scales, target.units = ("r", "g", "b"), [0.5] * 3, ["W"] * 3
    for band in target.indexes:
        target.update_tags(band, wavelength=band * 100)


def own_store():
    copy(write("in.tif", SCENE, annotate, nodata=0), "own.zarr")
    dataset = xr.open_zarr("own.zarr", decode_coords="all", chunks=None).load()
    dataset.band_data.encoding.pop("chunks")
    return dataset


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "packing", [{"dtype": "u1", "_FillValue": 255, "scale_factor": 2.0}, {"dtype": "f4"}]
)
def test_a_new_encoding_overrules_the_attribute(packing, version):
    dataset = own_store().drop_encoding().rio.write_crs(32613)
    dataset.band_data[:, :4] = np.nan
    dataset.band_data.attrs |= {"units": "K", "long_name": ["u", "v", "w"]}
    path = save(dataset, zarr_format=version, encoding={"band_data": packing})
    np.testing.assert_allclose(decoded(path), xr.open_zarr(path, chunks=None).band_data)
    info = open_source(path).info
    assert [(x.description, x.unit) for x in info.bands] == [(x, "K") for x in "uvw"]
    assert CRS.from_wkt(info.place.crs) == CRS.from_epsg(32613)


@pytest.mark.parametrize("picked", [[2, 0, 1], [0, 1], [1], 2])
def test_details_follow_bands_that_xarray_has_picked(picked):
    copy(save(own_store().isel(band=picked)), "again.zarr")
    copy(save(xr.open_zarr("again.zarr", chunks=None).sortby("band")), "out.tif")
    bands = np.sort(np.ravel(picked))
    with rasterio.open("out.tif") as out:
        assert np.array_equal(out.read(), SCENE[bands])
        assert out.descriptions == tuple("rgb"[x] for x in bands)
        assert [out.tags(x)["wavelength"] for x in out.indexes] == [f"{x + 1}00" for x in bands]


def test_a_valid_range_follows_a_new_packing():
    dataset = xr.open_zarr(store(SCENE, {"valid_range": [0, 150], "scale_factor": 2.0}))
    copy("in.zarr", "own.zarr")
    packing = {"band_data": {"dtype": "u2", "scale_factor": 0.5, "_FillValue": 65535}}
    path = save(xr.open_zarr("own.zarr").drop_encoding(), "new.zarr", encoding=packing)
    np.testing.assert_allclose(decoded(path), dataset.v.where(SCENE <= 150))


def test_a_damaged_or_later_attribute_is_refused():
    refuse("clean", store(SCENE, {"tiledmap": "{"}), "out.tif", status=1, saying="damaged")
    later = {"tiledmap": json.dumps({"format_version": 99})}
    refuse("clean", store(SCENE, later), "out.tif", status=1, saying="upgrade")


def located(ys=YS, xs=XS, **attributes):
    pixels = (("y", "x"), SCENE[0, : len(ys), : len(xs)], attributes)
    return xr.Dataset({"v": pixels}, {"y": ys, "x": xs})


@pytest.mark.parametrize(
    "dataset",
    [
        located(),
        located(YS[::-1], XS[::-1]),
        located(np.float32(50 - np.arange(20) / 120), np.float32(170 + np.arange(24) / 120)),
        located(np.int32(YS), np.int32(XS)).transpose("x", "y"),
    ],
)
def test_the_transform_is_rioxarrays(dataset):
    found = open_source(save(dataset)).info.place.transform
    assert found == pytest.approx(dataset.rio.transform(recalc=True)[:6], rel=1e-6)


def test_one_row_takes_its_height_from_the_declared_transform():
    row = located().rio.write_crs(UTM).rio.write_transform(TRANSFORM).isel(y=[7])
    assert open_source(save(row)).info.place.transform == (30, 0, 3e5, 0, -30, 4e6 - 210)


@pytest.mark.parametrize(
    ("ys", "reason"), [(np.delete(YS, 5), "not evenly spaced"), (YS[:1], "no pixel size")]
)
def test_no_transform_is_invented(ys, reason):
    assert reason in copy(save(located(ys)), "out.tif")
    assert not open_source("out.tif").info.place


@pytest.mark.parametrize(
    "attributes",
    [
        {"_CRS": {"wkt": UTM.to_wkt()}},
        {"_CRS": {"url": "http://www.opengis.net/def/crs/EPSG/0/32612"}},
        {"proj:code": "EPSG:32612"},
        {"proj:epsg": 32612},
        {"proj:projjson": UTM.to_dict(projjson=True)},
        {"grid_mapping": "utm: x y"},
    ],
)
def test_spellings_of_a_crs(attributes):
    mapping = {k: v for k, v in pyproj.CRS(32612).to_cf().items() if k != "crs_wkt"}
    dataset = located(**attributes).assign(utm=((), 0, mapping))
    crs = open_source(save(dataset)).info.place.crs
    assert pyproj.CRS(crs).equals(32612, ignore_axis_order=True)


@pytest.mark.parametrize("version", ["ZARR_V2", "ZARR_V3"])
@pytest.mark.parametrize(("count", "nodata"), [(1, None), (1, 0), (1, 255), (3, None)])
def test_a_store_that_gdal_wrote(count, nodata, version):
    write("in.tif", np.uint16(SCENE[:count]), nodata=nodata)
    rasterio.shutil.copy("in.tif", "in.zarr", driver="Zarr", format=version)
    copy("in.zarr", "out.tif")
    with rasterio.open("out.tif") as out:
        assert (out.crs, out.transform, out.nodata) == (UTM, TRANSFORM, nodata)
        assert np.array_equal(out.read(), SCENE[:count])


@pytest.mark.filterwarnings("error")
def test_a_broken_member_matters_only_if_it_is_needed():
    path = save(located().assign(cloud=1), consolidated=False)
    Path(path, "notes.txt").touch()
    Path(path, "cloud", ".zarray").write_text("{")
    assert open_source(f"{path}/v").notes[-1].endswith("other variables: cloud.")
    Path(path, "x", ".zarray").write_text("{")
    refuse("clean", f"{path}/v", "out.tif", status=1, saying="cannot read")


def test_a_crs_that_cannot_be_understood_is_said():
    assert "cannot be understood" in copy(save(located(crs="somewhere")), "out.tif")


@pytest.mark.parametrize("version", [2, 3])
def test_coordinates_and_attributes_survive(version):
    dates = np.array(["2022-01-07", "2022-01-23T06:30", "2022-02-08"], "M8[ns]")
    attributes = {"long_name": "greenness", "units": "1", "flag_masks": [1, 2], "gain": 1.5}
    dataset = xr.Dataset(
        {"ndvi": (("y", "x", "time"), np.moveaxis(SCENE, 0, -1), attributes), "cloud": 0.5},
        {"time": dates, "y": YS, "x": XS, "orbit": 77},
        {"title": "made up", "version": 3},
    ).rio.write_crs(UTM)
    dataset.coords["platform"] = "time", np.array(["S2A", "S2B", "S2A"], object)
    dataset.coords["sun"] = "time", [20.5, 25.0, 31.0], {"units": "degree"}
    path = save(dataset, zarr_format=version)
    assert "other variables: cloud." in copy(path, "between.zarr")
    assert "other variables" not in copy("between.zarr", "out.zarr", "--bands", "3,2")
    out = xr.open_zarr("out.zarr", decode_coords="all", chunks=None)
    for name in ("time", "platform", "sun"):
        assert out[name].variable.identical(dataset[name].variable[[2, 1]])
    assert out.orbit.values.tolist() == [77, 77]
    assert (out.band_data.dims, out.rio.transform()) == (("time", "y", "x"), TRANSFORM)
    assert {key: out.band_data.attrs[key] for key in attributes} == attributes
    assert {k: v for k, v in out.attrs.items() if "TILEDMAP" not in k} == dataset.attrs
    with rasterio.open('ZARR:"out.zarr":/band_data') as source:
        assert (source.crs, source.transform) == (UTM, TRANSFORM)
    copy(path, "out.tif", "--bands", "2")
    assert np.array_equal(read("out.tif"), SCENE[1:2])
    with rasterio.open("out.tif") as tif:
        expected = {"time": "2022-01-23T06:30:00", "sun": "25.0", "sun_units": "degree"}
        assert tif.tags(1).items() >= expected.items()
        assert tif.tags().items() >= {"title": "made up", "gain": "1.5"}.items()
        assert tif.descriptions == ("greenness",)


def test_attributes_that_list_the_bands_follow_them():
    attributes = {"wavelengths": [490, 560, 665], "flag_values": [1, 2, 3]}
    coordinates = {"lat": ("lat", YS / 1e5, {"units": "degrees_north"}), "lon": XS / 1e5}
    dataset = xr.Dataset({"v": (("band", "lat", "lon"), SCENE, attributes)}, coordinates)
    copy(save(dataset), "out.zarr", "--bands", "3,1")
    out = xr.open_zarr("out.zarr")
    assert (out.band_data.wavelengths, out.band_data.flag_values) == ([665, 490], [1, 2, 3])
    assert out.y.units == "degrees_north"
    assert [x.tags["wavelengths"] for x in open_source("out.zarr").info.bands] == ["665", "490"]
    assert tiledmap.restore_array(dataset.v, bands=[3, 1]).wavelengths == (665, 490)


def test_named_bands_become_descriptions():
    dataset = xr.Dataset({"v": (("band", "y", "x"), SCENE)}, {"band": ["red", "nir", "swir"]})
    copy(save(dataset), "out.zarr", "--bands", "3,1")
    assert xr.open_zarr("out.zarr").band.values.tolist() == ["swir", "red"]
    assert [x.description for x in open_source("out.zarr").info.bands] == ["swir", "red"]
    with rasterio.open('ZARR:"out.zarr":/band_data') as source:
        assert source.shape == SCENE.shape[1:]


def test_each_band_keeps_its_own_mask():
    info, valid = replace(ArraySource(SCENE).info, masks=3), SCENE > 120
    with write_zarr("in.zarr", info, Request()) as writer:
        writer(info.bounds, np.concatenate([SCENE, valid]))
    copy("in.zarr", "out.zarr", "--bands", "3,1")
    assert np.array_equal(np.isfinite(decoded("out.zarr")), valid[[2, 0]])
    turned = xr.open_zarr("out.zarr", chunks=None).drop_encoding().transpose("x", "band", "y")
    assert np.array_equal(np.isfinite(decoded(save(turned))), valid[[2, 0]])

"""Products as they are downloaded, against their vendors' formulas on the raw files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray
from clusters import Processes
from products import (
    CLOUD,
    CORNER,
    DAYS,
    SIDE,
    UTM,
    box_of,
    grid,
    ground,
    hls,
    item,
    items_file,
    landsat,
    opera,
    physical,
    safe,
    sentinel2_bands,
    tarred,
    zipped,
)
from support import SHARED, command, gain, names_in, needs_shared, read, refuse, succeed, write

import tiledmap
from tiledmap.cli.landscape import backscatter

COPY = "--noise", "none"
FOUR = "--bands", "blue,green,red,nir"
DATED = [f"{x[:4]}-{x[4:6]}-{x[6:]}.tif" for x in DAYS]
POWER = backscatter(SIDE)[0]
REAL = SHARED / "data/field/products"


def assert_ground(values, date, within=1e-9):
    np.testing.assert_allclose(values, ground(date) / 10_000, 0, within)


def assert_cloud_went(values, date):
    assert np.abs(values - ground(date) / 10_000)[:, CLOUD].mean() < 0.005


@pytest.mark.parametrize("baseline", ["02.14", "04.00", "05.13"])
@pytest.mark.parametrize("pack", [str, zipped, lambda root: root / "MTD_MSIL2A.xml"])
def test_a_safe_is_one_raster_on_its_finest_grid(baseline, pack):
    said = succeed("clean", pack(safe(0, baseline)), "out.tif").err
    values, names = physical("out.tif")
    assert names == ("B01", "B02", "B03", "B04", "B08", "B11", "SCL")
    raw = sentinel2_bands(0)
    for band, name in zip(values, names, strict=True):
        factor = SIDE // len(raw[name])
        wanted = np.kron(raw[name], np.ones((factor, factor))) / (1 if name == "SCL" else 10_000)
        np.testing.assert_allclose(band, wanted, 0, 1e-9)
    with rasterio.open("out.tif") as out:
        assert (out.transform, out.crs, out.nodata) == (grid(10), UTM, 0)
        assert out.tags(4)["common_name"] == "red"
    assert "no file: B05, B06, B07, B8A, B09, B12" in said


def test_a_series_across_a_change_of_baseline_has_one_scale_and_loses_its_cloud():
    baselines = "03.01", "05.00", "03.01", "04.00", "04.00"  # the second was processed anew
    products = [safe(at, x, sentinel2_bands(at, at == 2)) for at, x in enumerate(baselines)]
    said = succeed("clean", *products, "out/", "--series", *FOUR, "--fill").err
    assert names_in("out") == DATED and "offset -0.1" in said
    for date, name in enumerate(DATED):
        values, names = physical(f"out/{name}")
        (assert_cloud_went if date == 2 else assert_ground)(values, date)
        with rasterio.open(f"out/{name}") as out:
            assert (out.offsets, names) == ((-0.1,) * 4, ("blue", "green", "red", "nir"))
    assert "already done" in succeed("clean", *products, "out/", "--series", *FOUR, "--fill").err


@pytest.mark.parametrize(("baseline", "saturated"), [("03.01", 65535), ("05.13", 32767)])
def test_nodata_and_saturation_are_no_measurements(baseline, saturated):
    bands = sentinel2_bands(0)
    bands["B04"][40:43, 40:43], bands["B04"][50:53, 50:53] = saturated, 0
    product = safe(0, baseline, bands, saturated=saturated)
    succeed("clean", product, safe(1), "kept/", "--series", "--bands", "red")
    assert set(read(f"kept/{DATED[0]}")[0, [41, 51], [41, 51]]) == {saturated, 0}
    succeed("clean", product, "filled.tif", "--bands", "red", "--fill")
    assert np.abs(physical("filled.tif")[0] - ground(0)[2] / 10_000).max() < 0.1


def test_a_coarse_band_is_judged_at_its_own_resolution():
    bands = sentinel2_bands(0)
    truth = np.full((SIDE // 2,) * 2, 2000.0) + 8 * np.arange(SIDE // 2)
    bands["B11"] = np.rint(truth + np.random.default_rng(0).normal(0, 150, truth.shape)).astype(
        "u2"
    )
    found = tiledmap.estimate(safe(0, bands=bands), bands="red,swir16")
    assert found["summary"].startswith("Recognised Sentinel-2 L2A: 1 date, with red, swir16")
    assert [x["enlarged_by"] for x in found["bands"]] == [1, 2]


def test_a_missing_file_matters_only_if_its_band_is_wanted():
    product = safe(0)
    next(product.rglob("*B08*")).unlink()
    succeed("clean", product, "out.tif", "--bands", "B4,2")
    assert physical("out.tif")[1] == ("B4", "B02")
    refuse("clean", product, "nir.tif", "--bands", "nir", saying="lacks the file of nir")
    refuse(
        "clean", product, "pan.tif", "--bands", "pan", saying="choose --bands from coastal, blue"
    )
    refuse("clean", product, "two.tif", "--bands", "red,B04", saying="twice")


@pytest.mark.parametrize("part", ["MTD_MSIL2A.xml", "*B04*", "archive"])
def test_a_download_that_was_cut_short_is_one_line(part):
    product = Path(zipped(safe(0))) if part == "archive" else safe(0)
    file = product if part == "archive" else next(product.rglob(part))
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    refuse("clean", product, "out.tif", "--quiet", status=1, saying=file.name)
    assert names_in(".") == [product.name]


def test_granules_of_one_overpass_are_merged_whatever_their_baselines():
    whole = sentinel2_bands(0)
    west, east = (
        {x: whole[x][:, part].copy() for x in ("B04", "B08")} for part in (np.s_[:60], np.s_[36:])
    )
    west["B04"][:, 50:] = 0  # the edge of a swath
    products = (
        safe(0, "05.00", west),
        safe(0, "03.01", east, tile="33TXM", corner=(CORNER[0] + 360, CORNER[1])),
    )
    tiledmap.restore(products, "out.tif")
    np.testing.assert_allclose(physical("out.tif")[0], ground(0)[2:] / 10_000)


def test_dates_in_two_zones_are_warped_only_if_a_grid_is_given():
    xs, ys = rasterio.warp.transform(UTM, "EPSG:32634", *zip(CORNER, strict=True))
    products = safe(0), safe(1), safe(2, tile="34TCS", crs="EPSG:32634", corner=(xs[0], ys[0]))
    refuse("clean", *products, "out/", "--series", saying="--like, --bbox or --resolution")
    succeed("clean", *products, "out/", "--series", *FOUR, "--like", products[0])
    assert_ground(physical(f"out/{DATED[1]}")[0], 1)
    wanted = np.zeros((SIDE, SIDE), "u2")
    with rasterio.open(next(products[2].rglob("*B04*.jp2"))) as raw:
        rasterio.warp.reproject(rasterio.band(raw, 1), wanted, dst_transform=grid(10), dst_crs=UTM)
    assert (read(f"out/{DATED[2]}")[2] == wanted).mean() > 0.99 and wanted.any()


def test_landsat_7_and_8_are_one_series_by_common_names():
    flags = np.where(CLOUD, 22280, 21824)
    cloudy = {"reflectances": np.where(CLOUD, 7000, ground(2)), "flags": flags}
    Path("in").mkdir()
    for date, mission in enumerate((7, 8, 7, 9, 8)):
        root = landsat(date, mission, "in", **(cloudy if date == 2 else {}))
        tarred(root) if date % 2 else root
    succeed("clean", "in", "out/", "--series", "--fill")
    for date, name in enumerate(DATED):
        values, names = physical(f"out/{name}")
        assert names == ("blue", "green", "red", "nir08", "lwir", "QA_PIXEL")
        if date == 2:
            assert_cloud_went(values[:4], date)
            assert np.array_equal(values[5], flags)
        else:
            assert_ground(values[:4], date, 0.0000275)
            np.testing.assert_allclose(values[4], (40_000 + ground(date)[2]) * 0.00341802 + 149)
    refuse("clean", "in", "b4/", "--series", "--bands", "SR_B4", saying="nir08 in Landsat 7")


def test_landsat_level_1_dates_each_have_the_scales_of_their_own_mtl():
    for date, (mission, scale, offset) in enumerate([(7, 0.0013, -0.011), (8, 0.00002, -0.1)]):
        name = f"L{'EC'[date]}0{mission}_L1TP_190028_{DAYS[date]}_20220301_02_T1"
        (root := Path("in", name)).mkdir(parents=True)
        stored = np.rint((ground(date) / 10_000 - offset) / scale).clip(1, 254 + date * 60_000)
        stored[:, :5] = 0
        lines = []
        for number, band in enumerate(stored.astype(f"u{date + 1}"), 1 + date):
            write(root / f"{name}_B{number}.TIF", band, crs=UTM, transform=grid(30))
            lines += [f"REFLECTANCE_MULT_BAND_{number} = {scale:.4E}"]
            lines += [f"REFLECTANCE_ADD_BAND_{number} = {offset:.6f}"]
        (root / f"{name}_MTL.txt").write_text("\n".join(lines))
        np.save(f"{date}.npy", np.where(stored, stored * scale + offset, np.nan))
    assert "as floats" in succeed("clean", "in", "out/", "--series", *FOUR, *COPY).err
    for date in range(2):
        np.testing.assert_allclose(read(f"out/{DATED[date]}"), np.load(f"{date}.npy"), 0, 1e-7)


def test_a_landsat_scene_keeps_its_border_and_loses_its_gaps_and_saturated_samples():
    rows, columns = np.indices((SIDE, SIDE))
    gaps, border = (rows + columns // 7) % 33 < 3, columns < 12
    seen, saturation = ground(0) * ~(gaps | border), np.zeros((SIDE, SIDE), int)
    seen[0, 45:48, 50:53], saturation[45:48, 50:53] = 12_000, 1
    product = tarred(landsat(0, 7, reflectances=seen, saturation=saturation))
    succeed("clean", product, "out.tif", "--fill")
    values = physical("out.tif")[0]
    assert np.isnan(values[:5, border]).all() and np.isfinite(values[:, 10:-10, 20:-10]).all()
    assert values[0, 46, 51] < 0.3
    np.testing.assert_allclose(values[1:4, 46, 51], seen[1:, 46, 51] / 10_000, 0, 0.00003)
    succeed("clean", product, "unmasked.tif", "--fill", "--mask", "none")
    assert physical("unmasked.tif")[0][0, 46, 51] > 1


def test_the_two_sensors_of_hls_are_one_series_and_a_cube():
    for date, sensor in enumerate(("L30", "S30", "S30", "L30", "S30")):
        hls(date, sensor, "in", cloudy=date == 2)
    said = succeed("clean", "in", "out.nc", "--series", "--fill", "--cloud-mask", "sky.zarr").err
    cube = xarray.open_dataset("out.nc")
    assert list(cube.data_vars) == ["B02", "B03", "B04", "nir08", "Fmask"] and "rededge1" in said
    values = cube[["B02", "B03", "B04", "nir08"]].to_array().values
    assert_ground(values[:, 3], 3, 1e-6)
    assert_cloud_went(values[:, 2], 2)
    assert str(cube.time.values[1]).startswith("2022-01-15T09:50:31")
    assert xarray.open_zarr("sky.zarr").to_array().values[0, 2][CLOUD].all()


def test_products_that_measure_different_things_are_refused():
    opera("radar", DAYS[1], 137, POWER)
    refuse("clean", safe(0), "radar", "out/", "--series", saying="products of one kind")


def test_radar_dates_help_only_those_of_their_own_orbit():
    views = {137: POWER, 35: POWER[::-1]}
    for date in range(6):
        track = (137, 35)[date % 2]
        for folder in ("both", f"track{track}"):
            opera(
                f"{folder}/{date}",
                f"202401{date + 10}",
                track,
                views[track] * np.where(CLOUD & (date == 2), np.nan, 1),
            )
    given = "--series", "--fill", "--looks", 4.4, "--correlation", 0, "--sar-scale", "intensity"
    for folder in ("both", "track137"):
        succeed("clean", folder, f"{folder}_out/", *given)
    both, alone = (read(f"{x}_out/2024-01-12.tif")[0] for x in ("both", "track137"))
    assert abs(gain(np.log(views[137]), np.log(alone), np.log(both))) < 0.3
    assert (
        np.std(np.log(both / views[137])[CLOUD]) < np.std(np.log(views[35] / views[137])[CLOUD]) / 2
    )


def test_bursts_of_one_overpass_are_merged():
    for burst, top in ((292_322, 0), (292_323, 40)):
        opera(
            "in",
            DAYS[0],
            137,
            POWER[top : top + 56],
            burst,
            (CORNER[0], CORNER[1] - 30 * top),
        )
    succeed("clean", "in", "out.tif")
    values, names = physical("out.tif")
    assert names == ("VV", "VH") and np.std(np.log(values[0] / POWER)) < 0.3


@pytest.mark.parametrize(
    ("catalogue", "held", "said", "words"),
    [
        ("earth search", 0, True, "subtracted already, as the pixels show"),
        ("earth search", 0, False, "subtracted already, as the pixels show"),
        ("earth search", 1000, True, "in the values, as the pixels show"),
        ("earth search", 1000, None, "in the values"),
        ("planetary computer", 1000, None, "in the values"),
    ],
)
def test_the_offset_of_an_item_is_checked_against_its_pixels(catalogue, held, said, words):
    items_file("items.json", [item(0, ".", held, said, catalogue)])
    assert words in succeed("clean", "items.json", "out.tif", *FOUR).err
    assert_ground(physical("out.tif")[0], 0)


@pytest.mark.parametrize("form", ["collection", "list", "lines", "catalogue", "folder"])
def test_items_come_in_many_forms_and_may_place_their_files(form):
    items = [item(date, "in", placed=False) for date in range(2)]
    texts = list(map(json.dumps, items))
    for at, text in enumerate(texts * (form in ("catalogue", "folder"))):
        Path(f"in/{at}.json").write_text(text)
    links = [{"rel": "item", "href": f"./{at}.json"} for at in range(2)]
    content = {
        "list": json.dumps(items),
        "lines": "\n".join(texts),
        "catalogue": json.dumps({"type": "Catalog", "stac_version": "1.0.0", "links": links}),
    }
    Path(items_file("in/items.json", items)).write_text(
        content[form]
    ) if form in content else items_file("in/items.json", items)
    succeed(
        "clean", "in" if form == "folder" else "in/items.json", "out/", "--series", *FOUR, *COPY
    )
    assert names_in("out") == DATED[:2]
    assert_ground(physical(f"out/{DATED[1]}")[0], 1)
    with rasterio.open(f"out/{DATED[1]}") as out:
        assert (out.transform, out.crs) == (grid(10), UTM)


def test_items_that_are_cut_short_or_hold_several_dates_say_so():
    file = Path(items_file("items.json", [item(date, ".") for date in range(2)]))
    refuse("clean", file, "out.tif", saying="holds 2 dates")
    file.write_text(file.read_text()[:900])
    refuse("clean", file, "out.zarr", status=1, saying="not valid STAC")


def test_an_unknown_collection_is_read_by_what_its_items_declare():
    write("scene.tif", ground(0), crs=UTM, transform=grid(10))
    bands = [{"name": x, "raster:scale": 0.0001, "nodata": 0} for x in ("b", "g", "r", "n")]
    bands[2]["eo:common_name"] = "red"
    fields = item(0, ".") | {
        "id": "one",
        "assets": {"image": {"href": "scene.tif", "bands": bands}},
    }
    fields["properties"] = {"datetime": "2022-01-05T23:00:00-05:00"}
    succeed(
        "clean", items_file("items.json", [fields]), "out/", "--series", "--bands", "red,n", *COPY
    )
    np.testing.assert_allclose(physical("out/2022-01-06.tif")[0], ground(0)[2:] / 10_000)


@pytest.mark.parametrize("resolution", [None, 20])
def test_a_box_has_the_grid_and_the_values_of_odc_stac(resolution):
    import odc.stac
    import pystac

    items = [item(date, ".", said=True) for date in range(3)]
    box, bands = box_of(20.3, 30.6, 70.2, 81.5), ["swir16", "scl", *["red"] * (not resolution)]
    tiledmap.restore(
        items_file("items.json", items),
        "out.zarr",
        tiledmap.Clean(noise="none"),
        bbox=box,
        bands=bands,
        resolution=resolution,
    )
    placed = [pystac.Item.from_dict(x, href=str(Path("items.json").absolute())) for x in items]
    wanted = odc.stac.load(placed, bands, bbox=box, crs=UTM, resolution=resolution or 10)
    cube = xarray.open_zarr("out.zarr", mask_and_scale=False)
    for name in ("x", "y", "time", *bands):
        np.testing.assert_array_equal(cube[name], wanted[name])
    assert cube.swir16.odc.crs == UTM


def test_only_the_granules_and_the_blocks_of_a_box_are_read():
    name = "in/T33TWM_{}T095031_{}_10m.tif".format
    Path("in").mkdir()
    for date, corner in enumerate((CORNER, CORNER, (CORNER[0] + 9000, CORNER[1]))):
        for band, pixels in zip(("B04", "B08"), ground(date)[2:], strict=True):
            blocks = {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "deflate"}
            write(name(DAYS[date], band), pixels, crs=UTM, transform=grid(10, corner), **blocks)
    with rasterio.open(name(DAYS[0], "B04")) as raster, open(raster.name, "r+b") as file:
        file.seek(int(raster.get_tag_item("BLOCK_OFFSET_4_4", "TIFF", 1)))
        file.write(b"spoilt")
    box = ",".join(map(str, box_of(2, 2, 40, 40)))
    assert "Left out 2022-01-25" in succeed("clean", "in", "out.zarr", "--bbox", box, *COPY).err
    refuse("clean", "in", "all.zarr", *COPY, "--quiet", status=1, saying="cannot read")
    refuse("clean", "in", "sea.zarr", "--bbox", "-20,40,-19,41", saying="no data lies within")


def test_loose_files_are_grouped_by_date_and_keep_their_names():
    Path("in").mkdir()
    for date, day in enumerate(DAYS):
        for band, pixels in sentinel2_bands(date, date == 2).items():
            metres = 10 * SIDE // len(pixels)
            write(
                f"in/T33TWM_{day}T095031_{band}_{metres}m.tif",
                pixels,
                crs=UTM,
                transform=grid(metres),
            )
    words = "clean", "in", "out/", "--series", "--fill", "--changes", "changes/"
    succeed(*words)
    assert names_in("out") == names_in("in") and set(DATED) <= set(names_in("changes"))
    filled = [
        read(f"out/T33TWM_{DAYS[2]}T095031_{x}_10m.tif")[0] for x in ("B02", "B03", "B04", "B08")
    ]
    assert_cloud_went(np.array(filled) / 10_000, 2)
    assert "already done" in succeed(*words).err


def test_files_of_one_band_stay_a_plain_series_and_a_products_folder_a_batch():
    roots = [landsat(date) for date in range(2)]
    files = [next(root.glob("*SR_B4.TIF")) for root in roots]
    succeed("clean", *files, "series/", "--series", *COPY)
    assert names_in("series") == [f"{x.stem}.tif" for x in files]
    succeed("clean", roots[0], "batch/", *COPY)
    assert names_in("batch") == sorted(f"{x.stem}.tif" for x in roots[0].glob("*.TIF"))


def test_a_folder_of_products_without_series_is_a_batch_of_them():
    products = safe(0, folder="in"), Path(zipped(safe(1, folder="in")))
    for _ in range(2):
        succeed("clean", "in", "out/", *FOUR)
    for date, product in enumerate(products):
        assert_ground(physical(f"out/{product.stem}.tif")[0], date)


def test_a_stack_from_earth_engine_has_several_bands_to_a_date():
    planes, names = [], []
    for date, day in enumerate(DAYS):
        bands = sentinel2_bands(date, date == 2)
        planes += [
            *(bands[x] for x in ("B02", "B03", "B04", "B08")),
            bands["SCL"].repeat(2, 0).repeat(2, 1),
        ]
        names += [f"{day}T095031_{day}T095630_T33TWM_{x}" for x in ("B2", "B3", "B4", "B8", "SCL")]
    write("stack.tif", np.array(planes), lambda x: setattr(x, "descriptions", names))
    succeed("clean", "stack.tif", "out.tif", "--series", "--fill", "--cloud-mask", "sky.tif")
    values, described = physical("out.tif")
    assert described == tuple(names) and len(read("sky.tif")) == len(DAYS)
    assert np.array_equal(values[:10], planes[:10])
    assert_cloud_went(values[10:14] / 10_000, 2)
    succeed("clean", "stack.tif", "dates/", "--series", "--bands", "nir")
    assert np.array_equal(read(f"dates/{DATED[4]}")[0], planes[23])


@pytest.mark.parametrize("told_by", ["offset", "tags", "name", "scale"])
def test_plain_dates_that_differ_in_their_offset_are_put_on_one_scale(told_by):
    Path("in").mkdir()
    for date, day in enumerate(DAYS):
        is_new, path = date > 1, f"in/{day}.tif"
        stored = ground(date) * (1 + is_new) if told_by == "scale" else ground(date) + 1000 * is_new
        if told_by == "name":
            path = f"in/S2A_MSIL2A_{day}T095031_N0{400 if is_new else 301}_R079_T33TWM.tif"
        with rasterio.open(
            write(path, (stored * ~(CLOUD & (date == 2))).astype("u2"), nodata=0), "r+"
        ) as raster:
            if told_by == "offset":
                raster.scales, raster.offsets = [1e-4] * 4, [-0.1 * is_new] * 4
            elif told_by == "scale":
                raster.scales = [1e-4 / (1 + is_new)] * 4
            elif told_by == "tags":
                raster.update_tags(PROCESSING_BASELINE="04.00" if is_new else "03.01")
    succeed("clean", "in", "out/", "--series", "--fill")
    values = [physical(f"out/{name}")[0] for name in names_in("out")]
    assert_ground(values[0], 0, 1e-7)
    assert_ground(values[4], 4, 1e-7)
    assert_cloud_went(values[2], 2)


def test_products_on_s3_and_on_a_cluster_give_the_same_pixels(store, tmp_path):
    for date in range(3):
        root = safe(date, bands=sentinel2_bands(date, date == 1), folder="in/safe")
        zipped(root) if date else root
    tarred(landsat(0, folder="in/landsat"))
    items_file("in/stac/items.json", [item(date, "in/stac", cloudy=date == 1) for date in range(3)])
    for file in (x for x in Path("in").rglob("*") if x.is_file()):
        store.put(str(file), file.read_bytes())
    red = "--bands", "red", *COPY
    runs = {
        "safe": ("--bands", "red,nir"),
        "landsat": red,
        "stac/items.json": (*red, "--resolution", 15),
    }
    with Processes(tmp_path) as processes:
        processes.scheduler()
        processes.worker()
        for at, (name, words) in enumerate(runs.items()):
            succeed("clean", f"in/{name}", f"here{at}/", "--series", "--fill", *words)
            far = "--scheduler", processes.address, "--tile", 64
            said = succeed(
                "clean",
                f"{store.root}/in/{name}",
                f"far{at}/",
                "--series",
                "--fill",
                *words,
                *far,
            ).err
            assert "Not every worker" not in said
            for file in names_in(f"here{at}"):
                assert np.array_equal(read(f"far{at}/{file}"), read(f"here{at}/{file}"))


REAL_BANDS = {  # the product, a band's name and its file, and the vendor's scale and offset
    "L1C": ("sentinel2/*.zip", "red", "*_B04.jp2", 1e-4, 0),
    "L2A 02.12": ("sentinel2/S2B*", "nir", "*_B08_10m.tif", 1e-4, 0),
    "L2A 04.00": ("sentinel2/S2A*.SAFE", "swir16", "*_B11_60m.jp2", 1e-4, -0.1),
    "Landsat 7": ("landsat/LE07*", "nir", "*_SR_B4.TIF", 0.0000275, -0.2),
    "Landsat 8": ("landsat/LC08*", "thermal", "*_ST_B10.TIF", 0.00341802, 149),
    "USGS": ("landsat/LC08*/*SR_stac.json", "red", "*_SR_B4.TIF", 0.0000275, -0.2),
    "Landsat 9": ("landsat/*.tar", "red", "*_B4.TIF", 2e-5, -0.1),
    "HLS": ("hls", "nir", "*.B8A.tif", 1e-4, 0),
    "OPERA": ("opera_rtc/*-11-03", "VH", "*_VH.tif", 1, 0),
    "Earth Search": ("stac/earth*/*0815*/*.json", "red", "B04.tif", 1e-4, 0),
}


@needs_shared
@pytest.mark.parametrize("kind", REAL_BANDS)
def test_real_products_have_their_vendors_values(kind):
    pattern, band, file, scale, offset = REAL_BANDS[kind]
    product = next(REAL.glob(pattern))
    assert "Recognised" in succeed("clean", product, "out.tif", "--bands", band, *COPY).err
    folder = product.parent if product.suffix == ".json" else product
    if product.suffix in (".zip", ".tar"):
        shutil.unpack_archive(
            product,
            folder := Path("raw"),
            **({"filter": "data"} if product.suffix == ".tar" else {}),
        )
    raw, values = read(next(folder.rglob(file))), physical("out.tif")[0]
    is_fill = raw == (-9999 if kind == "HLS" else 0)
    np.testing.assert_allclose(values, np.where(is_fill, np.nan, raw * scale + offset), 1e-6)


@needs_shared
def test_real_items_without_their_pixels_are_one_line():
    for file in (REAL / "stac/metadata_only").iterdir():
        result = command("clean", file, "out.tif", "--bands", "red")
        assert (result.status, result.err.count("\n")) == (2, 1) and "lacks the file" in result.err


def test_a_mask_file_serves_a_product_and_a_box():
    for date in range(3):
        safe(date, bands=sentinel2_bands(date, date == 1), folder="in")
        Path("masks").mkdir(exist_ok=True)
        write(f"masks/{DAYS[date]}.tif", np.uint8(CLOUD & (date == 1)), crs=UTM, transform=grid(10))
    box = ",".join(map(str, box_of(-5, -5, 90, 90)))
    succeed("clean", "in", "out", "--series", "--fill", "--mask", "masks", "--bbox", box, *FOUR)
    assert np.nanmax(physical(f"out/{DATED[1]}")[0]) < 0.6


@pytest.mark.parametrize(("name", "bands"), [("ndvi_{}.tif", 1), ("S2_{}_B2_B3_B4_B8.tif", 4)])
def test_a_plain_series_with_band_words_ignores_its_subfolders(name, bands):
    Path("in/clean").mkdir(parents=True)
    for date, day in enumerate(DAYS[:3]):
        write(f"in/{name.format(day)}", ground(date)[:bands])
        write(f"in/clean/{name.format(day)}", ground(date)[:1] * 0)
    assert "Left out" in succeed("clean", "in", "out", "--series", *COPY).err
    assert np.array_equal(read(f"out/{name.format(DAYS[0])}"), ground(0)[:bands])


def test_loose_tiles_in_dated_folders_are_a_mosaic():
    for half, left in (("west", 0), ("east", 48)):
        (folder := Path("in", half, "2022/01/05")).mkdir(parents=True)
        place = grid(10, (CORNER[0] + 10 * left, CORNER[1]))
        write(
            folder / "B04.tif",
            ground(0)[2, :, left : left + 48],
            crs=UTM,
            transform=place,
            nodata=0,
        )
    succeed("clean", "in", "out.tif", *COPY)
    assert np.array_equal(read("out.tif")[0], ground(0)[2])


@pytest.mark.parametrize("kind", ["safe", "loose"])
def test_strays_are_named_and_do_not_hide_the_products(kind):
    for date, day in enumerate(DAYS[:2]):
        root = safe(date, folder="in")
        for file in root.rglob("*_10m.jp2") if kind == "loose" else ():
            file.rename(f"in/{file.name}")
        if kind == "loose":
            shutil.rmtree(root)
            write(f"in/T33TWM_{day}T095031_TCI_10m.tif", ground(date)[:3])
    write("in/aoi.tif", np.uint8(CLOUD))
    Path(f"in/{root.stem}.zip.part").touch()
    Path("in/fields.geojson").write_text('{"type": "FeatureCollection", "features": []}')
    said = succeed("clean", "in", "in/out.zarr", "--series", *FOUR, *COPY).err
    assert "2 dates" in said and "aoi.tif" in said and "zip.part" in said


def test_files_that_a_user_has_clipped_are_still_their_vendors():
    hls(0, "L30", "hls"), hls(1, "S30", "hls"), landsat(0, folder="landsat")
    for file in [*Path("hls").iterdir(), *Path("landsat").rglob("*.TIF")]:
        file.rename(file.with_stem(file.stem + (".subset" if "HLS" in file.name else "_clip")))
    succeed("clean", "hls", "out", "--series", *FOUR, *COPY)
    succeed("clean", "landsat", "landsat/out.tif", *FOUR, *COPY)
    assert_ground(physical(f"out/{DATED[0]}")[0], 0)
    assert_ground(physical(f"out/{DATED[1]}")[0], 1)
    assert_ground(physical("landsat/out.tif")[0], 0, 0.00003)


def test_items_may_name_files_far_up_and_by_resolution_or_be_none():
    fields = item(0, "data", 1000, catalogue="planetary computer")
    assets = fields["assets"].items()
    fields["assets"] = {
        f"{k}_20m": x | {"href": "../../../data" + x["href"][1:]} for k, x in assets
    }
    Path("a/b/c").mkdir(parents=True)
    said = succeed(
        "clean", items_file("a/b/c/items.json", [fields]), "out.tif", "--fill", *FOUR
    ).err
    assert "own SCL" in said
    assert_ground(physical("out.tif")[0], 0)
    refuse("clean", items_file("a/moved.json", [fields]), "no.tif", saying="there is no /")
    refuse("clean", items_file("none.json", []), "no.tif", saying="holds no items")


def test_loose_radar_files_keep_their_orbits():
    Path("in").mkdir()
    for day, orbit in zip(DAYS, (41_320, 41_495, 41_568), strict=False):
        for band in ("VV", "VH"):
            write(
                f"in/S1A_IW_GRDH_1SDV_{day}T052010_{day}T052035_{orbit:06}_04E9A1_{band}.tif", POWER
            )
    succeed("clean", "in", "out.zarr", "--series", *COPY)
    assert xarray.open_zarr("out.zarr").relative_orbit.values.tolist() == ["123", "123", "21"]


def test_a_stack_keeps_its_order_and_names_and_is_recognised_by_estimate():
    images = {
        "LC08_190028_20220115": ("SR_B4", "SR_B5"),
        "LE07_190028_20220105": ("SR_B3", "SR_B4"),
    }
    names = tuple(f"{image}_{band}" for image, bands in images.items() for band in bands)
    write("stack.tif", ground(0), lambda x: setattr(x, "descriptions", names))
    succeed("clean", "stack.tif", "out.tif", "--series", *COPY)
    assert physical("out.tif")[1] == names and np.array_equal(read("out.tif"), ground(0))
    found = tiledmap.estimate("stack.tif")
    assert "2 dates, with red, nir08" in found["summary"] and "--series" in found["command"]


def test_a_run_on_items_that_name_files_on_the_web_resumes(store):
    items = [item(date, "web", cloudy=date == 1) for date in range(3)]
    for asset in (x for each in items for x in each["assets"].values()):
        key, content = asset["href"][2:], Path("web", asset["href"]).read_bytes()
        store.client.put_object(Bucket=store.bucket, Key=key, Body=content, ACL="public-read")
        asset["href"] = f"{store.url}/{store.bucket}/{key}?token=secret"
    words = items_file("items.json", items), "out.zarr", tiledmap.Clean(fill=True)

    def interrupt(progress):
        if progress.stage == "finding clouds":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tiledmap.restore(*words, bands=FOUR[1], progress=interrupt)
    report = tiledmap.restore(*words, bands=FOUR[1])
    assert report.counts["tasks_resumed"] and "secret" not in report.to_json()
    assert_cloud_went(xarray.open_zarr("out.zarr")[FOUR[1].split(",")].to_array().values[:, 1], 1)

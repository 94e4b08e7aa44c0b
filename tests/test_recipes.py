"""Each recipe runs as it is printed, on made-up data, and does what its text says."""

import re
import shlex
from glob import glob
from pathlib import Path

import numpy as np
import rasterio
import xarray
from clusters import Processes
from products import (
    CLOUD,
    DAYS,
    ground,
    item,
    items_file,
    landsat,
    opera,
    physical,
    safe,
    sentinel2_bands,
    tarred,
)
from support import blobs, cloudy_series, gain, grainy, names_in, read, succeed, terrain, write

from tiledmap.cli.landscape import backscatter

PAGE = (Path(__file__).resolve().parents[1] / "docs" / "recipes.md").read_text(encoding="utf-8")
RECIPES = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])


def follow(title, scheduler=""):
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", RECIPES[title], re.M | re.S):
        if language == "python":
            exec(code, {})
            continue
        for line in code.replace("tcp://scheduler:8786", scheduler).splitlines():
            program, *words = shlex.split(line)
            assert program == "tiledmap"
            succeed(*(x for word in words for x in sorted(glob(word)) or [word]))


def speckled(intensity, seed=0):
    return intensity * np.random.default_rng(seed).gamma(4.4, 1 / 4.4, intensity.shape)


def test_every_recipe_has_a_test():
    followed = re.findall(r'follow\("(.+?)"', Path(__file__).read_text(encoding="utf-8"))
    assert followed == list(RECIPES)


def test_sentinel_2_products():
    for date in range(5):
        safe(date, "03.01" if date < 2 else "04.00", sentinel2_bands(date, date == 2))
    follow("Sentinel-2 products to a clear series")
    assert np.abs(physical("clear/2022-01-25.tif")[0] - ground(2) / 10_000).max() < 0.03


def test_stac_items():
    items_file("items.json", [item(x, ".", said=True, cloudy=x == 2, metres=120) for x in range(5)])
    follow("STAC items to a clear cube")
    cube = xarray.open_zarr("clear.zarr")
    assert cube.red.count() == 5 * CLOUD.size and cube.red.max() < 1.2 * ground(4)[2].max() / 10_000


def test_a_landsat_7_product():
    rows, columns = np.indices(CLOUD.shape)
    gaps, border = (rows + columns // 7) % 33 < 5, columns < 30
    tarred(landsat(0, 7, reflectances=ground(0) * ~(gaps | border)))
    follow("A Landsat 7 product")
    errors = physical("filled.tif")[0][:4] * 10_000 - ground(0)
    inner = gaps & (columns > 35) & (rows > 8) & (rows < 75)
    assert np.abs(errors[:, ~gaps & ~border]).max() < 0.2 and np.isnan(errors[:, border]).all()
    assert np.std(errors[:, inner]) < ground(0).std(axis=(1, 2)).mean() * 0.6


def test_opera_backscatter():
    for day in DAYS:
        opera(f"opera_rtc/{day}", day, 137, backscatter(96)[0])
    follow("OPERA's Sentinel-1 backscatter")
    assert (
        gain(
            backscatter(96),
            read(min(Path("opera_rtc").rglob("*VV.tif"))),
            read("clean/2022-01-05.tif")[0],
        )
        > 8
    )


def test_a_sentinel_1_scene():
    truth = 1e6 * backscatter(128)
    noisy = np.rint(np.sqrt(speckled(truth))).astype(np.uint16)
    write("s1_grd.tif", noisy)
    follow("A Sentinel-1 scene")
    assert gain(np.sqrt(truth), noisy, read("s1_clean.tif")) > 6


def test_a_sentinel_1_stack():
    truth, names = backscatter(96), [f"s1_2024030{day}.tif" for day in range(1, 6)]
    Path("s1_dates").mkdir()
    for seed, name in enumerate(names):
        write(f"s1_dates/{name}", speckled(truth, seed).astype(np.float32))
    follow("A Sentinel-1 stack")
    assert names_in("s1_dates_clean") == names
    for name in names:
        assert gain(truth, read(f"s1_dates/{name}"), read(f"s1_dates_clean/{name}")) > 8


def test_a_cloudy_sentinel_2_series():
    truth, clouds = cloudy_series()
    seen = np.where(clouds[:, None], 9000, truth)
    bands = {"B04": seen[:, 0], "B08": seen[:, 1], "SCL": np.where(clouds, 9, 4).astype(np.uint8)}
    dates = xarray.date_range("2024-03-01", periods=len(truth), freq="5D")
    variables = {name: (("time", "y", "x"), values) for name, values in bands.items()}
    xarray.Dataset(variables, {"time": dates}).chunk(time=2, x=50).to_zarr("s2.zarr")
    follow("A cloudy Sentinel-2 series from xarray")
    clear = xarray.open_zarr("s2_clear.zarr")
    assert np.array_equal(clear.SCL, bands["SCL"])
    assert np.array_equal(clear.time, dates)
    assert np.std((clear.B08.values - 1.0 * truth[:, 1])[clouds]) < truth.std() / 5


def test_a_hyperspectral_cube():
    wavelengths = np.linspace(450, 900, 40)
    responses = np.exp(-(((wavelengths[:, None] - (490, 560, 665, 840)) / 80) ** 2))
    truth = np.tensordot(responses, terrain(96, 4), 1)
    noisy = grainy(truth, 80).astype(np.float32)
    write("cube.bsq", noisy, driver="ENVI")
    with open("cube.hdr", "a") as header:
        header.write(f"wavelength = {{{', '.join(map(str, wavelengths))}}}\n")
    Path("cube.bsq.aux.xml").unlink(missing_ok=True)
    follow("A hyperspectral cube")
    assert gain(truth, noisy, read("cube_clean.tif")) > 9
    with rasterio.open("cube_clean.tif") as cube:
        assert float(cube.tags(40)["wavelength"]) == 900


def test_voids_in_an_elevation_model():
    truth = (900 + 200 * blobs((160, 160), size=20)).astype(np.float32)
    void = np.hypot(*(np.indices(truth.shape) - 80)) < 25
    write("dem.tif", np.where(void, -9999, truth), nodata=-9999)
    follow("Voids in an elevation model")
    error = read("dem_filled.tif")[0] - truth
    assert not error[~void].any()
    assert np.abs(error).max() < truth.std() / 4


def test_a_classifiers_output():
    classes, random = np.array([10, 20, 50, 80], np.uint8), np.random.default_rng(0)
    band = blobs((4, 128, 128), size=5).argmax(axis=0)
    scores = np.exp(2.5 * np.equal.outer(range(4), band) + random.normal(size=(4, *band.shape)))
    truth, noisy = classes[band], classes[scores.argmax(axis=0)]
    write("classes.tif", noisy, lambda raster: raster.write_colormap(1, {80: (0, 100, 200, 255)}))
    follow("A classifier's output")
    cleaned = read("classes_clean.tif")
    assert np.mean(cleaned != truth) < np.mean(noisy != truth) / 4
    assert np.array_equal(np.unique(cleaned), classes)
    with rasterio.open("classes_clean.tif") as raster:
        assert raster.colormap(1)[80] == (0, 100, 200, 255)


def test_a_folder_of_chips_on_a_cluster(tmp_path):
    chips = {"west.tif": terrain()[..., :80], "east.tif": terrain()[..., 80:]}
    write("typical.tif", grainy(terrain(128), 150, seed=9).astype(np.float32))
    Path("chips").mkdir()
    for seed, (name, truth) in enumerate(chips.items()):
        write(f"chips/{name}", grainy(truth, 150, seed).astype(np.float32))
    with Processes(tmp_path) as processes:
        processes.scheduler()
        processes.worker()
        follow("A folder of chips on a cluster", processes.address)
    assert names_in("chips_clean") == sorted(chips)
    for name, truth in chips.items():
        assert gain(truth, read(f"chips/{name}"), read(f"chips_clean/{name}")) > 4

"""Made-up products, laid out and named as their vendors do it."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import rasterio
from rasterio.warp import transform_bounds
from support import blobs, terrain, write

SIDE = 96
UTM = "EPSG:32633"
CORNER = (519_960, 5_140_020)
DAYS = ["20220105", "20220115", "20220125", "20220204", "20220214"]
S2_METRES = {"B02": 10, "B03": 10, "B04": 10, "B08": 10, "B11": 20, "B01": 60, "SCL": 20}
COMMON = {"B02": "blue", "B03": "green", "B04": "red", "B08": "nir", "B11": "swir16", "SCL": "scl"}
CLOUD = np.kron(np.hypot(*(np.indices((SIDE // 2,) * 2) - 24)) < 9, np.ones((2, 2), bool))


def grid(metres, corner=CORNER):
    return rasterio.Affine(metres, 0, corner[0], 0, -metres, corner[1])


def box_of(left, top, right, bottom, metres=10):
    """In degrees, around these pixels."""
    (west, north), (east, south) = grid(metres) @ (left, top), grid(metres) @ (right, bottom)
    return transform_bounds(UTM, "EPSG:4326", west, south, east, north)


def ground(date, side=SIDE):
    """Blue, green, red and near infrared, as reflectances times 10,000."""
    season = 1 + 0.03 * date + 0.01 * blobs((4, side, side), seed=date)
    return np.rint(terrain(side, 4) * season).astype(np.uint16)


def physical(path):
    """The declared values of a raster, with NaN for nodata; and its bands' names."""
    with rasterio.open(path) as raster:
        scales, offsets = (np.reshape(x, (-1, 1, 1)) for x in (raster.scales, raster.offsets))
        values = raster.read(masked=True).astype(float).filled(np.nan)
        return values * scales + offsets, raster.descriptions


def sentinel2_bands(date, cloudy=False):
    blue, green, red, nir = np.where(CLOUD & cloudy, 7000, ground(date)).astype(np.uint16)
    classes = np.where(CLOUD & cloudy, 9, 4).astype(np.uint8)
    coarse = {"B11": (nir // 2)[::2, ::2], "B01": blue[::6, ::6], "SCL": classes[::2, ::2]}
    return {"B02": blue, "B03": green, "B04": red, "B08": nir} | coarse


def safe(
    date,
    baseline="04.00",
    bands=None,
    folder=".",
    tile="33TWM",
    corner=CORNER,
    crs=UTM,
    saturated=65535,
):
    day, offset = DAYS[date], 1000 * (baseline >= "04.00")
    name = f"S2A_MSIL2A_{day}T095031_N{baseline.replace('.', '')}_R079_T{tile}_{day}T155057.SAFE"
    root = Path(folder, name)
    for band, pixels in (bands or sentinel2_bands(date)).items():
        metres = S2_METRES[band]
        images = root / f"GRANULE/L2A_T{tile}_A042547_{day}T095630/IMG_DATA/R{metres}m"
        images.mkdir(parents=True, exist_ok=True)
        is_value = (pixels > 0) & (pixels != saturated) & (band != "SCL")
        stored = (pixels + offset * is_value).astype(pixels.dtype)
        file = images / f"T{tile}_{day}T095031_{band}_{metres}m.jp2"
        lossless = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}
        write(file, stored, crs=crs, transform=grid(metres, corner), **lossless)
    special = "".join(
        f"<Special_Values><SPECIAL_VALUE_TEXT>{text}</SPECIAL_VALUE_TEXT>\n"
        f"<SPECIAL_VALUE_INDEX>{value}</SPECIAL_VALUE_INDEX></Special_Values>"
        for text, value in (("NODATA", 0), ("SATURATED", saturated))
    )
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{x}">-1000</BOA_ADD_OFFSET>' for x in range(13))
    (root / "MTD_MSIL2A.xml").write_text(
        '<n1:Level-2A_User_Product xmlns:n1="urn:test">'
        f"<PRODUCT_START_TIME>{day[:4]}-{day[4:6]}-{day[6:]}T09:50:31.024Z</PRODUCT_START_TIME>"
        f"<PROCESSING_BASELINE>{baseline}</PROCESSING_BASELINE>"
        "<SPACECRAFT_NAME>Sentinel-2A</SPACECRAFT_NAME><SENSING_ORBIT_NUMBER>79</SENSING_ORBIT_NUMBER>"
        f'{special}<BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>'
        f"{offsets * bool(offset)}</n1:Level-2A_User_Product>"
    )
    return root


def zipped(root):
    archive = shutil.make_archive(root.with_suffix(""), "zip", root.parent, root.name)
    shutil.rmtree(root)
    return archive


def landsat(date, mission=8, folder=".", reflectances=None, flags=None, saturation=None):
    sensor, numbers = ("C", (2, 3, 4, 5)) if mission >= 8 else ("E", (1, 2, 3, 4))
    name = f"L{sensor}0{mission}_L2SP_190028_{DAYS[date]}_20220301_02_T1"
    (root := Path(folder, name)).mkdir(parents=True)
    values = ground(date) if reflectances is None else reflectances
    stored = np.where(values, np.rint((values / 10_000 + 0.2) / 0.0000275), 0)
    bands = {f"SR_B{number}": x for number, x in zip(numbers, stored, strict=True)}
    bands["ST_B10" if mission >= 8 else "ST_B6"] = np.where(values[0], 40_000 + values[2], 0)
    bands["QA_PIXEL"] = np.where(values[0], 21824, 1) if flags is None else flags
    bands["QA_RADSAT"] = np.zeros_like(values[0]) if saturation is None else saturation
    for band, pixels in bands.items():
        nodata = None if "QA" in band else 0
        write(
            root / f"{name}_{band}.TIF",
            pixels.astype("u2"),
            crs=UTM,
            transform=grid(30),
            nodata=nodata,
        )
    (root / f"{name}_MTL.txt").write_text('SCENE_CENTER_TIME = "09:45:10.1Z"\nEND\n')
    return root


def tarred(root):
    with tarfile.open(f"{root}.tar", "w") as archive:
        for file in sorted(root.iterdir()):
            archive.add(file, file.name)
    shutil.rmtree(root)
    return f"{root}.tar"


def hls(date, sensor, folder, cloudy=False):
    name = f"HLS.{sensor}.T33TWM.2022{10 * date + 5:03}T095031.v2.0"
    Path(folder).mkdir(exist_ok=True)
    names = "B02", "B03", "B04", "B05" if sensor == "L30" else "B8A"
    bands = dict(zip(names, np.where(CLOUD & cloudy, 7000, ground(date)).astype("i2"), strict=True))
    bands |= {"B05": bands["B04"] + 300} if sensor == "S30" else {}
    for band, pixels in (bands | {"Fmask": np.where(CLOUD & cloudy, 66, 64).astype("u1")}).items():
        write(f"{folder}/{name}.{band}.tif", pixels, crs=UTM, transform=grid(30))


def opera(folder, day, track, power, burst=292_322, corner=CORNER):
    Path(folder).mkdir(parents=True, exist_ok=True)
    times = f"{day}T0159{burst % 60:02}Z_{day}T071409Z"
    name = f"OPERA_L2_RTC-S1_T{track:03}-{burst}-IW2_{times}_S1A_30_v1.0"
    random = np.random.default_rng((int(day), track, burst))
    for band, level in (("VV", 1), ("VH", 0.2)):
        seen = (level * power * random.gamma(4.4, 1 / 4.4, power.shape)).astype("f4")
        write(
            f"{folder}/{name}_{band}.tif", seen, crs=UTM, transform=grid(30, corner), nodata=np.nan
        )


def item(
    date, folder, held=0, said=None, catalogue="earth search", cloudy=False, placed=True, metres=10
):
    """`held` is the offset in its pixels, and `said` its flag that none is there."""
    day, assets = DAYS[date], {}
    Path(folder, day).mkdir(parents=True)
    for band, pixels in sentinel2_bands(date, cloudy).items():
        if band not in COMMON:
            continue
        transform = grid(S2_METRES[band] * metres / 10)
        place = {"crs": UTM, "transform": transform} if placed else {"crs": None, "transform": None}
        write(
            Path(folder, day, f"{band}.tif"),
            pixels + pixels.dtype.type(held * (band != "SCL")),
            nodata=0,
            **place,
        )
        asset = {
            "href": f"./{day}/{band}.tif",
            "type": "image/tiff; application=geotiff",
            "roles": ["data"],
        }
        asset |= {"proj:shape": list(pixels.shape), "proj:transform": list(transform)[:6]}
        if catalogue == "earth search":
            scaled = {"scale": 0.0001, "offset": -0.1} if band != "SCL" else {}
            asset["raster:bands"] = [{"nodata": 0, "data_type": pixels.dtype.name} | scaled]
        assets[COMMON[band] if catalogue == "earth search" else band] = asset
    properties = {
        "datetime": f"{day[:4]}-{day[4:6]}-{day[6:]}T09:57:57Z",
        "platform": "sentinel-2a",
        "proj:epsg": 32633,
        "s2:processing_baseline": "05.09",
    } | ({} if said is None else {"earthsearch:boa_offset_applied": said})
    extensions = ("projection/v1.1.0", "raster/v1.1.0")
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "stac_extensions": [
            f"https://stac-extensions.github.io/{x}/schema.json" for x in extensions
        ],
        "id": f"S2A_33TWM_{day}_0_L2A",
        "geometry": None,
        "properties": properties,
        "assets": assets,
        "links": [],
    }


def items_file(path, items):
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    return path

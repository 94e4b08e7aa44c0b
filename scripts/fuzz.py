"""Feed damaged input to the parsers that tiledmap has of its own. Only TiledmapError may come out.

python scripts/fuzz.py [--cases N] [--seed FIRST] [netpbm] [psf] [zarr]

A case depends on its seed alone, so `--seed S --cases 1` repeats one that failed.
"""

import argparse
import copy
import json
import random
import sys
import tempfile
import traceback
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.crs import CRS

from tiledmap import TiledmapError
from tiledmap.methods.psf_option import load_psf
from tiledmap.raster.formats.capacity import check_output
from tiledmap.raster.formats.registry import WRITERS, open_source
from tiledmap.raster.formats.zarr.details import dump_details
from tiledmap.raster.info import Band, Georeferencing, RasterInfo
from tiledmap.raster.patch import Patch
from tiledmap.raster.selection import Selection
from tiledmap.raster.sink import Request

PICTURES = [
    b"P1\n# bits\n3 2\n010\n101\n",
    b"P2 3 2 300\n0 1 2\n300 4 5\n",
    b"P3\r\n1 2\r\n255\r\n1 2 3 4 5 6\r\n",
    b"P4 9 2\n\x80\x00\x7f\x80",
    b"P5 3 2 65535\n" + bytes(range(12)),
    b"P6 2 1 255\n" + bytes(range(6)),
]
TABLES = [b"1 2 1\n2 4 2\n1 2 1\n", b"sep=;\n0,5;1,5\n1;2\n", b"Blur\n```\n[[1, 2], [3, 4]]\n```\n"]
NAMES = [b"gaussian:1.4", b"uniform:3", b"disc:2.5", b"motion:9,30", b"paper:uniform7"]
SCRAPS = [
    *(b"0", b"-", b"9" * 25, b"e308", b"e-320", b"1e308 ", b"nan", b"inf", b".", b",", b";", b":"),
    *(b"#", b"\n", b"\r", b" ", b"\0", b"\xff\xfe", b"\xef\xbb\xbf", b"```", b"_", "٣".encode()),
]
WKT = CRS.from_epsg(32612).to_wkt()
ODD_VALUES = [
    *(None, True, 0, -1, 1, 3, 255, 2**63, 2**64 - 1, 10**400, 0.5, 1e308, -1e308, 1e-320),
    *(float("nan"), float("inf"), "", "x", "y", "band", "mask", "../up", "true", "NaN", "1 2"),
    *("a=b\0", "\ud800", "é" * 300, "AAAAAAAA+H8=", "alpha", "palette", "float32", "EPSG:0", WKT),
    *("days since 1-1-1", [], [[]], [1], [2, 1], [0.5, None], ["a", "b"], [0] * 6, {}, {"wkt": 1}),
]
KEYS = [
    *("_FillValue", "missing_value", "nodata", "_Unsigned", "scale_factor", "add_offset", "units"),
    *("valid_range", "valid_min", "valid_max", "long_name", "coordinates", "grid_mapping", "axis"),
    *("_CRS", "proj:code", "proj:transform", "grid_mapping_name", "calendar", "bounds", "tiledmap"),
    *("AREA_OR_POINT", "NODATA_VALUES", "ns", "self", "wavelengths", "", "a=b", "\ud800"),
]


def mutated(content, chance):
    for _ in range(chance.randint(1, 3)):
        at = chance.randint(0, len(content))
        scrap = chance.choice([*SCRAPS, b"", chance.randbytes(2), content[:at]])
        content = content[:at] + scrap + content[at + chance.choice([0, 0, 1, 1, 3, 99]) :]
    return content


def mutate_json(tree, chance):
    """Replace or remove one value, at any depth."""
    key = chance.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
    if tree[key] and isinstance(tree[key], dict | list) and chance.random() < 0.85:
        mutate_json(tree[key], chance)
    elif chance.random() < 0.15:
        del tree[key]
    else:
        tree[key] = copy.deepcopy(chance.choice(ODD_VALUES))


def convert(path, extension):
    """What a run does with a raster, without the restoring."""
    source = Selection(open_source(path), None, None)
    info, output = source.info, f"{path}.out{extension}"
    check_output(output, info, Request())
    with source.open() as read:
        patch = Patch(info, info.bounds, read(info.bounds))
    with WRITERS[extension](output, info, Request()) as write:
        write(info.bounds, patch.with_values(patch.pixels))


def fuzz_netpbm(folder, chance):
    path = folder / "in.pnm"
    content = chance.choice(PICTURES)
    path.write_bytes(content[:3] + mutated(content[3:], chance))  # others would go to GDAL
    convert(path, chance.choice([".pnm", ".tif"]))


def fuzz_psf(folder, chance):
    if chance.random() < 0.3:
        shape, colon, sizes = chance.choice(NAMES).partition(b":")
        psf = (shape + colon + mutated(sizes, chance)).decode(errors="replace")
    else:
        psf = str(folder / "psf.txt")
        Path(psf).write_bytes(mutated(chance.choice(TABLES), chance))
    kernel = load_psf(psf)
    if not (np.isfinite(kernel).all() and abs(kernel.sum() - 1) < 1e-6):
        raise AssertionError(f"a kernel that sums to {kernel.sum()} was let through")


def sound_details(dtype, chance):
    band = Band("gray", "red", 0.5, 1.0, "K", {"a": "b"}, valid_range=(0, 9), categories=("c",))
    point = {"row": 0, "col": 0, "x": 1.0, "y": 2.0, "z": 0.0, "id": "1", "info": ""}
    places = [
        Georeferencing(WKT, (30.0, 0.0, 0.0, 0.0, -30.0, 0.0)),
        Georeferencing(gcps=[point], gcp_crs=WKT, rpcs={"LINE_OFF": "1"}),
    ]
    times = {"values": [1, 2], "dtype": "int64", "attributes": {"units": "days since 2020-01-01"}}
    info = RasterInfo(
        *(3, 4, dtype, (replace(band, palette=[(0, 0, 0, 255)]), replace(band, scale=2.0)), 0, 1),
        place=chance.choice(places),
        tags={"": {"a": "b"}, "OTHER": {"c": "d"}},
        axis={"name": "time", "coordinates": {"time": times}},
    )
    return json.loads(dump_details(info))


def damaged_attributes(dtype, chance):
    """By the name of the array, or "" for the group."""
    attributes = {
        "": {"title": "made up"},
        "band_data": {"_ARRAY_DIMENSIONS": ["time", "y", "x"], "grid_mapping": "crs"},
        "mask": {"_ARRAY_DIMENSIONS": ["y", "x"]},
        "time": {"_ARRAY_DIMENSIONS": ["time"], "units": "days since 2020-01-01"},
        "y": {"_ARRAY_DIMENSIONS": ["y"]},
        "x": {"_ARRAY_DIMENSIONS": ["x"]},
        "crs": {"crs_wkt": WKT, "GeoTransform": "0 30 0 0 0 -30"},
    }
    details = sound_details(dtype, chance)
    if chance.random() < 0.5:
        mutate_json(details, chance)
    if chance.random() < 0.7:
        attributes["band_data"]["tiledmap"] = json.dumps(details)
    for _ in range(chance.randint(0, 3)):
        own = attributes[chance.choice([*attributes, *["band_data"] * 6])]
        if own and chance.random() < 0.2:
            mutate_json(own, chance)
        else:
            own[chance.choice(KEYS)] = copy.deepcopy(chance.choice(ODD_VALUES))
    return attributes


def fuzz_zarr(folder, chance):
    """The files are written by hand, since zarr would refuse some of what other programs write."""
    dtype = chance.choice(["uint8", "int16", "int64", "uint64", "float32", "float64"])
    arrays = {
        "band_data": np.arange(24, dtype=dtype).reshape(2, 3, 4),
        "mask": np.ones((3, 4), "uint8"),
        "time": np.array([1, 2]),
        "crs": np.array(0),
    }
    if chance.random() < 0.7:
        arrays |= {"y": -15 - 30.0 * np.arange(3), "x": 15 + 30.0 * np.arange(4)}
    path, attributes = folder / "in.zarr", damaged_attributes(dtype, chance)
    for name, values in arrays.items():
        (path / name).mkdir(parents=True)
        layout = {"shape": values.shape, "chunks": values.shape, "dtype": values.dtype.str}
        layout |= {"zarr_format": 2, "order": "C", "compressor": None, "filters": None}
        (path / name / ".zarray").write_text(json.dumps(layout | {"fill_value": None}))
        (path / name / (".".join("0" * values.ndim) or "0")).write_bytes(values.tobytes())
    (path / ".zgroup").write_text('{"zarr_format": 2}')
    for name in ("", *arrays):
        (path / name / ".zattrs").write_text(json.dumps(attributes[name]))
    convert(path, chance.choice([".tif", ".tif", ".zarr"]))


TARGETS = {"netpbm": fuzz_netpbm, "psf": fuzz_psf, "zarr": fuzz_zarr}


def fuzz(target, seeds):
    """How many cases were accepted, and by seed the traceback of each that went wrong."""
    accepted, failures = 0, {}
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                TARGETS[target](Path(folder), random.Random(seed))
                accepted += 1
            except TiledmapError:
                pass
            except Exception:
                failures[seed] = traceback.format_exc(limit=-3)
    return accepted, failures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("targets", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--cases", type=int, default=2000, help="for each target")
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    options, status = parser.parse_args(), 0
    if not set(options.targets) <= set(TARGETS):
        parser.error(f"the targets are {', '.join(TARGETS)}")
    for target in options.targets:
        accepted, failures = fuzz(target, range(options.seed, options.seed + options.cases))
        for seed, text in failures.items():
            print(f"{target}, seed {seed}:\n{text}")
        print(f"{target}: {options.cases} cases, {accepted} accepted, {len(failures)} failed")
        status |= bool(failures)
    return status


if __name__ == "__main__":
    sys.exit(main())

"""Data that the tests make, and ways to run the product."""

import contextlib
import functools
import hashlib
import io
import json
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import tiledmap
from tiledmap.cli import main
from tiledmap.cli.landscape import landscape

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")
TRANSFORM = rasterio.Affine(30, 0, 300_000, 0, -30, 4_000_000)


def blobs(shape, seed=0, size=3):
    """A smooth field of unit spread."""
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), size, axes=(-2, -1)
    )
    return (field - field.mean()) / (field.std() or 1)


def byte_scene(shape, seed=0):
    return np.clip(128 + 40 * blobs(shape, seed), 1, 254).astype(np.uint8)


def flipped(pixels, rate, seed=0):
    random, words = np.random.default_rng(seed), pixels.view(f"u{pixels.itemsize}").copy()
    for bit in range(8 * pixels.itemsize):
        words ^= (random.random(pixels.shape) < rate).astype(words.dtype) << bit
    return words.view(pixels.dtype)


def gain(truth, damaged, restored):
    """By how many decibels the error fell."""
    before, after = (np.mean((np.asarray(x, float) - truth) ** 2) for x in (damaged, restored))
    return 10 * np.log10(before / after)


def write(path, pixels, edit=None, **profile):
    pixels = pixels.reshape(-1, *pixels.shape[-2:])
    count, height, width = pixels.shape
    profile = {
        "driver": "GTiff",
        "crs": "EPSG:32612",
        "transform": TRANSFORM,
        "dtype": pixels.dtype,
    } | profile
    if profile["driver"] == "GTiff":
        profile.setdefault("photometric", "minisblack")
    with rasterio.open(path, "w", count=count, height=height, width=width, **profile) as target:
        target.write(pixels)
        if edit:
            edit(target)
    return path


def write_model(path, members, digest=True):
    """A saved model of format 1, from the contents of its members."""
    if digest:
        contents = b"".join(members[name] for name in sorted(members.keys() - {"sha256"}))
        members = members | {"sha256": hashlib.sha256(contents).hexdigest()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def read(path):
    with rasterio.open(path) as source:
        return source.read()


def restore_with_report(pixels, method, folder, **options):
    path = folder / "report.json"
    result = tiledmap.restore_array(pixels, method, report=path, overwrite=True, **options)
    return result, SimpleNamespace(**json.loads(path.read_text()))


def command(*words):
    """Run the command line in this process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as end,
    ):
        main([str(word) for word in words])
    return SimpleNamespace(status=end.value.code, out=out.getvalue(), err=err.getvalue())


def succeed(*words):
    result = command(*words)
    assert result.status == 0, result.err
    return result


def refuse(*words, status=2, saying=""):
    """The command fails with one line."""
    result = command(*words)
    assert (result.status, result.err.count("\n")) == (status, 1), result.err
    assert saying in result.err
    return result


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


@functools.cache
def terrain(side=160, bands=3):
    """A made-up scene in floats, from about 200 to 4500."""
    return landscape(side)[-bands:].astype(float)


def grainy(pixels, sigma, seed=0, blur=0):
    noise = np.random.default_rng(seed).normal(size=pixels.shape)
    noise = ndimage.gaussian_filter(noise, blur, axes=(-2, -1))
    return pixels + sigma * noise / noise.std()


def cloudy_series(dates=6, bands=2, side=72):
    """The truth as (date, band, y, x), and where each date's cloud lies, as (date, y, x)."""
    ground, growth = blobs((2, bands, side, side), size=2)
    seasons = np.sin(np.arange(dates) / 2)[:, None, None, None]
    truth = np.rint(2000 + 300 * ground + seasons * (200 + 100 * growth)).astype(np.uint16)
    return truth, blobs((dates, side, side), seed=5, size=9) > 0.8

"""Make scenes, damage them in four ways, restore them, and draw each before and after."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.crs import CRS

from ..api import restore
from ..errors import UsageError
from ..methods import Clean
from ..methods.degrade import Degrade
from ..raster.formats.gdal.writing import write_geotiff
from ..raster.formats.registry import open_source
from ..raster.info import Band, Georeferencing, RasterInfo
from ..raster.sink import Request
from ..workflow.comparison import compare, previews
from ..workflow.pictures.colouring import Choice, Colouring
from ..workflow.pictures.sheet import Panel, sheet
from ..workflow.resources import storage_errors
from .landscape import backscatter, landscape

_FILES = ("original.tif", "damaged.tif", "restored.tif", "demo.png")
_MARK = "TILEDMAP_DEMO"
_KEPT_SIDE, _SHOWN_SIDE = 512, 256
_OPTICAL = (Band("blue"), Band("green"), Band("red"), Band(description="near infrared"))
_RADAR = (Band(description="VV"),)
_DATES = 10


@dataclass(frozen=True)
class _Example:
    """One kind of damage, and the files of a scene without it, with it, and restored."""

    title: str
    original: Path
    damaged: Path
    restored: Path

    def column(self) -> list[Panel]:
        """The middle of the scene before and after, both in the original's colours."""
        info = open_source(str(self.original)).info
        choice = Choice.of(info)
        colouring = Colouring.learn(info, choice, [_middle(self.original, choice)])
        before, after = (colouring(_middle(x, choice)) for x in (self.damaged, self.restored))
        return [(self.title, before), ("cleaned", after)]


def run_demo(folder: Path, say: Callable[[str], object], *, overwrite: bool, quiet: bool) -> None:
    original, damaged, restored, png = (folder / name for name in _FILES)
    if not overwrite:
        _check_nothing_is_lost(folder)
    bit_errors = _Example("Bit errors", original, damaged, restored)
    _write(original, landscape(_KEPT_SIDE), _OPTICAL)
    _damage_and_clean(bit_errors, Degrade(noise="bitflip", rate=0.02), quiet)
    with storage_errors(), tempfile.TemporaryDirectory() as scratch:
        # Only the scene with bit errors is kept, as something to try the other commands on.
        others = [make(Path(scratch), quiet) for make in (_speckle, _clouds, _stripes)]
        columns = [example.column() for example in (*others, bit_errors)]
        png.write_bytes(sheet(list(zip(*columns, strict=True))))
    say(f"{original}  (original)")
    for path in (damaged, restored):
        say(f"{path}  ({path.stem}: {compare(str(original), str(path)).psnr:.1f} dB)")
    say(f"{png}  (speckle, clouds, stripes and these bit errors, before and after)")


def _check_nothing_is_lost(folder: Path) -> None:
    """The demo replaces its own files, which it knows by a tag in the first, and no others."""
    original = folder / _FILES[0]
    if original.is_file() and _MARK in open_source(str(original)).info.tags.get("", {}):
        return
    for path in (folder / name for name in _FILES):
        if path.exists():
            raise UsageError(f"{path} exists; choose another folder, or pass --overwrite=True")


def _speckle(folder: Path, quiet: bool) -> _Example:
    example = _Example("Radar speckle", *(folder / "speckle" / name for name in _FILES[:3]))
    _write(example.original, backscatter(_SHOWN_SIDE, seed=1), _RADAR)
    _damage_and_clean(example, Degrade(noise="speckle", looks=4), quiet)
    return example


def _stripes(folder: Path, quiet: bool) -> _Example:
    example = _Example("Stripes", *(folder / "stripes" / name for name in _FILES[:3]))
    _write(example.original, landscape(_SHOWN_SIDE, seed=3), _OPTICAL)
    _damage_and_clean(example, Degrade(noise="stripes", sigma=150), quiet)
    return example


def _clouds(folder: Path, quiet: bool) -> _Example:
    """It takes other dates to find and fill them. This shows one in the middle of a series."""
    scene, cloudy, filled = folder / "scene.tif", folder / "cloudy", folder / "filled"
    _write(scene, landscape(_SHOWN_SIDE, seed=2), _OPTICAL)
    restore(
        scene,
        cloudy,
        Degrade(noise="clouds", pattern="unmasked", rate=0.15, dates=_DATES),
        quiet=True,
    )
    _clean("Clouds", cloudy, filled, Clean(series=True, fill=True), quiet)
    date = sorted(cloudy.glob("*.tif"))[_DATES // 2]
    return _Example(f"Clouds on one of {_DATES} dates", scene, date, filled / date.name)


def _damage_and_clean(example: _Example, damage: Degrade, quiet: bool) -> None:
    """`clean` is told nothing about the damage."""
    restore(example.original, example.damaged, damage, overwrite=True, quiet=True)
    _clean(example.title, example.damaged, example.restored, Clean(), quiet)


def _clean(title: str, source: Path, target: Path, method: Clean, quiet: bool) -> None:
    if not quiet:
        print(f"{title}:", file=sys.stderr)
    restore(source, target, method, overwrite=True, quiet=quiet)


def _write(path: Path, pixels: np.ndarray, bands: tuple[Band, ...]) -> None:
    place = Georeferencing(CRS.from_epsg(32633).to_wkt(), (10, 0, 500_000, 0, -10, 5_000_000))
    _, height, width = pixels.shape
    tags = {"": {_MARK: "made up"}}
    info = RasterInfo(height, width, pixels.dtype.name, bands, place=place, tags=tags)
    with storage_errors():
        path.parent.mkdir(parents=True, exist_ok=True)
        with write_geotiff(str(path), info, Request()) as write:
            write(info.bounds, pixels)


def _middle(path: Path, choice: Choice) -> np.ndarray:
    pixels = previews(open_source(str(path)), choice.bands)[0]
    start = (pixels.shape[-1] - _SHOWN_SIDE) // 2
    return pixels[:, start : start + _SHOWN_SIDE, start : start + _SHOWN_SIDE]

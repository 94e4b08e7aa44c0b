"""Make a scene, damage it, restore it, and draw the three."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from rasterio.crs import CRS

from ..api import restore
from ..errors import UsageError
from ..methods import Clean
from ..methods.degrade import Degrade
from ..raster.formats import open_source
from ..raster.gdal_output import write_geotiff
from ..raster.info import Band, Georeferencing, RasterInfo
from ..raster.sink import Request
from ..workflow import picture
from ..workflow.comparison import compare, previews
from ..workflow.resources import storage_errors
from .landscape import landscape

_FILES = ("original.tif", "damaged.tif", "restored.tif", "demo.png")
_MARK = "TILEDMAP_DEMO"
_SIDE = 512


def run_demo(folder: Path, say: Callable[[str], object], *, overwrite: bool, quiet: bool) -> None:
    original, damaged, restored, png = paths = [str(folder / name) for name in _FILES]
    ours = Path(original).is_file() and _MARK in open_source(original).info.tags.get("", {})
    for path in paths:
        if Path(path).exists() and not (ours or overwrite):
            raise UsageError(f"{path} exists; choose another folder, or pass --overwrite=True")
    place = Georeferencing(CRS.from_epsg(32633).to_wkt(), (10, 0, 500_000, 0, -10, 5_000_000))
    bands = (Band("blue"), Band("green"), Band("red"), Band(description="near infrared"))
    info = RasterInfo(_SIDE, _SIDE, "uint16", bands, place=place, tags={"": {_MARK: "made up"}})
    with storage_errors():
        folder.mkdir(parents=True, exist_ok=True)
        with write_geotiff(original, info, Request()) as write:
            write(info.bounds, landscape(_SIDE))
    restore(original, damaged, Degrade(noise="bitflip", rate=0.02), overwrite=True, quiet=quiet)
    restore(damaged, restored, Clean(), overwrite=True, quiet=quiet)
    truth, panels = previews(open_source(original))[0], []
    for name, path in (("original", original), ("damaged", damaged), ("restored", restored)):
        score = f": {compare(original, path).psnr:.1f} dB" if path != original else ""
        panels.append((name + score, picture.render(previews(open_source(path))[0], truth, info)))
        say(f"{path}  ({name}{score})")
    with storage_errors():
        picture.save_panels([panels], png)
    say(f"{png}  (the three side by side)")

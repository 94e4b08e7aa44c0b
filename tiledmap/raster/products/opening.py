"""An asset as a source of one band, described as its vendor has it."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache

from rasterio import Affine

from ...errors import TiledmapError, UsageError
from ..formats.registry import open_source
from ..grids import Grid
from ..info import ROLE_TAG, RasterInfo
from ..metadata.band_names import COMMON_TAG
from ..regridding import Regridded
from ..rescaling import without_encoding
from ..source import Source, band_of, described_as
from ..storage.objects import is_remote
from .granule import Asset

AT_ONCE = 16  # remote files, as opening one is mostly waiting


class Opener:
    """It opens each file once."""

    def __init__(self) -> None:
        self._open = cache(open_source)

    def expect(self, assets: Iterable[Asset]) -> None:
        def try_to_open(file: str) -> None:
            with suppress(TiledmapError):  # it is raised when the file is asked for
                self._open(file)

        if remote := {x.files[0] for x in assets if is_remote(x.files[0])}:
            with ThreadPoolExecutor(AT_ONCE, "tiledmap") as pool:
                list(pool.map(try_to_open, remote))

    def own_grid(self, asset: Asset, variant: int = 0) -> Grid:
        source = self._band(asset, variant)
        return Grid.of(source.info, source.name)

    def fitting(self, asset: Asset, grid: Grid, name: str = "") -> Source:
        """Of the resolutions at which it comes, the coarsest that `grid` does not enlarge."""
        best, across = 0, round(self.own_grid(asset).pixels_across(grid), 2)
        for variant in range(1, len(asset.files)):
            if across > 1:
                own = round(self.own_grid(asset, variant).pixels_across(grid), 2)
                best, across = (variant, own) if 1 <= own < across else (best, across)
        return self._band(asset, best, name)

    def on(self, grid: Grid, asset: Asset) -> Source:
        return Regridded(self.fitting(asset, grid), grid, [0] * asset.is_quality)

    def _band(self, asset: Asset, variant: int, name: str = "") -> Source:
        source = self._open(asset.files[variant])
        count = len(source.info.bands)
        if count > 1 if asset.band is None else count <= asset.band:
            raise UsageError(
                f"{source.name} has {count} bands, though it is named as the band {asset.name}; "
                "rename it, or leave it out"
            )
        source = source if asset.band is None else band_of(source, asset.band)
        return described_as(source, _described(_placed(source.info, asset.grid), asset, name))


def _placed(info: RasterInfo, said: Grid | None) -> RasterInfo:
    """A file without georeferencing may be a smaller copy of the one that was meant."""
    if info.place.transform or not said:
        return info
    scale = Affine.scale(said.width / info.width, said.height / info.height)
    return Grid(said.crs, said.transform @ scale, *info.bounds.shape).describe(info)


def _described(info: RasterInfo, asset: Asset, name: str) -> RasterInfo:
    (band,) = info.bands
    # A vendor's scales are for integers. Whoever made floats of them has applied those.
    if asset.scale is not None and info.is_integer:
        tags = without_encoding(band.tags)
        band = replace(band, scale=asset.scale, offset=asset.offset, tags=tags)
    saturated = [x for x in asset.saturated if info.is_integer and info.can_store(x)]
    tags = {"band_name": asset.name, COMMON_TAG: asset.common, ROLE_TAG: asset.role}
    tags["missing_value"] = " ".join(f"{x:g}" for x in saturated)
    declared = band.nodata if info.nodata is None else info.nodata
    band = replace(
        band,
        description=name or asset.name,
        colour="undefined",
        palette=(),
        unit=asset.unit or band.unit,
        tags=band.tags | asset.tags | {key: text for key, text in tags.items() if text},
        missing_values=saturated or band.missing_values,
        nodata=None,
    )
    info = replace(info, bands=(band,), maximum=None, nbits=None, nodata=declared)
    is_vendors = declared is None or asset.is_quality
    return info.with_declared_nodata(asset.nodata) if is_vendors else info

"""Granules into dates: those of one overpass merged, and all on one grid and one scale."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cache, partial
from itertools import islice

from rasterio import Affine

from ...errors import UsageError
from ..formats.registry import open_source
from ..grids import Grid, GridOptions
from ..info import ROLE_TAG
from ..metadata.band_names import COMMON_TAG, Bands, plain_name
from ..regridding import Regridded
from ..rescaling import on_one_scale, without_encoding
from ..source import Source, band_of, described_as
from . import sentinel2
from .choosing import Overpass, Wanted, assets_of, choose_bands
from .granule import Asset, Granule, asset_named
from .joined import Joined

_OVERPASS = timedelta(minutes=45)  # the next orbit comes after about 100


@dataclass(frozen=True)
class Product:
    """Its lists go by date."""

    dates: list[Joined]
    overpasses: list[Overpass]
    bands: list[Wanted]
    notes: tuple[str, ...]  # the first says what was recognised


def join(granules: Sequence[Granule], bands: Bands | None, options: GridOptions) -> Product:
    return _Joiner(granules, bands, options).product()


def overpasses(granules: Sequence[Granule]) -> list[Overpass]:
    """In the order of time. Where two granules overlap, the one that was made last comes first."""
    found: list[Overpass] = []
    latest: dict[tuple[str, str], Overpass] = {}
    for granule in sorted(granules, key=_time):
        view = plain_name(granule.platform), granule.orbit
        if view not in latest or _time(granule) - _time(latest[view][-1]) > _OVERPASS:
            found.append([])
            latest[view] = found[-1]
        latest[view].append(granule)
    return [
        sorted(own, key=lambda x: (x.tags.get("PROCESSING_BASELINE", ""), x.files), reverse=True)
        for own in found
    ]


def _time(granule: Granule) -> datetime:
    if not granule.moment:
        raise UsageError(f"{granule.name} states no valid time; download it again")
    return granule.moment


def time_of(overpass: Overpass) -> datetime:
    return min(map(_time, overpass))


class _Joiner:
    def __init__(
        self, granules: Sequence[Granule], bands: Bands | None, options: GridOptions
    ) -> None:
        self.open, self.options = cache(open_source), options
        if len(quantities := {x.quantity: x for x in granules if x.quantity}) > 1:
            told = " and ".join(f"{x.name} holds {name}" for name, x in quantities.items())
            raise UsageError(f"{told}, which make no series; give products of one kind")
        dates = overpasses(granules)
        inside = [[x for x in date if self._is_inside(x, bands)] for date in dates]
        self.dates = [date for date in inside if date]
        if not self.dates:
            raise options.nothing_inside()
        self.bands, self.notes = choose_bands(self.dates, bands)
        if outside := [date for date, left in zip(dates, inside, strict=True) if not left]:
            self.notes.append(f"Left out {_days(outside)}, outside the place that is asked for.")
        finest = (self._finest(x) for date in self.dates for x in date)
        self.grid = options.choose(list(filter(None, finest)))

    def _is_inside(self, granule: Granule, bands: Bands | None) -> bool:
        names = [x for x in bands or () if isinstance(x, str)]
        present = [x for x in granule.assets if x.files]
        asset = asset_named(present, *names) or next(iter(present), None)
        if not (asset and (self.options.box or self.options.like)):
            return True
        source = self._band(asset, asset.files[0])
        return self.options.wants(Grid.of(source.info, source.name), source.name)

    def _finest(self, granule: Granule) -> tuple[str, Grid] | None:
        """Of its wanted bands. A quality layer counts only if it is alone."""
        assets = [x for wanted in self.bands for _, x in assets_of([granule], wanted.key)]
        sources = (
            self._band(x, x.files[0]) for x in [x for x in assets if not x.is_quality] or assets
        )
        grids = [Grid.of(x.info, x.name) for x in sources]
        return (granule.name, min(grids, key=lambda x: round(x.pixel, 9))) if grids else None

    def _band(self, asset: Asset, file: str, name: str = "") -> Source:
        """On its own grid, and described as its vendor has it."""
        source = self.open(file)
        if len(source.info.bands) <= (asset.band or 0) or (
            asset.band is None and len(source.info.bands) > 1
        ):
            raise UsageError(
                f"{file} has {len(source.info.bands)} bands, though it is named as the band "
                f"{asset.name}; rename it, or leave it out"
            )
        source = source if asset.band is None else band_of(source, asset.band)
        info, own = source.info, source.info.bands[0]
        if asset.grid and not info.place.transform:  # it may be a smaller copy of what was meant
            scale = Affine.scale(asset.grid.width / info.width, asset.grid.height / info.height)
            info = Grid(asset.grid.crs, asset.grid.transform @ scale, *info.bounds.shape).describe(
                info
            )
        # A vendor's scales are for integers. Whoever made floats of them has applied those.
        is_own = asset.scale is None or not info.is_integer
        saturated = [x for x in asset.saturated if info.is_integer and info.can_store(x)]
        tags = {"band_name": asset.name, COMMON_TAG: asset.common, ROLE_TAG: asset.role}
        tags["missing_value"] = " ".join(f"{x:g}" for x in saturated)
        band = replace(
            own,
            description=name or asset.name,
            colour="undefined",
            palette=(),
            scale=own.scale if is_own else asset.scale or 1.0,
            offset=own.offset if is_own else asset.offset,
            unit=asset.unit or own.unit,
            tags=(own.tags if is_own else without_encoding(own.tags))
            | asset.tags
            | {k: x for k, x in tags.items() if x},
            missing_values=saturated or own.missing_values,
            nodata=None,
        )
        declared = own.nodata if info.nodata is None else info.nodata
        nodata = asset.nodata if declared is None or asset.is_quality else declared
        info = replace(info, bands=(band,), maximum=None, nbits=None, nodata=declared)
        return described_as(source, info.with_declared_nodata(nodata))

    def _on_grid(self, source: Source) -> Source:
        is_code = source.info.bands[0].tags.get(ROLE_TAG) == "quality"
        return Regridded(source, self.grid, [0] * is_code)

    def _nearest_in_size(self, asset: Asset, name: str = "") -> Source:
        """Of the resolutions at which it comes, the coarsest that the grid does not enlarge."""

        def across(source: Source) -> float:
            return round(Grid.of(source.info, source.name).pixels_across(self.grid), 2)

        best = self._band(asset, asset.files[0], name)
        for file in asset.files[1:]:
            if across(best) > 1 and 1 <= across(other := self._band(asset, file, name)) < across(
                best
            ):
                best = other
        return best

    def _checked(self, granule: Granule) -> tuple[Granule, str]:
        """With the offset that its pixels have, and how that was decided."""
        present = [x for x in granule.assets if x.files]
        images = [x for x in present if not x.is_quality]
        wanted = [x for x in images if x.key in {band.key for band in self.bands}]
        visible = asset_named(wanted, *sentinel2.VISIBLE) or asset_named(images, *sentinel2.VISIBLE)
        if not (granule.is_offset_in_doubt and wanted):
            return granule, ""
        layers = visible or wanted[0], asset_named(present, "SCL") if visible else None
        band, classes = (self._on_grid(self._nearest_in_size(x)) if x else None for x in layers)
        assert band
        is_stated, is_seen = bool(wanted[0].offset), sentinel2.holds_offset(band, classes)
        holds = is_stated if is_seen is None else is_seen
        offset = sentinel2.OFFSET * holds
        assets = [
            x if x.is_quality else replace(x, offset=offset * (x.scale or 0))
            for x in granule.assets
        ]
        verdict = "is in the values" if holds else "has been subtracted already"
        reason = (
            "the metadata says; the pixels are too bright to tell"
            if is_seen is None
            else "the pixels show"
        )
        return replace(granule, assets=assets), f"{verdict}, as {reason}"

    def product(self) -> Product:
        checked = [list(map(self._checked, date)) for date in self.dates]
        self.dates = [[granule for granule, _ in date] for date in checked]
        for verdict in dict.fromkeys(x for date in checked for _, x in date if x):
            dates = [
                own
                for own, date in zip(self.dates, checked, strict=True)
                if verdict in {x for _, x in date}
            ]
            which = "every date" if len(dates) == len(self.dates) else _days(dates)
            self.notes.append(f"On {which}, Sentinel-2's offset of 1000 {verdict}.")
        bands = [self._parts(wanted) for wanted in self.bands]
        joined = [self._joined(date, own) for date, *own in zip(self.dates, *bands, strict=True)]
        own_notes = (note for date in self.dates for granule in date for note in granule.notes)
        notes = self._summary(), *dict.fromkeys([*self.notes, *own_notes])
        return Product(joined, self.dates, self.bands, notes)

    def _parts(self, wanted: Wanted) -> list[list[Source]]:
        """Of one band, for each date."""
        assets = [assets_of(date, wanted.key) for date in self.dates]
        sources = [self._nearest_in_size(x, wanted.name) for own in assets for _, x in own]
        if not assets[0][0][1].is_quality:
            sources, how = on_one_scale(sources)
            self.notes += [f"The scales or offsets differ, so all dates are stored {how}."] * bool(
                how
            )
        parts = map(self._on_grid, sources)
        return [list(islice(parts, len(own))) for own in assets]

    def _joined(self, date: Overpass, bands: list[list[Source]]) -> Joined:
        first = date[0]
        tags = without_encoding(bands[0][0].info.tags.get("", {}))
        tags = {k: x for k, x in tags.items() if k.lower() != "long_name"} | first.tags
        tags = {"ACQUISITION_TIME": time_of(date).isoformat()} | tags
        tags |= {"RELATIVE_ORBIT": first.orbit} if first.orbit else {}
        joined = Joined(first.name, bands, tags, [x for granule in date for x in granule.documents])
        joined.saturation_bits = [assets_of(date, x.key)[0][1].saturation_bits for x in self.bands]
        joined.layer = partial(self._layer, date)
        return joined

    def _layer(self, date: Overpass, name: str) -> Source | None:
        asset = asset_named((x for granule in date for x in granule.assets if x.files), name)
        if not asset:
            return None
        assets = (replace(x, role="quality") for _, x in assets_of(date, asset.key))
        return Joined(date[0].name, [[self._on_grid(self._nearest_in_size(x)) for x in assets]], {})

    def _summary(self) -> str:
        count, granules = len(self.dates), sum(map(len, self.dates))
        kinds = " and ".join(Counter(x.kind for date in self.dates for x in date))
        what = f"{count} date{'s' * (count > 1)}" + f" in {granules} granules" * (granules > count)
        return (
            f"Recognised {kinds}: {what}, with {', '.join(x.name for x in self.bands)} on "
            f"{self.grid.width} x {self.grid.height} pixels of size {self.grid.pixel:.4g}."
        )


def _days(dates: Sequence[Overpass]) -> str:
    days = [f"{time_of(date):%Y-%m-%d}" for date in dates]
    return ", ".join(days)

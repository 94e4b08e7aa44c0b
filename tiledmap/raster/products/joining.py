"""Granules into dates: those of one overpass merged, and all on one grid and one scale."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from itertools import chain, islice

from ...errors import UsageError
from ..grids import Grid, GridOptions
from ..metadata.band_names import Bands, plain_name
from ..regridding import Regridded
from ..rescaling import on_one_scale, without_encoding
from ..source import Source
from . import offsets
from .choosing import Overpass, Wanted, assets_of, choose_bands
from .granule import Granule, asset_named
from .joined import Joined
from .opening import AT_ONCE, Opener

_OVERPASS = timedelta(minutes=45)  # the next orbit comes after about 100


@dataclass(frozen=True)
class Product:
    """Its lists go by date."""

    dates: list[Joined]
    overpasses: list[Overpass]
    bands: list[Wanted]
    notes: tuple[str, ...]  # the first says what was recognised


def join(granules: Sequence[Granule], asked: Bands | None, options: GridOptions) -> Product:
    if len(quantities := {x.quantity: x for x in granules if x.quantity}) > 1:
        told = " and ".join(f"{x.name} holds {name}" for name, x in quantities.items())
        raise UsageError(f"{told}, which make no series; give products of one kind")
    opener, notes = Opener(), list[str]()
    dates = _inside(opener, overpasses(granules), asked, options, notes)
    bands, left_out = choose_bands(dates, asked)
    opener.expect(x for date in dates for band in bands for _, x in assets_of(date, band.key))
    opener.expect(
        x for y in chain(*dates) for x in y.assets if x.files and x.is_quality and x.is_usual
    )
    grid = options.choose([x for granule in chain(*dates) for x in _finest(opener, granule, bands)])
    dates = _with_checked_offsets(opener, grid, dates, bands, notes)
    parts = [_parts(opener, grid, dates, band, notes) for band in bands]
    joined = [
        _joined(opener, grid, date, bands, own) for date, *own in zip(dates, *parts, strict=True)
    ]
    notes += (note for granule in chain(*dates) for note in granule.notes)
    return Product(
        joined, dates, bands, (_summary(dates, bands, grid), *left_out, *dict.fromkeys(notes))
    )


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


def _days(dates: Sequence[Overpass]) -> str:
    return ", ".join(f"{time_of(date):%Y-%m-%d}" for date in dates)


def _inside(
    opener: Opener,
    dates: list[Overpass],
    asked: Bands | None,
    options: GridOptions,
    notes: list[str],
) -> list[Overpass]:
    """Without the granules that lie outside the place that is asked for."""
    if not (options.box or options.like):
        return dates
    names, shown = [x for x in asked or () if isinstance(x, str)], {}
    for granule in chain(*dates):
        if present := [x for x in granule.assets if x.files]:
            shown[id(granule)] = asset_named(present, *names) or present[0]
    opener.expect(shown.values())
    outside = {at for at, x in shown.items() if not options.wants(opener.own_grid(x), x.files[0])}
    inside = [[x for x in date if id(x) not in outside] for date in dates]
    if not any(inside):
        raise options.nothing_inside()
    if missed := [date for date, left in zip(dates, inside, strict=True) if not left]:
        notes.append(f"Left out {_days(missed)}, outside the place that is asked for.")
    return list(filter(None, inside))


def _finest(opener: Opener, granule: Granule, bands: list[Wanted]) -> list[tuple[str, Grid]]:
    """The grid of its finest band, if it has any. A quality layer counts only if it is alone."""
    assets = [x for band in bands for _, x in assets_of([granule], band.key)]
    grids = map(opener.own_grid, [x for x in assets if not x.is_quality] or assets)
    return [(granule.name, x) for x in sorted(grids, key=lambda x: round(x.pixel, 9))[:1]]


def _with_checked_offsets(
    opener: Opener, grid: Grid, dates: list[Overpass], bands: list[Wanted], notes: list[str]
) -> list[Overpass]:
    check = partial(offsets.checked, opener, grid, {band.key for band in bands})
    with ThreadPoolExecutor(AT_ONCE, "tiledmap") as pool:
        results = iter(pool.map(check, chain(*dates)))
        checked = [list(islice(results, len(date))) for date in dates]
    for verdict in dict.fromkeys(x for _, x in chain(*checked) if x):
        own = [
            date
            for date, found in zip(dates, checked, strict=True)
            if verdict in (x for _, x in found)
        ]
        which = "every date" if len(own) == len(dates) else _days(own)
        notes.append(f"On {which}, Sentinel-2's offset of 1000 {verdict}.")
    return [[granule for granule, _ in date] for date in checked]


def _parts(
    opener: Opener, grid: Grid, dates: list[Overpass], band: Wanted, notes: list[str]
) -> list[list[Source]]:
    """Of one band, for each date."""
    assets = [[asset for _, asset in assets_of(date, band.key)] for date in dates]
    sources = [opener.fitting(asset, grid, band.name) for asset in chain(*assets)]
    if not (is_quality := assets[0][0].is_quality):
        sources, remarks = on_one_scale(sources)
        notes += remarks
    parts = (Regridded(source, grid, [0] * is_quality) for source in sources)
    return [list(islice(parts, len(own))) for own in assets]


def _joined(
    opener: Opener, grid: Grid, date: Overpass, bands: list[Wanted], parts: list[list[Source]]
) -> Joined:
    first, own = date[0], without_encoding(parts[0][0].info.tags.get("", {}))
    tags = {"ACQUISITION_TIME": time_of(date).isoformat()}
    tags |= {key: text for key, text in own.items() if key.lower() != "long_name"} | first.tags
    tags |= {"RELATIVE_ORBIT": first.orbit} if first.orbit else {}
    joined = Joined(first.name, parts, tags, [x for granule in date for x in granule.documents])
    joined.saturation_bits = [assets_of(date, x.key)[0][1].saturation_bits for x in bands]
    joined.layer = partial(_layer, opener, grid, date)
    return joined


def _layer(opener: Opener, grid: Grid, date: Overpass, name: str) -> Source | None:
    asset = asset_named((x for granule in date for x in granule.assets if x.files), name)
    if not asset:
        return None
    parts = [opener.on(grid, replace(x, role="quality")) for _, x in assets_of(date, asset.key)]
    return Joined(date[0].name, [parts], {})


def _summary(dates: list[Overpass], bands: list[Wanted], grid: Grid) -> str:
    count, granules = len(dates), sum(map(len, dates))
    kinds = " and ".join(dict.fromkeys(x.kind for x in chain(*dates)))
    what = f"{count} date{'s' * (count > 1)}" + f" in {granules} granules" * (granules > count)
    return (
        f"Recognised {kinds}: {what}, with {', '.join(x.name for x in bands)} on "
        f"{grid.width} x {grid.height} pixels of size {grid.pixel:.4g}."
    )

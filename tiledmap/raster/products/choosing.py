"""Which bands are read from the dates of a product, and what they are called."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import UsageError
from ..metadata.band_names import Bands
from .granule import Asset, Granule, asset_named

Overpass = list[Granule]  # the granules of one date


@dataclass(frozen=True)
class Wanted:
    name: str  # in the output
    key: str


def assets_of(overpass: Overpass, key: str) -> list[tuple[Granule, Asset]]:
    return [(x, asset) for x in overpass for asset in x.assets if asset.key == key and asset.files]


def choose_bands(dates: Sequence[Overpass], bands: Bands | None) -> tuple[list[Wanted], list[str]]:
    """And notes on what is left out. Numbers count among the bands that are read by default."""
    every = [asset for date in dates for granule in date for asset in granule.assets]
    keys = dict.fromkeys(x.key for x in every if x.is_usual)
    usual = [_wanted(every, key) for key in keys if all(assets_of(date, key) for date in dates)]
    if bands:
        chosen = [_asked(dates, usual, band) for band in bands]
        if len({x.key for x in chosen}) < len(chosen):
            raise UsageError("--bands names one band twice, under different names; drop one")
        return chosen, []
    if all(x.is_quality for x in every if x.key in {wanted.key for wanted in usual}):
        which = f"{dates[0][0].name} has" if len(dates) == 1 else "the dates share"
        raise UsageError(
            f"{which} no file of an image band{_sought(every)}; "
            "download the bands, or give other dates"
        )
    absent = [key for key in keys if key not in {x.key for x in usual}]
    partly = [key for key in absent if any(assets_of(date, key) for date in dates)]
    reasons = {
        "Left out, as they have no file": [x for x in absent if x not in partly],
        "Left out, as not every date has them": partly,
        "Read only if --bands names them": [x.key for x in every if x.files and x.key not in keys],
    }
    named = {k: dict.fromkeys(_wanted(every, x).name for x in own) for k, own in reasons.items()}
    return usual, [f"{reason}: {', '.join(names)}." for reason, names in named.items() if names]


def _sought(assets: list[Asset]) -> str:
    return next((f" (there is no {x.sought})" for x in assets if x.sought), "")


def _wanted(every: list[Asset], key: str) -> Wanted:
    """Under the vendor's name, unless the sensors differ in that or give it to another band too."""
    own = [x for x in every if x.key == key]
    is_clear = all((x.name == own[0].name) == (x.key == key) for x in every)
    return Wanted(own[0].name if is_clear else own[0].common or own[0].name, key)


def _asked(dates: Sequence[Overpass], usual: list[Wanted], band: int | str) -> Wanted:
    if isinstance(band, int):
        if band > len(usual):
            names = ", ".join(x.name for x in usual)
            raise UsageError(f"--bands asks for band {band} of only {names}; choose among those")
        return usual[band - 1]
    found = [(date, asset_named((x for y in date for x in y.assets), band)) for date in dates]
    for date, asset in found:
        if not asset:
            names = ", ".join(
                dict.fromkeys(x.common or x.name for y in date for x in y.assets if x.files)
            )
            raise UsageError(
                f"{date[0].name} has no band named {band}; choose --bands from {names}"
            )
        if not assets_of(date, asset.key):
            raise UsageError(
                f"{date[0].name} lacks the file of {band}{_sought([asset])}; "
                "download it, or leave it out of --bands"
            )
    meanings = {asset.key: date[0].kind for date, asset in found if asset}
    if len(meanings) > 1:
        told = " and ".join(f"{key} in {kind}" for key, kind in meanings.items())
        raise UsageError(f"{band} is {told}; give --bands one of those common names")
    return Wanted(band, next(iter(meanings)))

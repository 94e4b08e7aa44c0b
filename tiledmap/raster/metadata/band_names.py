"""Finding bands by the names that they go by."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...errors import UsageError
from ..info import Band, RasterInfo

Bands = Sequence[int | str]  # numbers from 1, or names
COMMON_TAG = "common_name"
NAME_TAGS = ("long_name", "standard_name", "netcdf_varname", "bandname", "band_name")
# No other sensor spells its bands with two digits and has these meanings for them all.
SENTINEL2_NAMES = {
    **{"B01": "coastal", "B02": "blue", "B03": "green", "B04": "red"},
    **{"B05": "rededge1", "B06": "rededge2", "B07": "rededge3", "B08": "nir", "B8A": "nir08"},
    **{"B09": "nir09", "B10": "cirrus", "B11": "swir16", "B12": "swir22"},
}
_SYNONYMS = {"swir1": "swir16", "swir2": "swir22", "thermal": "lwir", "lwir11": "lwir"}


def plain_name(name: str) -> str:
    """One spelling for B04, b4 and b-4."""
    plain = re.sub(r"b0(?=\d)", "b", re.sub(r"[\W_]+", "", name.lower()))
    return _SYNONYMS.get(plain, plain)


def names_of(band: Band) -> list[str]:
    """A cube's band is described by its variable and then its label."""
    tagged = (x for key, x in band.tags.items() if key.lower() in (*NAME_TAGS, COMMON_TAG))
    return list(filter(None, [band.description, *tagged, band.description.rpartition(" ")[2]]))


def band_named(info: RasterInfo, name: str) -> int | None:
    """From 0."""
    is_sentinel2 = any(x in ("B08", "B8A") for band in info.bands for x in names_of(band))
    for more in (False, True):  # a band's own names come before those that are inferred
        for at, band in enumerate(info.bands):
            names = names_of(band)
            if more:
                names = [band.colour, *(SENTINEL2_NAMES.get(x, "") for x in names if is_sentinel2)]
            if plain_name(name) in map(plain_name, filter(None, names)):
                return at
    return None


def band_numbers(info: RasterInfo, bands: Bands | None, raster: str) -> tuple[int, ...] | None:
    if not bands:
        return None
    numbers = []
    for band in bands:
        at = band - 1 if isinstance(band, int) else band_named(info, band)
        if at is None:
            known = ", ".join([x.description for x in info.bands if x.description][:16])
            remedy = f"choose from {known}, or" if known else "its bands have no names, so"
            raise UsageError(f"{raster} has no band named {band}; {remedy} give --bands numbers")
        if at + 1 in numbers:
            raise UsageError(f"--bands names band {at + 1} of {raster} twice; drop one")
        numbers.append(at + 1)
    return tuple(numbers)

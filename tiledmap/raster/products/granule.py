"""A granule: one place at one time, as a vendor delivers it, before its rasters are opened."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from ..grids import Grid
from ..metadata.band_names import plain_name

# Granules can be the dates of one series only if they measure the same.
SURFACE, TOP_OF_ATMOSPHERE = "surface reflectance", "top-of-atmosphere values"
BACKSCATTER = "backscatter"


@dataclass(frozen=True)
class Asset:
    """One band. What is None is taken from its file."""

    name: str
    common: str = ""  # the name under which it is the same band on other sensors
    aliases: tuple[str, ...] = ()
    role: str = ""  # as `ROLE_TAG` has it, unless it is an image
    is_usual: bool = True  # read if no bands are named
    scale: float | None = None
    offset: float = 0.0
    unit: str = ""
    nodata: float | None = None
    saturated: tuple[float, ...] = ()
    saturation_bits: tuple[int, ...] = ()  # in its granule's QA_RADSAT
    tags: dict[str, str] = field(default_factory=dict)
    files: tuple[str, ...] = ()  # the finest first, if it comes at several resolutions
    sought: str = ""  # the file that its metadata names, if that is missing
    band: int | None = None  # from 0, if its file holds several
    grid: Grid | None = None  # what metadata says, for a file that is not georeferenced

    @property
    def key(self) -> str:
        return plain_name(self.common or self.name)

    @property
    def is_quality(self) -> bool:
        return self.role == "quality"

    def answers(self, name: str) -> bool:
        return plain_name(name) in map(plain_name, (self.name, self.common, *self.aliases))


def quality(name: str, nodata: float | None = None, *, is_usual: bool = False) -> Asset:
    return Asset(name, role="quality", nodata=nodata, is_usual=is_usual)


def asset_named(assets: Iterable[Asset], *names: str) -> Asset | None:
    assets = list(assets)
    return next((x for name in names if name for x in assets if x.answers(name)), None)


@dataclass(frozen=True)
class Granule:
    kind: str  # as messages call it
    name: str  # its folder, archive or file
    moment: datetime | None
    assets: Sequence[Asset]  # with those whose files are missing, in the vendor's order
    quantity: str = ""
    platform: str = ""
    orbit: str = ""  # relative: equal for the same view of the ground
    documents: tuple[str, ...] = ()  # the metadata that was read
    tags: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    is_offset_in_doubt: bool = False  # see `offsets.checked`
    is_loose: bool = False

    @property
    def files(self) -> list[str]:
        return [file for asset in self.assets for file in asset.files]


def grouped(pattern: re.Pattern[str], files: Iterable[str]) -> dict[str, dict[str, str]]:
    """By the pattern's `product` and `band`, the files whose names it matches."""
    products: dict[str, dict[str, str]] = {}
    for file in files:
        if found := pattern.fullmatch(
            re.split(r"[/!]", file.partition("?")[0] if "://" in file else file)[-1]
        ):
            products.setdefault(found["product"], {}).setdefault(found["band"], file)
    return products


def with_files(table: Sequence[Asset], files: dict[str, str]) -> list[Asset]:
    """The table's assets with the files of their names, to which a user may have added a suffix.

    Any other file is read only if it is named.
    """
    found, others = dict[str, str](), []
    for name, file in sorted(files.items()):
        fits = (x.name for x in table if re.match(rf"(?i){x.name}($|[\W_])", name))
        if (known := max(fits, key=len, default=None)) and known not in found:
            found[known] = file
        else:
            others.append(replace(quality(name), files=(file,)))
    return [replace(x, files=(found[x.name],)) if x.name in found else x for x in table] + others

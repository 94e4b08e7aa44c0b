"""Masks of samples that are not to be trusted: rasters, arrays, or a product's quality layer."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from rasterio import Affine

from ...errors import UsageError
from ...geometry import Window
from ..formats.registry import is_folder_of_rasters, open_source
from ..grids import Grid
from ..metadata.band_names import band_named, names_of
from ..products.joined import Joined
from ..regridding import Regridded
from ..selection import Selection, probes
from ..source import Source, described_as
from ..storage.locations import is_url, last_name, normalised
from .dates import Series, window_within
from .matching import masks_in_folder, masks_in_raster
from .quality import LAYERS, NEVER, UDM2, UDM2_BANDS, Codes, layer_in

# From a window's planes and its place to what is distrusted there, as (1 or band, y, x).
Distrust = Callable[[np.ndarray, Window], np.ndarray]
_PLAIN_VALUES = {0, 1, 255}
_FMASK_CLASSES = {0, 1, 2, 3, 4, 5, 255}


@dataclass(frozen=True)
class Layer:
    """Bands of a raster, and what the values of each distrust."""

    source: Source | None  # None for the date itself
    codes: Sequence[tuple[int, Codes]]
    by_band: bool = False  # there is one for each of the image's chosen bands
    corner: tuple[int, int] = (0, 0)  # of the image, in the pixels of `source`

    def distrusted(self, planes: np.ndarray) -> np.ndarray:
        each = np.array([codes(planes[band]) for band, codes in self.codes])
        return np.asarray(each if self.by_band else each.any(axis=0, keepdims=True))


@dataclass(frozen=True)
class Mask:
    layers: Sequence[Layer]

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(file for x in self.layers if x.source for file in x.source.files)

    @property
    def own_bands(self) -> list[int]:
        return [band for x in self.layers if not x.source for band, _ in x.codes]

    @contextmanager
    def open(self) -> Iterator[Distrust]:
        with ExitStack() as stack:
            readers = [
                stack.enter_context(x.source.open()) if x.source else None for x in self.layers
            ]

            def distrust(planes: np.ndarray, window: Window) -> np.ndarray:
                found = np.zeros((1, *window.shape), bool)
                for x, read in zip(self.layers, readers, strict=True):
                    found = found | x.distrusted(read(window.moved(*x.corner)) if read else planes)
                return found

            yield distrust


def own_masks(dates: Sequence[Selection], codes: Codes) -> tuple[list[Mask | None], list[str]]:
    """From the quality layers of those dates that are products; and notes on which those are."""
    found = [
        next((x for x in LAYERS if date.source.layer(x)), "")
        if isinstance(date.source, Joined)
        else ""
        for date in dates
    ]
    masks = [_named(date, x, codes) if x else None for date, x in zip(dates, found, strict=True)]
    if not any(found):
        return masks, []
    kinds = " and ".join(dict.fromkeys(filter(None, found)))
    bare = ", ".join(date.name for date, x in zip(dates, found, strict=True) if not x)
    notes = [f"The product's own {kinds.upper()} is the mask; --mask none ignores it."]
    return masks, notes + [f"No quality layer came with {bare}."] * bool(bare)


def masks_for(
    series: Series, dates: Sequence[Selection], mask: str | Sequence[Source], codes: Codes
) -> list[Mask]:
    """`mask` is a name or a location, or else the raster of each date.

    `codes` overrule what its values would mean.
    """
    if not isinstance(mask, str):
        return _of_rasters(list(mask), dates, codes)
    location = normalised(mask)
    is_word = bool(re.fullmatch(r"[\w -]+", mask)) and not is_url(location)
    if mask.lower() in ("scl", "qa_pixel") or (is_word and not os.path.exists(location)):
        return [_named(date, mask, codes) for date in dates]
    if is_folder_of_rasters(location):
        return _of_rasters(masks_in_folder(series, location), dates, codes)
    return _of_rasters(masks_in_raster(series, open_source(location)), dates, codes)


def _named(date: Selection, name: str, codes: Codes) -> Mask:
    """A band of the date, whether or not it is chosen."""
    source, kind = date.source, layer_in([name])
    if isinstance(source, Joined) and (layer := source.layer(name)):
        layers = [Layer(layer, [(0, codes or _codes_of(kind))])]
        if kind == "qa_pixel" and not codes and (saturation := source.layer("qa_radsat")):
            each = [(0, Codes.of_bits(bits) or NEVER) for bits in source.saturation_bits]
            layers.append(Layer(saturation, each, by_band=True))
        return Mask(layers)
    bands = [band_named(source.info, x) for x in UDM2_BANDS]
    if kind == UDM2 and None not in bands[2:6]:
        pairs = zip(bands, UDM2_BANDS.values(), strict=True)
        return Mask([Layer(None, [(at, x) for at, x in pairs if at is not None])])
    kinds = [layer_in(names_of(band)) for band in source.info.bands]
    at = band_named(source.info, name)
    # Collection 1's layers answer for Collection 2's, and are read by their own bits.
    for alike in [kind, *["pixel_qa", "bqa"] * (kind == "qa_pixel")] if kind else ():
        at = kinds.index(alike) if at is None and alike in kinds else at
    if at is None:
        what = name.upper() if kind else f"{name}, and no such file exists"
        raise UsageError(
            f"{date.name} has no band or variable named {what}; give that band this name, or "
            "give --mask a raster or a folder of them, in which non-zero means do not trust"
        )
    if kinds[at] == "fmask" and not codes:
        _refuse_classes([(source, at)])
    return Mask([Layer(None, [(at, codes or _codes_of(kinds[at]))])])


def _codes_of(kind: str | None) -> Codes:
    return LAYERS[kind][1] if kind in LAYERS else Codes()


def _of_rasters(masks: list[Source], dates: Sequence[Selection], codes: Codes) -> list[Mask]:
    kinds = list(map(_kind_of, masks))
    coded = [(x, 0) for x, kind in zip(masks, kinds, strict=True) if kind in LAYERS and not codes]
    # A mask that someone made from a quality layer often keeps its name.
    if all(values <= _PLAIN_VALUES for values in _probed(coded)):
        kinds = [kind if kind == UDM2 else None for kind in kinds]
    elif "fmask" in kinds:
        _refuse_classes(coded)
    return [Mask([_layer(*each, codes)]) for each in zip(masks, kinds, dates, strict=True)]


def _kind_of(mask: Source) -> str | None:
    bands, in_name = mask.info.bands, layer_in([last_name(mask.name)])
    if len(bands) == len(UDM2_BANDS) and (
        in_name == UDM2 or band_named(mask.info, "haze_light") == 3
    ):
        return UDM2
    kind = layer_in(names_of(bands[0])) or in_name
    return kind if len(bands) == 1 and kind != UDM2 else None


def _probed(layers: Sequence[tuple[Source, int]]) -> Iterator[set[float]]:
    """The values in some windows of each."""
    for source, band in layers:
        with source.open() as read:
            for window in probes(source):
                values = np.asarray(read(window)[band])
                yield set(np.unique(values[np.isfinite(values)]).tolist())


def _refuse_classes(layers: Sequence[tuple[Source, int]]) -> None:
    """Other programs' Fmask holds classes, in several numberings. HLS never sets bit 0."""
    seen: set[float] = set()
    for values in _probed(layers):
        if not (seen := seen | values) <= _FMASK_CLASSES:
            return
    if seen & {1, 3, 5}:
        raise UsageError(
            f"the Fmask of {layers[0][0].name} holds classes, not the bits of HLS; "
            "name those of cloud and shadow, as in --mask-values 2,4"
        )


def _layer(mask: Source, kind: str | None, date: Selection, codes: Codes) -> Layer:
    mask, corner = _placed(mask, date)
    own, count = mask.info, len(date.source.info.bands)
    if kind == UDM2:
        return Layer(mask, list(enumerate(UDM2_BANDS.values())), corner=corner)
    codes = codes or _codes_of(kind)
    if len(own.bands) == count > 1:
        bands = [(x - 1, codes) for x in date.numbers or range(1, count + 1)]
        return Layer(mask, bands, True, corner)
    if len(own.data_bands) != 1:
        raise UsageError(
            f"the mask {mask.name} has {len(own.bands)} bands; give it one, or one for each "
            "band or each date of the input"
        )
    return Layer(mask, [(own.data_bands[0], codes)], corner=corner)


def _placed(mask: Source, date: Selection) -> tuple[Source, tuple[int, int]]:
    """On the grid of the date, and where the date starts in it."""
    own, image = mask.info, date.info
    if (window := window_within(own, image)) and own.bounds.covers(window):
        return mask, window[:2]
    if own.place.transform and image.place.transform:
        first, second = Grid.of(own, mask.name), Grid.of(image, date.name)
        # A date that was put on another grid may have been padded.
        is_padded = isinstance(date.source, Joined | Regridded)
        if first.bounds.covers(first.around(second)) or (is_padded and first.overlaps(second)):
            bands = tuple(replace(x, nodata=None, missing_values=()) for x in own.bands)
            bare = described_as(mask, replace(own, nodata=None, other_nodata=(), bands=bands))
            return Regridded(bare, second, range(len(bands))), (0, 0)
    elif (factor := image.width // own.width) and image.bounds.shape == (
        own.height * factor,
        own.width * factor,
    ):
        fine = Grid(None, Affine.scale(1, -1) @ Affine.translation(1, 1), *image.bounds.shape)
        coarse = Grid(None, fine.transform @ Affine.scale(factor), *own.bounds.shape)
        placed = described_as(mask, coarse.describe(own))
        return Regridded(placed, fine, range(len(own.bands))), (0, 0)
    raise UsageError(
        f"the mask {mask.name} does not cover {date.name}; give one that does, or cut the "
        "input with --bbox"
    )

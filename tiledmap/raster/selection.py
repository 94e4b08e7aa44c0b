"""The choice of bands and nodata on top of a source."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import UsageError
from ..geometry import Window
from .info import RasterInfo
from .metadata.band_lists import with_bands
from .metadata.band_names import Bands, band_numbers
from .metadata.missing import is_marked
from .source import Reader, Source

Converter = Callable[[np.ndarray, Window], np.ndarray]
_PROBE_SIDE = 64
_STREAM_ROWS = 2048  # to look further down a stream would mean decoding it twice


class Selection(Source):
    """Some bands of a source, by name or number. An alpha band that is left out becomes the mask.

    One that is plainly an image is restored like the others if it is named.
    """

    def __init__(self, source: Source, bands: Bands | None, nodata: float | None) -> None:
        whole = source.info if nodata is None else source.info.with_nodata(nodata)
        count = len(whole.bands)
        self.source, self.name, self.layout = source, source.name, source.layout
        self.files, self.least_side = source.files, source.least_side
        self.numbers = None if source.is_joined else band_numbers(whole, bands, self.name)
        indices = [band - 1 for band in self.numbers] if self.numbers else list(range(count))
        if max(indices) >= count:
            raise UsageError(
                f"--bands asks for band {max(indices) + 1}, but {self.name} has {count}; "
                f"choose from 1 to {count}"
            )
        images = _images_tagged_as_alpha(source)
        named = images & set(indices if bands else ())
        whole = _without_alpha_tag(whole, named)
        chosen = with_bands(whole, indices).with_shared_nodata()
        if not chosen.data_bands:
            raise UsageError(f"only the alpha band of {self.name} is chosen; add others to --bands")
        masks = _mask_planes(whole, indices)
        # GDAL ignores nodata beside a mask, so where the two are brought together here, each
        # band's mask must cover its nodata too.
        is_new = nodata is not None or not set(whole.alpha_bands) <= set(indices)
        covers = bool(masks) and is_new and any(map(chosen.markers, chosen.bands))
        masks *= len(indices) if covers and len(masks) == 1 else 1
        self.info = replace(chosen, masks=len(masks))
        notes = [_alpha_note(band, count) for band in sorted(images - named)]
        self.notes = (*source.notes, *notes, *_range_note(chosen))
        taken = None if indices == list(range(count)) and not covers else indices
        self.choose = partial(_choose, taken, masks, self.info if covers else None)

    @property
    def converter(self) -> Converter:
        """From the source's planes in a window to these. It travels without the source."""
        choose = self.choose
        return lambda planes, window: choose(planes)

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with self.source.open() as read:
            yield lambda window: self.choose(read(window))


def _mask_planes(whole: RasterInfo, indices: list[int]) -> list[list[int]]:
    """For each mask of the selection, the planes of the source that it is made from."""
    count, left_out = len(whole.bands), sorted(set(whole.alpha_bands) - set(indices))
    if whole.masks > 1:
        return [[count + band, *left_out] for band in indices]
    shared = left_out + [count] * whole.masks
    return [shared] if shared else []


def _choose(
    bands: list[int] | None, masks: list[list[int]], covered: RasterInfo | None, planes: np.ndarray
) -> np.ndarray:
    if bands is None:
        return planes
    present = [planes[of].all(axis=0, keepdims=True) for of in masks]
    if covered:
        for band in covered.data_bands:
            present[band] &= ~is_marked(planes[bands[band]], covered.markers(covered.bands[band]))
    return np.concatenate([planes[bands], *present])


def _range_note(info: RasterInfo) -> list[str]:
    """A range that is stale or in other units would otherwise pass for a clean raster."""
    ranges = {info.data_range(band) for band in info.bands if band.valid_range}
    if not ranges:
        return []
    which = "of {:g} to {:g}".format(*ranges.pop()) if len(ranges) == 1 else "of their band"
    return [f"Values outside the declared valid range {which} are flags, and stay as they are."]


def _alpha_note(band: int, count: int) -> str:
    return (
        f"Band {band + 1} is tagged as alpha but looks like an image. It is taken as transparency "
        f"and not restored; to restore it, name it, as in --bands 1-{count}."
    )


def _without_alpha_tag(info: RasterInfo, images: set[int]) -> RasterInfo:
    bands = (replace(x, colour="undefined") if i in images else x for i, x in enumerate(info.bands))
    return replace(info, bands=tuple(bands))


def _images_tagged_as_alpha(source: Source) -> set[int]:
    """Unless it is told otherwise, GDAL tags the fourth of four byte bands as alpha."""
    alphas = source.info.alpha_bands
    if not alphas:
        return set()
    with source.open() as read:
        seen = np.concatenate([read(window)[alphas] for window in probes(source)], axis=1)
    return {band for band, rows in zip(alphas, seen, strict=True) if _is_image(rows)}


def probes(source: Source) -> list[Window]:
    """Up to nine windows of one size, spread over the raster, from the top down."""
    height, width = source.info.bounds.shape
    height = min(height, _STREAM_ROWS) if source.layout == "stream" else height
    rows, columns = min(height, _PROBE_SIDE), min(width, _PROBE_SIDE)
    spares = height - rows, width - columns
    tops, lefts = (sorted({spare * sixths // 6 for sixths in (1, 3, 5)}) for spare in spares)
    return [Window(top, left, top + rows, left + columns) for top in tops for left in lefts]


def _is_image(rows: np.ndarray) -> bool:
    """Transparency is mostly opaque, or flat, or a ramp. An image rises and falls all over."""
    shown = rows[np.isfinite(rows) & (rows != 0)]
    values, counts = np.unique(shown, return_counts=True)
    if len(values) < 8 or counts.max() > len(shown) / 2:
        return False
    before, here, after = rows[:, :-2], rows[:, 1:-1], rows[:, 2:]
    turns = ((here > before) & (here > after)) | ((here < before) & (here < after))
    return bool(np.count_nonzero(turns & (here != 0)) > 0.05 * len(shown))

"""Dates that declare different scales or offsets, brought onto one pair for each band."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..geometry import Window
from .info import Band, RasterInfo
from .metadata.cf import ENCODING_KEYS
from .metadata.missing import is_marked
from .patch import storable
from .source import Reader, Source

_ENCODING_TAGS = {key.lower() for key in ENCODING_KEYS}


def scalings(info: RasterInfo) -> list[tuple[float, float]]:
    return [(band.scale, band.offset) for band in info.bands]


def without_encoding(tags: dict[str, str]) -> dict[str, str]:
    return {key: text for key, text in tags.items() if key.lower() not in _ENCODING_TAGS}


def on_one_scale(sources: Sequence[Source]) -> tuple[list[Source], list[str]]:
    """Sources with the same bands; and a note if they are now stored otherwise.

    Integers that differ by whole steps take the lowest offset, so that no value is lost. All else
    becomes floats in the declared units.
    """
    infos = [source.info for source in sources]
    pairs = np.array(list(map(scalings, infos)))
    is_stored_alike = len({(x.dtype, str(x.nodata)) for x in infos}) == 1
    if is_stored_alike and (pairs == pairs[0]).all():
        return list(sources), []
    scales, offsets = pairs[0, :, 0], pairs[..., 1].min(axis=0)
    steps = (pairs[..., 1] - offsets) / scales
    is_shift = np.allclose(pairs[..., 0], scales, 1e-6, 0) and np.allclose(
        steps, steps.round(), 0, 1e-3
    )
    if is_stored_alike and is_shift and infos[0].is_integer:
        targets = [_declaring(x, scales.tolist(), offsets.tolist()) for x in infos]
        how = f"with the offset {offsets.min():g}"
    else:
        targets, how = list(map(_as_floats, infos)), "as floats without scale or offset"
    note = f"The scales or offsets differ, so all dates are stored {how}."
    return list(map(_Rescaled, sources, targets)), [note]


def _declaring(info: RasterInfo, scales: Sequence[float], offsets: Sequence[float]) -> RasterInfo:
    def cleared(tags: dict[str, str]) -> dict[str, str]:
        return {k: x for k, x in tags.items() if k.lower() not in ("scale_factor", "add_offset")}

    bands = tuple(
        replace(band, scale=scale, offset=offset, tags=cleared(band.tags))
        for band, scale, offset in zip(info.bands, scales, offsets, strict=True)
    )
    return replace(info, bands=bands, tags=info.tags | {"": cleared(info.tags.get("", {}))})


def _as_floats(info: RasterInfo) -> RasterInfo:
    def plain(band: Band) -> Band:
        band = replace(band, scale=1.0, offset=0.0, tags=without_encoding(band.tags))
        return replace(band, nodata=None, missing_values=(), valid_range=None)

    return replace(
        info,
        dtype="float64" if info.dtype == "float64" else "float32",
        bands=tuple(map(plain, info.bands)),
        nodata=math.nan,
        other_nodata=(),
        maximum=None,
        nbits=None,
        tags=info.tags | {"": without_encoding(info.tags.get("", {}))},
    )


class _Rescaled(Source):
    def __init__(self, source: Source, info: RasterInfo) -> None:
        self.source, self.info = source, info
        self.name, self.files, self.notes = source.name, source.files, source.notes
        self.layout = source.layout

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with self.source.open() as read:
            yield lambda window: self._converted(read, window)

    def _converted(self, read: Reader, window: Window) -> np.ndarray:
        stored, own = read(window), self.source.info
        planes = stored.astype(self.info.dtype)
        for at in own.data_bands:
            old, new = own.bands[at], self.info.bands[at]
            if not (self.info.is_integer and old.offset == new.offset):
                planes[at] = self._band(stored[at], old, new)
        return planes

    def _band(self, stored: np.ndarray, old: Band, new: Band) -> np.ndarray:
        values = (stored.astype(float) * old.scale + (old.offset - new.offset)) / new.scale
        is_gap = is_marked(stored, self.source.info.markers(old))
        gaps = stored if self.info.is_integer else np.nan
        return np.where(is_gap, gaps, storable(values, self.info, new))

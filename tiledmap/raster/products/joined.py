"""One date of a product as a source: its bands' files, and the granules of its overpass, as one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from ...geometry import Window
from ..info import ROLE_TAG, RasterInfo
from ..metadata.missing import is_marked
from ..source import Reader, Source
from ..storage.locations import innermost

Parts = Sequence[Source]  # of one band each, on one grid; the first that has a pixel gives it


class Joined(Source):
    is_joined = True
    least_side = 1024  # of JPEG 2000's tiles, which are slow to decode

    def __init__(
        self, name: str, bands: Sequence[Parts], tags: dict[str, str], documents: Sequence[str] = ()
    ) -> None:
        self.name, self.bands = name, bands
        files = (innermost(x) for parts in bands for part in parts for x in part.files)
        self.files = tuple(dict.fromkeys([*files, *map(innermost, documents)]))
        self.info = _described([[part.info for part in parts] for parts in bands], tags)
        self.saturation_bits: list[tuple[int, ...]] = []  # of each band, in QA_RADSAT
        self.layer: Callable[[str], Source | None] = lambda name: None  # any band, read or not

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name != "layer"}

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with ExitStack() as stack:
            readers = [[stack.enter_context(x.open()) for x in parts] for parts in self.bands]
            yield lambda window: self._read(readers, window)

    def _read(self, readers: list[list[Reader]], window: Window) -> np.ndarray:
        info = self.info
        planes = np.ones((info.planes, *window.shape), info.dtype)
        for at, (parts, reads) in enumerate(zip(self.bands, readers, strict=True)):
            empty = np.ones(window.shape, bool)
            for part, read in zip(parts, reads, strict=True):
                stored = read(window)
                np.copyto(planes[at], stored[0], where=empty, casting="unsafe")
                empty &= ~_has_data(stored, part.info)
                if not empty.any():
                    break
            if _is_quality(parts[0].info):
                continue
            if info.masks:
                planes[-1][empty] = 0
            elif not info.is_integer:
                planes[at][empty] = np.nan
        return planes


def _has_data(planes: np.ndarray, info: RasterInfo) -> np.ndarray:
    has = ~is_marked(planes[0], [] if info.nodata is None else [info.nodata])
    has &= info.is_integer or ~np.isnan(planes[0])
    return np.asarray(has & (planes[1] != 0) if info.masks else has)


def _is_quality(info: RasterInfo) -> bool:
    return info.bands[0].tags.get(ROLE_TAG) == "quality"


def _described(bands: list[list[RasterInfo]], tags: dict[str, str]) -> RasterInfo:
    """Quality layers keep their codes, and leave the choice of nodata to the measurements."""
    firsts = [parts[0] for parts in bands]
    measured = [x for parts in bands for x in parts if not _is_quality(x)] or firsts
    dtype = np.result_type(*(x.dtype for parts in bands for x in parts))
    nodata = [math.nan if dtype.kind == "f" else x.nodata for x in firsts]
    shared = next(
        (x for x, own in zip(nodata, firsts, strict=True) if not _is_quality(own)), nodata[0]
    )
    described = tuple(
        replace(
            parts[0].bands[0],
            nodata=shared if _is_quality(parts[0]) else own,
            missing_values=sorted({x for part in parts for x in part.bands[0].missing_values}),
        )
        for parts, own in zip(bands, nodata, strict=True)
    )
    is_masked = dtype.kind != "f" and any(x.masks for x in measured)
    shape, place = firsts[0].bounds.shape, firsts[0].place
    info = RasterInfo(
        *shape, dtype.name, described, masks=int(is_masked), place=place, tags={"": tags}
    )
    return info.with_shared_nodata()

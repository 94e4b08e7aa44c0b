"""The dates of a product as a series, and what their results are called."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from ..formats.folders import output_names
from ..metadata.times import Times
from ..products.choosing import assets_of
from ..products.files import own_name
from ..products.joining import Product, time_of
from ..products.loose import STACK_TAG
from ..source import Reader, Source
from .dates import Series


def series_of_product(name: str, product: Product) -> Series:
    moments = list(map(time_of, product.overpasses))
    for spelling in ("{0:%Y-%m-%d}", "{0:%Y-%m-%dT%H%M%S}", "{0:%Y-%m-%dT%H%M%S}_{1}"):
        names = [spelling.format(moment, at + 1) + ".tif" for at, moment in enumerate(moments)]
        if len(set(names)) == len(names):
            break
    orbits = [date[0].orbit for date in product.overpasses]
    return Series(
        name,
        product.dates,
        Times.of(moments),
        file_names=names,
        band_files=_band_files(product),
        orbits=orbits,
    )


def _band_files(product: Product) -> list[list[str]]:
    """Loose files keep their names, as in any series, if each is all of its band and date."""
    if not all(len(date) == 1 and date[0].is_loose for date in product.overpasses):
        return []
    files = [
        [assets_of(date, x.key)[0][1].files[0] for x in product.bands]
        for date in product.overpasses
    ]
    every = [file for own in files for file in own]
    if len(set(map(own_name, every))) < len(every):
        return []
    names = output_names(every)
    return [[names[file] for file in own] for own in files]


def stack_of_product(series: Series, product: Product) -> Series:
    """One that came as a stack, and goes back into one."""
    series = series.in_order([date[0].assets[0].band or 0 for date in product.overpasses])
    return replace(series, file_names=(), raster=_Stack(series.name, series.dates))


class _Stack(Source):
    is_joined = True

    def __init__(self, name: str, dates: Sequence[Source]) -> None:
        self.name, self.dates, self.files = name, dates, dates[0].files
        bands = tuple(
            replace(band, description=band.tags[STACK_TAG])
            for date in dates
            for band in date.info.bands
        )
        first = dates[0].info
        tags = {
            k: x
            for k, x in first.tags[""].items()
            if k not in ("RELATIVE_ORBIT", "ACQUISITION_TIME")
        }
        self.info = replace(first, bands=bands, tags={"": tags})

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with ExitStack() as stack:
            readers, count = (
                [stack.enter_context(x.open()) for x in self.dates],
                len(self.dates[0].info.bands),
            )
            yield lambda window: stacked([read(window) for read in readers], count, self.info.masks)


def stacked(dates: Sequence[np.ndarray], bands: int, masks: int) -> np.ndarray:
    """The planes of one raster, from those of its dates, which have so many `bands` each."""
    own = [planes[bands:] != 0 for planes in dates]
    # A mask that is shared is open only where every date's is.
    joined = [np.logical_and.reduce(own)] if masks == 1 else own
    return np.concatenate([*(planes[:bands] for planes in dates), *joined], dtype=dates[0].dtype)

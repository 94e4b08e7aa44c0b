"""Trust planes: a bit for each band of a pixel, which is set where its sample may be used.

They follow the raster's own planes, and overrule its masks. A plane for each band would double
what a series reads and writes.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from .info import RasterInfo

_BITS = 7  # in a plane, as every type holds that many


@dataclass(frozen=True)
class WithTrust(RasterInfo):
    @classmethod
    def of(cls, info: RasterInfo) -> WithTrust:
        return cls(**{x.name: getattr(info, x.name) for x in fields(info)})

    @property
    def trust_planes(self) -> int:
        return -(-len(self.bands) // _BITS)


def without_trust(info: RasterInfo) -> RasterInfo:
    return RasterInfo(**{x.name: getattr(info, x.name) for x in fields(info)})


class Trust:
    """A copy of the trust in some planes, until it is stored."""

    def __init__(self, info: RasterInfo, planes: np.ndarray) -> None:
        self._planes = planes[len(info.bands) + info.masks :]
        self._bytes = self._planes.astype(np.uint8)

    def __getitem__(self, band: int) -> np.ndarray:
        return np.asarray(self._bytes[band // _BITS] & 1 << band % _BITS != 0)

    def give(self, bands: Iterable[int], where: np.ndarray) -> Trust:
        for plane, bits in self._bits(bands):
            plane |= where.view(np.uint8) * bits
        return self

    def take(self, bands: Iterable[int], where: np.ndarray) -> Trust:
        for plane, bits in self._bits(bands):
            plane &= ~(where.view(np.uint8) * bits)
        return self

    def store(self) -> None:
        self._planes[:] = self._bytes

    def _bits(self, bands: Iterable[int]) -> list[tuple[np.ndarray, np.uint8]]:
        bits = np.zeros(len(self._bytes), np.uint8)
        for band in bands:
            bits[band // _BITS] |= 1 << band % _BITS
        return [pair for pair in zip(self._bytes, bits, strict=True) if pair[1]]

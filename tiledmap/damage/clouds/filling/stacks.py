"""A date and its guides as arrays in common units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....kernels.guides import POOL, stack_band
from ....kernels.scratch import scratch
from ....kernels.simd import round_up
from ....priors.images import Bands
from .regression import PATCH, Terms
from .units import Units


@dataclass(frozen=True)
class Planes:
    """Bands of some dates, which are 0 where they are not valid."""

    values: np.ndarray  # (band, date, y, x) of float32, with sides that vectors fit into
    flags: np.ndarray  # (date, y, x), with a bit for each band that is valid

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> Planes:
        return cls(np.zeros(shape, np.float32), np.zeros(shape[1:], np.uint8))

    @cached_property
    def valid(self) -> np.ndarray:
        return self.by_band(self.flags)

    @cached_property
    def shown(self) -> np.ndarray:
        """The flags of any date."""
        return np.asarray(np.bitwise_or.reduce(self.flags))

    def shares(self) -> np.ndarray:
        """How much of each band and date is valid."""
        return np.array([[np.count_nonzero(x) / x.size for x in band] for band in self.valid])

    def by_band(self, flags: np.ndarray) -> np.ndarray:
        return np.array([flags & 1 << band != 0 for band in range(len(self.values))])

    def alike(self) -> list[slice]:
        """Runs of bands that have the same holes."""
        count = len(self.values)
        if all(((x + 1) & (1 << count) - 1).max() <= 1 for x in self.flags):
            return [slice(0, count)]
        return [slice(band, band + 1) for band in range(count)]


@dataclass(frozen=True)
class GuideStack:
    """A few bands of the date and its guides, in their units and padded to whole patches."""

    own: np.ndarray  # (band, y, x)
    known: np.ndarray  # where the date and some guide both have the band
    guides: Planes
    pooled: Planes  # the guides by squares
    inside: tuple[slice, ...]

    @classmethod
    def of(
        cls,
        dates: list[Bands],
        bands: list[int],
        units: list[Units],
        border: int = 0,
        means: np.ndarray | None = None,
    ) -> GuideStack:
        """The guides lose their `means`, which are (band, date). They last until the next call."""
        top, left = (at % PATCH + border for at in dates[0].corner)
        rows, columns = dates[0].valid.shape[1:]
        height, width = round_up(top + rows + border), round_up(left + columns + border)
        count, coarse = len(dates) - 1, (height // POOL, round_up(width // POOL))
        own = Planes.blank((len(bands), 1, height, width))
        guides = Planes(
            scratch((len(bands), count, height, width)), np.zeros((count, height, width), np.uint8)
        )
        pooled, unused = (Planes.blank((len(bands), x, *coarse)) for x in (count, 1))
        for guide, date in enumerate(dates, -1):
            targets, at = ((guides, pooled), guide) if guide >= 0 else ((own, unused), 0)
            for row, band in enumerate(bands):
                mean = 0 if means is None or guide < 0 else means[row, guide]
                values, scaling = units[row].scaling(date.values[band], mean)
                valid = np.ascontiguousarray(date.valid[band])
                parts = ((x.values[row, at], x.flags[at]) for x in targets)
                stack_band(values, valid, scaling, (top, left), 1 << row, *parts)
        inside = slice(top, top + rows), slice(left, left + columns)
        return cls(
            own.values[:, 0], own.by_band(own.flags[0] & guides.shown), guides, pooled, inside
        )

    def terms(self) -> Terms:
        return Terms.of(self.guides.values, self.guides.shown != 0)

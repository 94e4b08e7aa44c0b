"""A date and its guides as arrays in common units."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from ....kernels.scratch import scratch
from ....kernels.simd import round_up
from ....priors.images import Bands
from .completion import Completion
from .regression import PATCH, Terms
from .units import Units


@dataclass(frozen=True)
class GuideStack:
    """A few bands of the date and its guides, in their units and padded to whole patches."""

    own: np.ndarray  # (band, y, x)
    known: np.ndarray  # where the date and some guide both have the band
    guides: np.ndarray  # (band, date, y, x)
    valid: np.ndarray  # of the guides
    inside: tuple[slice, ...]
    trust: np.ndarray | None = None  # in the guides' own samples, once they are completed

    @classmethod
    def of(
        cls,
        dates: list[Bands],
        bands: list[int],
        units: list[Units],
        border: int,
        completion: Completion | None = None,
        spared: np.ndarray | None = None,
    ) -> GuideStack:
        """With a `completion`, the guides are departures from their means, and have no holes."""
        starts = [at % PATCH + border for at in dates[0].corner]
        inside = tuple(map(slice, starts, np.add(starts, dates[0].valid.shape[1:]).tolist()))
        shape = (len(bands), len(dates) - 1, *(round_up(part.stop + border) for part in inside))
        # Completing clears whatever is not valid, and leaves only finite values.
        guides = scratch(shape) if completion else np.zeros(shape, np.float32)
        valid = np.zeros(shape, bool)
        own, known = np.zeros_like(guides[:, 0], order="C"), np.zeros_like(valid[:, 0], order="C")

        def make(row: int, guide: int) -> None:
            date, at = dates[guide + 1], (starts[0], starts[1])
            plane, mask = (
                (own[row], known[row]) if guide < 0 else (guides[row, guide], valid[row, guide])
            )
            units[row].scale(date.values[bands[row]], plane, at)
            mask[inside] = date.valid[bands[row]]

        for row, guide in product(range(len(bands)), range(-1, 0 if completion else shape[1])):
            make(row, guide)
        trust = None
        if completion:
            trust = completion.complete(
                guides, valid, completion.centred(guides, valid, make), spared
            )
        return cls(own, known & valid.any(1), guides, valid, inside, trust)

    def terms(self) -> Terms:
        return Terms.of(self.guides, self.valid.max((0, 1)))

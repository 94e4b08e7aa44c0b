"""A date and its guides as arrays in common units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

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

    @classmethod
    def of(
        cls, dates: list[Bands], bands: list[int], units: list[Units], border: int
    ) -> GuideStack:
        starts = [at % PATCH + border for at in dates[0].corner]
        inside = tuple(map(slice, starts, np.add(starts, dates[0].valid.shape[1:]).tolist()))
        shape = (len(bands), len(dates) - 1, *(round_up(part.stop + border) for part in inside))
        guides, valid = np.zeros(shape, np.float32), np.zeros(shape, bool)
        own, known = np.zeros_like(guides[:, 0], order="C"), np.zeros_like(valid[:, 0], order="C")
        for row, band in enumerate(bands):
            planes = zip(dates, (own[row], *guides[row]), (known[row], *valid[row]), strict=True)
            for date, plane, mask in planes:
                units[row].scale(date.values[band], plane, (starts[0], starts[1]))
                mask[inside] = date.valid[band]
        return cls(own, known & valid.any(1), guides, valid, inside)

    def terms(self, completion: Completion) -> Terms:
        """This completes the guides in place, so it can be called only once."""
        completion.complete(self.guides, self.valid)
        return Terms.of(self.guides, self.valid.max((0, 1)))

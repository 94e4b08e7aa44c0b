"""A band of labels beside probabilities, which names the likeliest class in a code of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...priors.images import Bands, Cells

_AGREEMENT = 0.98  # rounding may swap two classes that are nearly level


@dataclass(frozen=True)
class FollowProbabilities:
    """A label that is no class's code, such as one for cloud, stays. So does one that is tied."""

    band: int  # among those that it is given; the others are the classes
    codes: tuple[float, ...]  # NaN for a class whose code is not known

    reach = 0

    @classmethod
    def learn(cls, cells: Cells, band: int) -> FollowProbabilities | None:
        """None unless `band` names the likeliest of the other bands."""
        chances = np.delete(np.where(cells.valid, cells.pixels, 0), band, axis=0)
        is_plain = cells.valid[band] & ((chances == chances.max(axis=0)).sum(axis=0) == 1)
        leaders, labels = chances.argmax(axis=0)[is_plain], cells.pixels[band][is_plain]
        codes, seen = np.full(len(chances), np.nan), np.unique(leaders)
        for leader in seen:
            values, counts = np.unique(labels[leaders == leader], return_counts=True)
            codes[leader] = values[counts.argmax()]
        is_coded = np.isin(labels, codes)
        if len(seen) < 2 or len(set(codes[seen])) < len(seen) or is_coded.mean() < 0.5:
            return None
        if np.mean((codes[leaders] == labels)[is_coded]) < _AGREEMENT:
            return None
        if len(firsts := set(codes[seen] - seen)) == 1:  # they are simply counted
            codes = np.arange(len(codes)) + firsts.pop()
        return cls(band, tuple(codes.tolist()))

    def __call__(self, data: Bands) -> Bands:
        chances, labels = np.delete(data.values, self.band, axis=0), data.values[self.band]
        codes, top = np.array(self.codes), chances.max(axis=0)
        is_outvoted = np.zeros(data.valid.shape, bool)
        for code, chance in zip(codes, chances, strict=True):
            is_outvoted[self.band] |= (labels == code) & (chance < top)
        likeliest = codes[chances.argmax(axis=0)]
        return data.updated(likeliest, is_outvoted & data.valid & np.isfinite(likeliest))

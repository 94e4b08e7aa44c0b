"""What the codes of each vendor's quality layer distrust."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Codes:
    """A sample is distrusted if it has one of the `values`, or all the bits of one `patterns`.

    With neither, any value but 0 is. NaN always is.
    """

    values: tuple[float, ...] = ()
    patterns: tuple[int, ...] = ()

    @classmethod
    def of_bits(cls, bits: Iterable[int], values: Iterable[float] = ()) -> Codes:
        return cls(tuple(values), tuple(1 << bit for bit in bits))

    def __bool__(self) -> bool:
        return bool(self.values or self.patterns)

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        if not self:
            return np.asarray(codes != 0)
        unknown = ~np.isfinite(codes)
        found = unknown.copy()
        for value in self.values:  # ten times as fast as `np.isin`
            found |= codes == value
        words = np.where(unknown, 0, codes).astype(np.int64) if self.patterns else codes
        for pattern in self.patterns:
            found |= words & pattern == pattern
        return np.asarray(found)


NEVER = Codes((np.nan,))
# By the words that name each layer. Snow and water are ground, and are trusted.
LAYERS = {
    # No data, defective, cloud shadow, cloud (two), cirrus.
    "scl": ("scl|scene classification", Codes((0, 1, 3, 8, 9, 10))),
    # Fill, dilated cloud, cirrus, cloud, cloud shadow.
    "qa_pixel": ("qa pixel", Codes.of_bits(range(5))),
    # Landsat's Collection 1, at levels 2 and 1: fill, shadow, cloud, and sure cirrus.
    "pixel_qa": ("pixel qa", Codes(patterns=(1, 1 << 3, 1 << 5, 3 << 8))),
    "bqa": ("bqa", Codes(patterns=(1, 3 << 7, 1 << 4, 3 << 11))),
    # As in HLS: cirrus, cloud, beside cloud or shadow, shadow. Its fill has all bits set.
    "fmask": ("fmask", Codes.of_bits(range(4))),
    # Opaque cloud, cirrus.
    "qa60": ("qa60", Codes.of_bits((10, 11))),
}
UDM2 = "udm2"
# Planet's layers, in their order. Bit 0 of the last is ground that was not imaged.
UDM2_BANDS = {
    **{"clear": NEVER, "snow": NEVER},
    **dict.fromkeys(("shadow", "haze_light", "haze_heavy", "cloud"), Codes()),
    **{"confidence": NEVER, "udm1": Codes.of_bits([0])},
}


def layer_in(names: Iterable[str]) -> str | None:
    """The kind of layer that these names speak of."""
    words = ",".join(re.sub(r"[\W_]+", " ", name.lower()) for name in names)
    kinds = {kind: x for kind, (x, _) in LAYERS.items()} | {UDM2: UDM2}
    return next((kind for kind, x in kinds.items() if re.search(rf"\b({x})\b", words)), None)

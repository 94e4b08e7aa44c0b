"""The value of `--mask`, which in Python may be an array."""

from __future__ import annotations

from typing import Any

from ..options import location


class MaskArray(str):
    """It stands in flags, tags and reports as the word "array"."""

    array: Any

    def __repr__(self) -> str:
        from dask.base import tokenize

        return f"<array {tokenize(self.array)}>"  # work is resumed only if this is the same


def parse_mask(value: Any) -> str:
    if isinstance(value, MaskArray):
        return value
    if hasattr(value, "ndim") and hasattr(value, "dtype"):
        mask = MaskArray("array")
        mask.array = value
        return mask
    try:
        return location(value)
    except ValueError:
        raise ValueError("a path, a URL, a band's name or an array") from None

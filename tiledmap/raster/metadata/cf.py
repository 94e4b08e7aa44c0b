"""What the CF conventions' attributes say of an array's values, read as xarray reads them."""

from __future__ import annotations

import base64
import math
import re
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ..info import Band, RasterInfo

Attributes = Mapping[str, Any]
Range = tuple[float, float]
RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
_FILL_KEYS = ("_FillValue", "missing_value", "nodata")
ENCODING_KEYS = (*RANGE_KEYS, *_FILL_KEYS, "_Unsigned", "scale_factor", "add_offset")


def numbers(value: Any) -> list[float]:
    """The numbers in an attribute, however it is spelt. Whole numbers keep all their digits."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [number for item in value for number in numbers(item)]
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    if isinstance(value, str):
        return _numbers_in_text(value)
    if isinstance(value, int):
        return [int(value)] if abs(value) < 2**1023 else []
    return [value] if isinstance(value, float) else []


def _numbers_in_text(text: str) -> list[float]:
    with suppress(ValueError):
        words = re.findall(r"[^\s,;{}\[\]()]+", text)
        return [int(x) if re.fullmatch(r"[-+]?\d{1,20}", x) else float(x) for x in words]
    with suppress(ValueError, struct.error):  # xarray's spelling of a float in zarr 3
        return list(struct.unpack("<d", base64.b64decode(text, validate=True)))
    return []


def decode(plain: RasterInfo, attributes: Attributes, fills: Sequence[float] = ()) -> RasterInfo:
    """With the true type, the missing values, and each band's packing and valid range.

    `fills` are values that the container, rather than an attribute, marks as missing.
    """
    info = replace(plain, dtype=_true_type(np.dtype(plain.dtype), attributes).name)
    scales = _packing(attributes, "scale_factor", 1.0, len(info.bands))
    offsets = _packing(attributes, "add_offset", 0.0, len(info.bands))
    declared = _declared_range(attributes, info)
    bands = tuple(
        Band(scale=scale, offset=offset, valid_range=_packed_range(declared, scale, offset, info))
        for scale, offset in zip(scales, offsets, strict=True)
    )
    return _with_missing(replace(info, bands=bands), attributes, fills)


def _true_type(stored: np.dtype, attributes: Attributes) -> np.dtype:
    kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def _reinterpreted(values: list[float], attributes: Attributes, info: RasterInfo) -> list[float]:
    """Under `_Unsigned`, attributes are written in the stored type, as the samples are."""
    if "_Unsigned" not in attributes or not info.is_integer:
        return values
    span = np.iinfo(info.dtype)
    turn = 2**span.bits
    return [
        (int(x) - span.min) % turn + span.min if -turn // 2 <= x < turn and x == int(x) else x
        for x in values
    ]


def _packing(attributes: Attributes, key: str, default: float, count: int) -> list[float]:
    if attributes.get(key) is None:
        return [default] * count
    values = [float(value) for value in numbers(attributes[key])]
    if len(values) not in (1, count) or not all(map(math.isfinite, values)):
        raise InputError(
            f"the attribute {key} is {attributes[key]!r:.40}, not a number; correct or remove it"
        )
    return values * (count // len(values))


def _with_missing(info: RasterInfo, attributes: Attributes, fills: Sequence[float]) -> RasterInfo:
    fill, missing, nodata = (numbers(attributes.get(key)) for key in _FILL_KEYS)
    # xarray knows no `nodata`, and leaves it behind when it packs an array anew. So it counts
    # only where nothing else does, or nothing but the 0 that zarr gives an array unasked.
    if all(map(math.isnan, [*fill, *missing, *filter(None, fills)])):
        fill += nodata
    declared = _reinterpreted([*fill, *fills, *missing], attributes, info)
    sample = np.dtype(info.dtype).type
    with np.errstate(over="ignore"):
        distinct = {sample(x): x for x in declared if not math.isnan(x) and info.can_store(x)}
    # Formats hold nodata as a double, which has too few digits for the largest integers.
    main = next((x for x in distinct.values() if float(x) == x), None)
    others = tuple(x for x in distinct.values() if x != main)
    if main is None and any(map(math.isnan, declared)):
        main = math.nan
    return replace(info, other_nodata=others).with_declared_nodata(main)


def _declared_range(attributes: Attributes, info: RasterInfo) -> Range | None:
    """An end that is not declared is infinite."""
    stated = (numbers(attributes.get(key)) for key in RANGE_KEYS)
    both, low, high = (_reinterpreted(values, attributes, info) for values in stated)
    if len(both) != 2:
        both = [low[0] if low else -math.inf, high[0] if high else math.inf]
    is_range = both[0] <= both[1] and any(map(math.isfinite, both))
    return (both[0], both[1]) if is_range else None


def _packed_range(
    declared: Range | None, scale: float, offset: float, info: RasterInfo
) -> Range | None:
    """CF wants the range of packed integers in integers, but floats in true units are common.

    Floats that would not fit the type once packed were meant as packed values all along.
    """
    if declared is None or not info.is_integer or not scale or _is_whole(declared):
        return declared
    packed = [(end - offset) / scale for end in declared]
    least, greatest = info.limits
    fits = all(least - 1 <= end <= greatest + 1 for end in packed if math.isfinite(end))
    if not fits and all(end == int(end) for end in declared if math.isfinite(end)):
        return declared
    low, high = np.round(sorted(packed), 2).tolist()  # the division leaves a trace of error
    return low, high


def _is_whole(declared: Range) -> bool:
    return all(isinstance(end, int) for end in declared if math.isfinite(end))


def with_unpacked_range(attributes: Attributes, encoding: Attributes) -> Attributes:
    """xarray unpacks an array's values, but leaves its valid range as it was in the file."""
    stored = np.dtype(encoding.get("dtype") or float)
    if stored.kind not in "iuf" or not {"scale_factor", "add_offset", "_Unsigned"} & set(encoding):
        return attributes
    limits = {key: attributes[key] for key in RANGE_KEYS if key in attributes}
    if not limits:
        return attributes
    packed = decode(RasterInfo(1, 1, stored.name, (Band(),)), {**encoding, **limits})
    band = packed.bands[0]
    if band.valid_range is None:
        return attributes
    low, high = band.valid_range
    # Unpacking rounds, so the ends get some room. Packed integers lie a whole step apart.
    if packed.is_integer:
        low, high = float(np.ceil(low)) - 0.25, float(np.floor(high)) + 0.25
    else:
        low, high = low - 1e-6 * abs(low), high + 1e-6 * abs(high)
    ends = sorted(end * band.scale + band.offset for end in (low, high))
    return {**attributes, "valid_range": ends}


def range_attributes(valid_range: Sequence[float] | None, info: RasterInfo) -> dict[str, Any]:
    """The attributes that declare a range, in the stored type as CF asks."""
    if valid_range is None:
        return {}
    low, high = valid_range
    ends = {"valid_min": (low, math.ceil), "valid_max": (high, math.floor)}
    finite = {
        key: inwards(end) if info.is_integer else float(end)
        for key, (end, inwards) in ends.items()
        if math.isfinite(end)
    }
    return {"valid_range": list(finite.values())} if len(finite) == 2 else finite

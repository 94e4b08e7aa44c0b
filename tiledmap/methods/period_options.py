"""The values of `--every` and `--between`."""

from __future__ import annotations

import re
from datetime import date
from typing import Any


def parse_every(value: Any) -> str:
    if not re.fullmatch(r"[1-9]\d{0,3}[dm]|all", text := str(value).strip().lower()):
        raise ValueError("days such as 10d, months such as 1m, or all")
    return text


def parse_between(value: Any) -> str:
    """In Python it may also be a pair of dates. An end that is left out is open."""
    expected = ValueError("two days in order, as in 2024-06-01/2024-08-31")
    try:
        ends = value.split("/") if isinstance(value, str) else list(value)
        first, last = (
            "" if x in (None, "", "..") else str(date.fromisoformat(re.split("[T ]", str(x))[0]))
            for x in ends
        )
    except (TypeError, ValueError):
        raise expected from None
    if not (first or last) or (last and first > last):
        raise expected
    return f"{first}/{last}"

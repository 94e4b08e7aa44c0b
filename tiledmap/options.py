"""Options declared once, as dataclass fields, for Python, the command line and the reference.

Each field has a parser that takes either the text of a command line or a Python value, and gives
the checked, canonical value or raises ValueError with what it expected.
"""

from __future__ import annotations

import math
import numbers
import os
import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

from .errors import UsageError
from .redaction import redact

Parser = Callable[[Any], Any]
PerBand = float | tuple[float, ...] | None
_TRAITS = {
    "repeat": False,  # the flag can be given several times
    "per_band": False,
    "one_scene": False,  # it makes no sense for a batch
    "per_output": False,  # it names a file, or for many outputs a folder with a file for each
    "affects_pixels": True,
}


def option(
    default: Any, parse: Parser, metavar: str, help: str, *, kw_only: bool = True, **traits: bool
) -> Any:
    """A dataclass field that is also a flag, with any of the traits in `_TRAITS`."""
    metadata = {"parse": parse, "metavar": metavar, "help": help} | _TRAITS | traits
    return field(default=default, metadata=metadata, kw_only=kw_only)


def band_option(parse: Parser, metavar: str, help: str) -> Any:
    """One value for all bands, or a list with one for each; None unless it is given."""
    return option(None, listed(parse), metavar, help, per_band=True)


def side_output(help: str) -> Any:
    return option(None, location, "FILE", help, affects_pixels=False, one_scene=True)


def side_output_for_each(help: str) -> Any:
    return option(None, location, "FILE", help, affects_pixels=False, per_output=True)


def switch(help: str, default: bool = False) -> Any:
    return option(default, boolean, "", help)


def choice(choices: Iterable[str]) -> Parser:
    """`choices` are read at each use, so they can follow a registry."""

    def parse(value: Any) -> str:
        if str(value).lower() not in choices:
            raise ValueError("one of " + ", ".join(choices))
        return str(value).lower()

    return parse


def one_of(choices: Iterable[str], help: str, default: Any = None, **traits: bool) -> Any:
    return option(default, choice(choices), "|".join(choices), help, **traits)


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Options:
    """Checks and normalises its fields when it is made."""

    def __post_init__(self) -> None:
        for declared in fields(self):
            value = getattr(self, declared.name)
            if value is None and declared.default is not MISSING:
                value = declared.default
            elif "parse" in declared.metadata:
                try:
                    value = declared.metadata["parse"](value)
                except (TypeError, ValueError) as error:
                    name = flag_name(declared.name)
                    raise UsageError(f"{name} must be {error}, not {value!r}") from None
            object.__setattr__(self, declared.name, value)


def boolean(value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise ValueError("True or False")
    return bool(value)


def number(
    low: float = -math.inf, high: float = math.inf, *, ends: bool = True, whole: bool = False
) -> Parser:
    """A finite number between `low` and `high`, which `ends` allows or not."""
    limits = [f"{'at least' if ends else 'above'} {low:g}"] if low > -math.inf else []
    limits += [f"{'at most' if ends else 'below'} {high}"] if high < math.inf else []
    expected = ", ".join(
        filter(None, ["a whole number" if whole else "a number", " and ".join(limits)])
    )

    def parse(value: Any) -> float:
        try:
            parsed = int(value) if whole and isinstance(value, str) else value
            parsed = (
                int(parsed) if whole and isinstance(parsed, numbers.Integral) else float(parsed)
            )
        except (TypeError, ValueError):
            raise ValueError(expected) from None
        inside = low <= parsed <= high if ends else low < parsed < high
        if not (inside and math.isfinite(parsed)) or (whole and parsed != int(parsed)):
            raise ValueError(expected)
        return int(parsed) if whole else parsed

    return parse


positive = number(0, ends=False)


def integer(low: int, high: float = math.inf) -> Parser:
    return number(low, high, whole=True)


def listed(parse: Parser) -> Parser:
    """One value, or a comma-separated list."""

    def parse_all(value: Any) -> Any:
        items = value.split(",") if isinstance(value, str) else value
        if not isinstance(items, Iterable):
            return parse(items)
        values = tuple(parse(item) for item in items)
        return values[0] if len(values) == 1 else values

    return parse_all


def for_each_band(name: str, value: Any, count: int) -> tuple[Any, ...]:
    if not isinstance(value, tuple):
        return (value,) * count
    if len(value) != count:
        raise UsageError(
            f"{flag_name(name)} has {len(value)} values for {count} bands; "
            "give one value, or one for each band"
        )
    return value


def location(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("a path or URL")
    return os.fspath(value)


def several(parse: Parser) -> Parser:
    def parse_all(value: Any) -> tuple[Any, ...]:
        single = isinstance(value, str) or not isinstance(value, Iterable)
        return tuple(parse(item) for item in ([value] if single else value))

    return parse_all


def command_line(options: Mapping[str, Any], repeated: Iterable[str] = ()) -> str:
    """The flags that would pass these values again."""
    words = []
    for name, value in options.items():
        if value is None or value is False or (isinstance(value, tuple | list) and not value):
            continue
        items = value if isinstance(value, tuple | list) else [value]
        items = ["array"] if isinstance(items[0], tuple) else items  # a kernel has no spelling
        texts = [
            redact(item).removesuffix(".0" if isinstance(item, float) else "") for item in items
        ]
        for text in texts if name in repeated else [",".join(texts)]:
            words += [flag_name(name)] if value is True else [flag_name(name), shlex.quote(text)]
    return " ".join(words)


def rounded(value: float) -> float:
    """An estimate to four figures, so that the printed value repeats the run exactly."""
    return float(f"{value:.4g}")

"""Checking a model against the table of its format, before any kernel sees it."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ....damage.registry import KINDS
from .records import FORMAT, NAMES

Sizes = dict[str, int]  # by their letters in the table
_PLAIN = {
    "number": int | float | np.number,
    "flag": bool | np.bool_,
    "text": str,
    "any": object,
}
_LARGEST_COUNT = 10**7


def _is_spectrum(step: Any, sizes: Sizes) -> bool:
    counts = [len(range(sizes["A"])[group]) for group in step.groups]
    return counts == [x.filter.clique.bands for x in step.denoisers]


# What the shapes alone do not say.
_RULES: dict[str, Callable[[Any, Sizes], object]] = {
    "Model": lambda x, _: (
        isinstance(x.estimates.get("stripes"), list) and np.dtype(x.encoding.dtype)
    ),
    "Verdict": lambda x, _: x.noise in KINDS,
    "Restorer": lambda x, sizes: len(set(x.bands) & set(range(sizes["N"]))) == sizes["B"],
    "CliqueFilter": lambda x, sizes: sizes["K"] <= 256 and x.stride <= max(x.clique.reach, 1),
    "BitChannel": lambda x, sizes: sizes.get("W", 1) <= 2**x.depth <= 2**16 and x.top < 2**16,
    "Backscatter": lambda x, sizes: len(x.stretches) in (0, sizes["B"]),
    "Remedy": lambda x, sizes: sizes["Q"] <= 256,
    "Posterior": lambda x, sizes: sizes["Q"] == sizes["B"],
    "RestoreSpectra": _is_spectrum,
    "Enlargement": lambda x, _: x.kernel in ("nearest", "linear", "cubic") and x.factor <= 6,
    "Unband": lambda x, sizes: (
        sizes["B"] == 1 and x.calm > 0 and abs(x.down) + abs(x.across) > 0.01
    ),
    "LineModel": lambda x, sizes: all(band < sizes["B"] for band in x.broken),
    "FillDeadLines": lambda x, sizes: all(band in range(sizes["B"]) for band, _, _ in x.known),
}


def check_model(model: Any) -> None:
    """Raises ValueError, with the field that is wrong."""
    _check(model, "Model", {}, "it")


def _check(value: Any, holds: str, sizes: Sizes, where: str) -> None:
    if holds.endswith("?"):
        fits = True
        if value is not None:
            _check(value, holds[:-1], sizes, where)
    elif listed := re.fullmatch(r"([^\[]+)\*(\w?)", holds):
        fits = isinstance(value, list | tuple)
        fits = fits and (not listed[2] or _measures(len(value), listed[2], sizes))
        for item in value if fits else ():
            own = dict(sizes)
            if where == "RestoreSpectra.denoisers":  # these work on its components
                del own["B"]
            _check(item, listed[1], own, where)
    elif holds == "column":
        shapes = [(sizes["B"], 1, 1)] + [(1, 1)] * (sizes["B"] == 1)
        fits = isinstance(value, np.ndarray) and value.shape in shapes
    elif array := re.fullmatch(r"(\w+)\[(.*)\]", holds):
        sides = array[2].split(",")
        fits = isinstance(value, np.ndarray) and value.ndim == len(sides) and value.dtype.isnative
        fits = fits and value.dtype.str[1:].startswith(array[1])
        fits = fits and all(_measures(*x, sizes) for x in zip(value.shape, sides, strict=True))
    elif holds in _PLAIN:
        fits = isinstance(value, _PLAIN[holds])
    elif holds == "count" or len(holds) == 1:
        fits = isinstance(value, int | np.integer) and 0 <= int(value) <= _LARGEST_COUNT
        fits = fits and (holds == "count" or _measures(value, holds, sizes))
    elif fits := (name := NAMES.get(type(value), "")) in holds.split("|"):
        for stored, (attribute, inner) in FORMAT[name].fields.items():
            _check(getattr(value, attribute), inner, sizes, f"{name}.{stored}")
        fits, where = name not in _RULES or bool(_RULES[name](value, sizes)), name
    if not fits:
        raise ValueError(f"{where} does not fit the rest")


def _measures(size: int, formula: str, sizes: Sizes) -> bool:
    """The formula is from the table, and never from a file."""
    if formula.isalpha():
        return size > 0 and sizes.setdefault(formula, int(size)) == size
    return bool(size == eval(formula, {}, sizes))

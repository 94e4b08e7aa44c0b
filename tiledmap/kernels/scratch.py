"""One large array that a task uses again and again, as fresh pages are slow to come by."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .simd import aligned

_held: ContextVar[list[np.ndarray]] = ContextVar("held")


@contextmanager
def keeping_scratch() -> Iterator[None]:
    token = _held.set([np.zeros(0, np.float32)])
    try:
        yield
    finally:
        _held.reset(token)


def scratch(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros, or what the last caller left there, who must have done with it."""
    held, size = _held.get([np.zeros(0, np.float32)]), math.prod(shape)
    if held[0].size < size:
        held.clear()
        held.append(aligned((size,), np.float32))
    return held[0][:size].reshape(shape)

"""What every writer is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..geometry import Window

BLOCK = 256  # writers are given windows that start on multiples of this
Writer = Callable[[Window, np.ndarray], None]


@dataclass(frozen=True)
class Request:
    cog: bool = False
    options: Mapping[str, str] = field(default_factory=dict)
    threads: int = 1
    categorical: bool = False  # values are labels, which overviews must not average

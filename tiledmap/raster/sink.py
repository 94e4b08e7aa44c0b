"""What every writer is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..geometry import Window

BLOCK = 256  # the side of an output's blocks, unless an option sets another
Writer = Callable[[Window, np.ndarray], None]


@dataclass(frozen=True)
class Request:
    cog: bool = False
    options: Mapping[str, str] = field(default_factory=dict)
    threads: int = 1
    categorical: bool = False  # values are labels, which overviews must not average
    codes: tuple[int, ...] = ()  # the bands of labels or flags among others

    @property
    def block_shape(self) -> tuple[int, int]:
        """The writer is given windows that start on multiples of this."""
        return self._block_side("BLOCKYSIZE"), self._block_side("BLOCKXSIZE")

    def _block_side(self, option: str) -> int:
        text = self.options.get(option, "")
        return int(text) if text.isdigit() and int(text) else BLOCK

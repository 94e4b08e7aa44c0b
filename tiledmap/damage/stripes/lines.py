"""Parallel lines across a raster, and windows sheared so that those lines stand upright."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...geometry import Window


@dataclass(frozen=True)
class Lines:
    """The pixel at (along, across) lies on line across - round(slope · along + phase).

    Along is down the rows, unless the lines are `level`: nearer to rows than to columns.
    """

    level: bool = False
    slope: float = 0.0
    phase: float = 0.0

    @classmethod
    def named(cls, name: str | float) -> Lines:
        """From "columns", "rows", or degrees anticlockwise from the columns."""
        degrees = {"columns": 0.0, "rows": 90.0}[name] if isinstance(name, str) else name
        degrees = (degrees + 45) % 180 - 45
        if degrees <= 45:
            return cls(False, math.tan(math.radians(degrees)))
        return cls(True, math.tan(math.radians(90 - degrees)))

    @property
    def degrees(self) -> float:
        tilt = math.degrees(math.atan(self.slope))
        return tilt if not self.level else 90 - tilt if tilt >= 0 else -90 - tilt

    def shifts(self, along: np.ndarray) -> np.ndarray:
        return np.rint(self.slope * along + self.phase).astype(np.intp)

    def turned(self, window: Window) -> Window:
        """With along in place of the rows, and across in place of the columns; or back."""
        return (
            Window(window.left, window.top, window.right, window.bottom) if self.level else window
        )

    def indices(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The line of each pixel of a window, and its position along that; to be broadcast."""
        rows, columns = np.ogrid[window.top : window.bottom, window.left : window.right]
        along, across = (columns, rows) if self.level else (rows, columns)
        return (across - self.shifts(along) if self.slope else across), along

    def crossing(self, window: Window) -> range:
        """The lines that pass through a window."""
        start, first, stop, last = self.turned(window)
        shifts = self.shifts(np.array([start, stop - 1]))
        return range(first - int(shifts.max()), last - int(shifts.min()))

    def holding(self, along: range, lines: range) -> Window:
        """The window that holds this stretch of these lines."""
        shifts = self.shifts(np.array([along[0], along[-1]]))
        first, last = lines.start + int(shifts.min()), lines.stop + int(shifts.max())
        return self.turned(Window(along.start, first, along.stop, last))

    def upright(self, planes: np.ndarray, window: Window, lines: range) -> np.ndarray:
        """Planes over `window` as (band, along, line), with zeros where a line has left it."""
        planes = planes.swapaxes(1, 2) if self.level else planes
        result = np.zeros((*planes.shape[:2], len(lines)), planes.dtype)
        for rows, own, straight in self._pieces(window, lines):
            result[:, rows, straight] = planes[:, rows, own]
        return result

    def restored(self, upright: np.ndarray, window: Window, lines: range) -> np.ndarray:
        """The inverse of `upright`."""
        result = np.zeros((len(upright), *self.turned(window).shape), upright.dtype)
        for rows, own, straight in self._pieces(window, lines):
            result[:, rows, own] = upright[:, rows, straight]
        return result.swapaxes(1, 2) if self.level else result

    def _pieces(self, window: Window, lines: range) -> list[tuple[slice, slice, slice]]:
        """For each run of rows with one shift: those, and their part in the window and upright."""
        start, first, stop, last = self.turned(window)
        shifts = self.shifts(np.arange(start, stop))
        edges, pieces = [0, *np.flatnonzero(np.diff(shifts)) + 1, len(shifts)], []
        for top, bottom in pairwise(edges):
            origin = lines.start + shifts[top]
            low, high = max(first, origin), min(last, origin + len(lines))
            if low < high:
                parts = slice(low - first, high - first), slice(low - origin, high - origin)
                pieces.append((slice(top, bottom), *parts))
        return pieces

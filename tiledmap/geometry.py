"""Windows and tile grids, as plain values in the pixel coordinates of the whole raster."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from types import EllipsisType
from typing import NamedTuple


class Window(NamedTuple):
    """Rows top to bottom and columns left to right, ends excluded. It may overhang the raster."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def area(self) -> int:
        return self.shape[0] * self.shape[1]

    def grown(self, rows: int, columns: int | None = None) -> Window:
        columns = rows if columns is None else columns
        return Window(
            self.top - rows, self.left - columns, self.bottom + rows, self.right + columns
        )

    def moved(self, rows: int, columns: int) -> Window:
        return Window(
            self.top + rows, self.left + columns, self.bottom + rows, self.right + columns
        )

    def snapped(self, step: int) -> Window:
        """The smallest window around this one whose edges are multiples of `step`."""
        top, left, bottom, right = self
        return Window(
            top - top % step, left - left % step, bottom + -bottom % step, right + -right % step
        )

    def __and__(self, other: Window) -> Window:
        return Window(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def __or__(self, other: Window) -> Window:
        return Window(*map(min, self[:2], other[:2]), *map(max, self[2:], other[2:]))

    def covers(self, other: Window) -> bool:
        return self & other == other

    def inside(self, outer: Window) -> tuple[EllipsisType, slice, slice]:
        """The index of this window in an array whose last two axes span `outer`."""
        rows = slice(self.top - outer.top, self.bottom - outer.top)
        return ..., rows, slice(self.left - outer.left, self.right - outer.left)


class Tile(NamedTuple):
    row: int
    column: int
    window: Window

    def __str__(self) -> str:
        return f"{self.row}.{self.column}"


@dataclass(frozen=True)
class TileGrid:
    """`bounds` cut from its top left corner into tiles of at most `rows` by `columns`."""

    bounds: Window
    rows: int
    columns: int

    @classmethod
    def square(cls, bounds: Window, side: int) -> TileGrid:
        return cls(bounds, min(side, bounds.shape[0]), min(side, bounds.shape[1]))

    @property
    def counts(self) -> tuple[int, int]:
        height, width = self.bounds.shape
        return -(-height // self.rows), -(-width // self.columns)

    def full_window(self, row: int, column: int) -> Window:
        """A tile's window before the bounds cut it short."""
        top, left = self.bounds.top + row * self.rows, self.bounds.left + column * self.columns
        return Window(top, left, top + self.rows, left + self.columns)

    def tile(self, row: int, column: int) -> Tile:
        return Tile(row, column, self.full_window(row, column) & self.bounds)

    def touching(self, window: Window) -> Iterator[Tile]:
        part = window & self.bounds
        if part.area:
            _, rows, columns = part.inside(self.bounds)
            for row in range(rows.start // self.rows, -(-rows.stop // self.rows)):
                for column in range(
                    columns.start // self.columns, -(-columns.stop // self.columns)
                ):
                    yield self.tile(row, column)

    def __iter__(self) -> Iterator[Tile]:
        return self.touching(self.bounds)

"""The order of updates in a Markov chain over the whole raster.

Blocks on a lattice fixed to the raster take four colours in turn; those of one colour do not touch,
so they can be updated at once, in any tile. Single pixels are the blocks of side 1. Updating one
colour is a *turn*, and four turns make a *cycle*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry import Window

# Each colour differs from the last along one axis, so influence spreads only two blocks a cycle.
COLOURS = ((0, 0), (0, 1), (1, 1), (1, 0))


@dataclass(frozen=True)
class Schedule:
    block: int = 1
    reach: int = 1  # how far past its block an update looks; at most `block`
    origin: tuple[int, int] = (0, 0)  # the corner of some block of the first colour

    def shifted(self, seed: int, round_number: int) -> Schedule:
        """Moving the lattice between rounds keeps block edges from leaving a trace."""
        top, left = np.random.default_rng((seed, round_number)).integers(0, 2 * self.block, 2)
        return Schedule(self.block, self.reach, (int(top), int(left)))

    def halo(self, cycles: int) -> int:
        """The farthest that `turns` reads past a window."""
        return (2 * cycles + 1) * self.block + self.reach - 1

    def turns(self, window: Window, cycles: int) -> tuple[np.ndarray, Window]:
        """The updates on which the window's state after `cycles` depends, and the area they read.

        Each row is a turn: from (top, left), blocks are updated every two blocks' length up to
        (bottom, right).
        """
        turns = []
        for colour in reversed(COLOURS * cycles):
            (top, bottom), (left, right) = (
                self._span(
                    window[axis], window[axis + 2], self.origin[axis] + colour[axis] * self.block
                )
                for axis in (0, 1)
            )
            turns.append((top, left, bottom, right))
            if top < bottom and left < right:
                window |= Window(top, left, bottom, right).grown(self.reach)
        return np.array(turns[::-1], np.int64).reshape(-1, 4), window

    def _span(self, start: int, stop: int, phase: int) -> tuple[int, int]:
        """From the first to the last block of one parity that meets start to stop."""
        period = 2 * self.block
        first = start - self.block + 1 + (phase - (start - self.block + 1)) % period
        return first, stop - 1 - (stop - 1 - phase) % period + self.block

"""What the models of a time series are given, and what they give back. All of it is arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..priors.images import Bands, Cells
from .sample import Encoding

MOST_DATES_READ = 32  # by one step, so that a task's memory does not grow with the series


@dataclass(frozen=True)
class SeriesSample:
    """The same cells of every date, for a few bands that have the same damage.

    Masked samples are not valid. `cells` reads a date when it is asked to, so hold on
    to no more dates than a step reads.
    """

    days: np.ndarray  # of each date, in order; they may be uneven or repeated
    cells: Callable[[int], Cells]
    valid_shares: np.ndarray  # of each date's samples, over the whole raster
    encoding: Encoding
    seed: int
    orbits: Sequence[str] = ()  # of each date, for radar, which sees other things from each

    def alike(self, date: int) -> np.ndarray:
        """Which dates may help this one."""
        if not self.orbits:
            return np.ones(len(self.days), bool)
        return np.asarray(np.array(self.orbits) == self.orbits[date])


class SeriesStep(Protocol):
    """Restores some dates of a window with the help of others. It is learned from the sample."""

    @property
    def reads(self) -> list[int]:
        """The dates that it is given. Those that it writes come first."""

    @property
    def reach(self) -> int:
        """How far it looks around a pixel."""

    @property
    def block(self) -> int:
        """0 if a pixel's result depends only on what lies within `reach` of it. Otherwise the step
        solves for whole images, and is run on blocks of this side that are fixed to the raster.
        """

    def __call__(self, dates: list[Bands]) -> list[Bands]:
        """One result for each date that it writes. A sample that it fills comes back as valid.

        A step that fills gets the other dates as they are stored, whatever their holes hold.
        """

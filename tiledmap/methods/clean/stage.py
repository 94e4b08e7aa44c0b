"""What a stage of `clean` is, what it finds, and the steps by which that is undone."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ...engine.planning import Footprint
from ...geometry import Window
from ...raster.info import RasterInfo
from . import Clean

if TYPE_CHECKING:
    from .saved.model import Model
    from .stack import Stack


@dataclass(frozen=True)
class Step:
    """Rewrites some bands of some dates, by passing them through its `operators` in turn.

    An operator is a `damage.base.Step`, one of those `OnBlocks`, or a `SeriesStep`, which reads
    other dates too. All the steps of one turn read the stack as it was before any of them.
    """

    bands: list[int]
    dates: list[int]
    operators: Sequence[Any] = ()
    # Gives the operator, or None, in their place. Workers call it shortly before it is needed.
    learn: Callable[[], Any] | None = None
    # For a step that fills: which of its bands' missing samples in a window it may fill. A step
    # without this changes only valid samples.
    gaps: Callable[[Window], np.ndarray] | None = None
    side: int = 0  # of its tiles, if it reads so many dates that the job's own would not suit
    valid_with: int | None = None  # another band; other dates count only where that is valid


@dataclass(frozen=True)
class Finding:
    """Messages, reports and saved models all come from these."""

    kind: str
    sentence: str = ""  # what was found
    steps: Sequence[Step] = ()
    parameters: dict[str, Any] = field(default_factory=dict)  # for the report's `estimates`
    options: dict[str, Any] = field(default_factory=dict)  # of `Clean`, that would say the same
    doubt: str = ""  # these two follow the sentence, but are no part of a saved model
    advice: str = ""
    is_general: bool = True  # whether its steps hold for other rasters of the same kind


class Stage:
    label = "restoring"  # of its rounds
    is_read_again = False  # whether later stages usually read a halo of its result

    def footprint(self, options: Clean, info: RasterInfo, dates: int) -> Footprint | None:
        """Refuse what it cannot do, or say what its tasks need if that is more than a tile."""
        return None

    def examine(self, stack: Stack, options: Clean) -> Iterator[list[Finding]]:
        """Each list is applied to the stack before this goes on. It may run rounds of its own."""
        raise NotImplementedError

    def recall(self, stack: Stack, options: Clean, model: Model) -> Iterator[list[Finding]]:
        """As `examine`, from a saved model. By default the raster is examined all the same."""
        return self.examine(stack, options)

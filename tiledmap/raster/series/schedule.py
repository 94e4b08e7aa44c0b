"""Which dates of a series are read, and which dates or periods are written."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count, pairwise

from ...errors import UsageError
from ..info import MOST_BANDS
from .dates import Series

DAY = timedelta(1)
Period = tuple[datetime, datetime]  # its end is the start of the next
# Beyond those that are written, so many dates on each side are read, and then ever fewer.
_NEAR, _THINNING = 8, 1.35


@dataclass(frozen=True)
class Schedule:
    read: list[int]
    written: list[int]  # among those that are read; empty if periods are written instead
    periods: list[Period]

    @classmethod
    def of(
        cls, series: Series, every: str | None, between: str | None, max_days: float | None
    ) -> Schedule:
        """Every date within `max_days` of what is written is read."""
        moments = [x for x in series.times.moments if x]
        if len(moments) < max(len(series.dates), 2):
            raise UsageError(
                f"--{'every' if every else 'between'} needs a series with dates, which "
                f"{series.name} is not; drop it, or give several images that have their dates in "
                "their names, their tags or a time axis of the usual calendar"
            )
        own = [datetime(x.year, x.month, x.day) for x in (min(moments), max(moments))]
        ends = zip((between or "/").split("/"), own, strict=True)
        first, last = (datetime.fromisoformat(x) if x else y for x, y in ends)
        periods = _periods(every, first, last) if every and first <= last else []
        start, stop = (periods[0][0], periods[-1][1]) if periods else (first, last + DAY)
        inside = [at for at, x in enumerate(moments) if start <= x < stop]
        if not (inside or (periods and own[0] <= start <= own[1])):
            raise UsageError(
                f"no date of {series.name} lies in --between {between}; it runs from "
                f"{own[0]:%Y-%m-%d} to {own[1]:%Y-%m-%d}, so give days within that"
            )
        in_order = sorted(range(len(moments)), key=moments.__getitem__)
        before = [at for at in reversed(in_order) if moments[at] < start]
        after = [at for at in in_order if moments[at] >= stop]
        near = (
            at for at, x in enumerate(moments) if max(start - x, x - stop) / DAY <= (max_days or -1)
        )
        read = sorted({*inside, *near, *_thinned(before), *_thinned(after)})
        return cls(read, [] if periods else list(map(read.index, inside)), periods)


def _thinned(dates: Sequence[int]) -> Iterator[int]:
    """A few far dates serve the places that are hidden on all the near ones."""
    at = 0
    while at < len(dates):
        yield dates[at]
        at = at + 1 if at + 1 < _NEAR else round(at * _THINNING)


def _periods(every: str, first: datetime, last: datetime) -> list[Period]:
    starts: list[datetime] = []
    try:
        if every == "all":
            return [(first, last + DAY)]
        for steps in count(0, int(every[:-1])):
            years, month = divmod(first.month - 1 + steps, 12)
            is_months = every.endswith("m")
            starts.append(
                datetime(first.year + years, month + 1, 1) if is_months else first + steps * DAY
            )
            if starts[-1] > last or len(starts) > MOST_BANDS:
                break
    except (ValueError, OverflowError):  # the calendar has ended
        starts = []
    if not 0 < len(starts) <= MOST_BANDS:
        raise UsageError(f"--every {every} gives too many periods; give a narrower --between")
    return list(pairwise(starts))

"""`degrade` on a series: each date has damage of its own, and made-up dates have seasons too."""

from __future__ import annotations

from ...engine.job import Job
from ...engine.scene import StagedSeries
from ..base import DateByDate, Outcome
from . import Degrade, rounds

footprint = DateByDate.footprint


def run(method: Degrade, job: Job, series: StagedSeries) -> list[Outcome]:
    outcomes: list[Outcome] = []
    for date, (staged, day) in enumerate(zip(series.dates, series.days, strict=True)):
        used = outcomes[0].used if outcomes else method  # so all dates have one level of noise
        assert isinstance(used, Degrade)
        outcomes.append(rounds.run(used, job, staged, date, day if method.dates else None))
    return outcomes

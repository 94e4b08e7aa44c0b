"""The stage that makes a raster for each period of `--every`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ....damage.across_dates import SeriesSample
from ....damage.clouds.filling.periods import Span, learn_labels, learn_period
from ....damage.clouds.filling.step import BLOCK
from ....damage.speckle.power import Power
from ....engine.job import Job
from .. import Clean
from ..series_sample import radar_bands, sample_series
from ..stack import Stack
from ..stage import Finding, Stage, Step
from ..wording import periods_summary
from .from_dates import groups_to_fill, within


class Periods(Stage):
    label = "making periods"

    def examine(self, stack: Stack, options: Clean) -> Iterator[list[Finding]]:
        if not stack.periods:
            return
        groups, days = _groups(stack, options), np.array(stack.days)
        spans = [Span(stack.add_period(*x), *x[:2], options.max_days) for x in stack.periods]
        rows = []
        for span in spans:
            own = list(compress(stack.dates, span.holds(days)))
            stack.sources[span.date] = [x.scene for x in own]
            clear = sum(x.valid_in_bands[groups[0].bands[0]] for x in own) / stack.info.bounds.area
            rows.append(
                {
                    "period": stack.names[span.date],
                    "dates": len(own),
                    "clear_dates": round(clear, 3),
                }
            )
        yield [Finding("periods", periods_summary(rows), (), {"periods": rows})]
        everywhere = partial(within, stack.info.bounds)
        while steps := [
            Step(
                x.bands,
                [span.date],
                learn=partial(x.learn, x.sample, span),
                gaps=everywhere,
                side=BLOCK,
                valid_with=x.valid_with,
            )
            for x in groups
            for span in _unfinished(stack, x, spans)
        ]:
            yield [Finding("periods", steps=steps)]
            spans = [replace(span, turn=span.turn + 1) for span in spans]


@dataclass(frozen=True)
class _Group:
    """Bands that are averaged alike."""

    bands: list[int]
    sample: SeriesSample  # by which the dates are chosen
    learn: Callable[[SeriesSample, Span], Any]
    valid_with: int | None = None


def _groups(stack: Stack, options: Clean) -> list[_Group]:
    every, groups = list(range(len(stack.info.data_bands))), []
    for bands, categorical in list(groups_to_fill(stack)) or [(every, True)]:
        sample, learn = sample_series(stack, bands), partial(learn_labels, votes=True)
        if not categorical:
            radar = radar_bands(stack, bands)
            scales = {bands.index(x): stack.judgements[x].sar_scale for x in radar}
            (powers,) = stack.estimate([partial(_powers, sample, scales)])
            learn = partial(learn_period, powers=powers, with_variance=bool(options.uncertainty))
        groups.append(_Group(bands, sample, learn))
    # A band that describes the images comes from a date that shows the ground.
    if others := sorted(set(every).difference(*(x.bands for x in groups))):
        first = groups[0]
        groups.append(
            _Group(others, first.sample, partial(learn_labels, votes=False), first.bands[0])
        )
    return groups


def _unfinished(stack: Stack, group: _Group, spans: list[Span]) -> list[Span]:
    """Those that have gaps, and dates that they have not yet tried."""
    with_gaps = set(stack.with_gaps(group.bands))
    return [x for x in spans if x.date in with_gaps and len(x.candidates(group.sample)[0])]


def _powers(sample: SeriesSample, scales: dict[int, str | None], job: Job) -> list[Power | None]:
    cells, said = sample.cells(int(sample.valid_shares.argmax())), sample.encoding.bands
    return [
        Power.learn(x, scales[at], cells.values(at)) if at in scales else None
        for at, x in enumerate(said)
    ]

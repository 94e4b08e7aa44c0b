"""The stage that makes a raster for each period of `--every`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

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
        groups, days = list(groups_to_fill(stack)), np.array(stack.days)
        samples = [sample_series(stack, bands) for bands, _ in groups]
        spans = [Span(stack.add_period(*x), *x[:2]) for x in stack.periods]
        step = partial(Step, gaps=partial(within, stack.info.bounds), side=BLOCK)
        steps = []
        for (bands, categorical), sample in zip(groups, samples, strict=True):
            if categorical:
                learn = partial(learn_labels, sample, max_days=options.max_days, votes=True)
            else:
                scales = {
                    bands.index(x): stack.judgements[x].sar_scale for x in radar_bands(stack, bands)
                }
                (powers,) = stack.estimate([partial(_powers, sample, scales)])
                learn = partial(
                    learn_period,
                    sample,
                    max_days=options.max_days,
                    powers=powers,
                    with_variance=bool(options.uncertainty),
                )
            steps += [step(bands, [x.date], learn=partial(learn, x)) for x in spans]
        # A band that describes the images comes from a date that shows the ground.
        others = sorted(set(range(len(stack.info.data_bands))).difference(*(x for x, _ in groups)))
        if others and groups:
            learn = partial(learn_labels, samples[0], max_days=options.max_days, votes=False)
            steps += [
                step(others, [x.date], learn=partial(learn, x), valid_with=groups[0][0][0])
                for x in spans
            ]
        inside = [np.flatnonzero(x.holds(days)).tolist() for x in spans]
        area = stack.info.bounds.area
        rows = [
            {
                "period": stack.names[x.date],
                "dates": len(own),
                "clear_dates": round(
                    sum(stack.dates[y].valid_in_bands[groups[0][0][0]] for y in own) / area, 3
                ),
            }
            for x, own in zip(spans, inside, strict=True)
        ]
        stack.sources = {
            x.date: [stack.dates[y].scene for y in own]
            for x, own in zip(spans, inside, strict=True)
        }
        yield [Finding("periods", periods_summary(rows), steps, {"periods": rows})]


def _powers(sample: SeriesSample, scales: dict[int, str | None], job: Job) -> list[Power | None]:
    cells, said = sample.cells(int(sample.valid_shares.argmax())), sample.encoding.bands
    return [
        Power.learn(x, scales[at], cells.values(at)) if at in scales else None
        for at, x in enumerate(said)
    ]

"""The stage that keeps a band of labels true to the probabilities beside it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from ....damage.probabilities.following import FollowProbabilities
from ....engine.job import Job
from ....engine.scene import Staged
from ....options import for_each_band
from ...survey import sample_cells
from .. import Clean
from ..side_layers import probability_bands
from ..stack import Stack
from ..stage import Finding, Stage, Step
from ..wording import band_names

_CELLS = 24


class LabelBands(Stage):
    def examine(self, stack: Stack, options: Clean) -> Iterator[list[Finding]]:
        classes = probability_bands(options, stack.judgements)
        asked = for_each_band("noise", options.noise, len(stack.judgements))
        others = [at for at, name in enumerate(asked) if at not in classes and name != "none"]
        dates = [at for at, x in enumerate(stack.dates) if x.scene is not stack.given[at].scene]
        if not (classes and others and dates):
            return
        given = stack.given[stack.fullest_dates(1)[0]]
        (found,) = stack.estimate([partial(_learn, given, classes, others)])
        for band, follow in found.items():  # each reads the classes, so they take turns
            words = f"The labels in {band_names([band])} follow the probabilities."
            steps = [Step(sorted([*classes, band]), [date], [follow]) for date in dates]
            yield [Finding("labels", words, steps)]


def _learn(
    given: Staged, classes: list[int], others: list[int], job: Job
) -> dict[int, FollowProbabilities]:
    cells, found = sample_cells(job, given, _CELLS), {}
    for band in others:
        bands = sorted([*classes, band])
        if follow := FollowProbabilities.learn(cells.only(bands), bands.index(band)):
            found[band] = follow
    return found

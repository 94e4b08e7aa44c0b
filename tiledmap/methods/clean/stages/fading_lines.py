"""Looking for lines that are far noisier than the rest."""

from __future__ import annotations

import numpy as np

from ....damage.base import OnBlocks
from ....damage.gaps.fills import Fill
from ....damage.roles import Role, bands_with, is_radar
from ....damage.sample import SceneSample
from ....damage.stripes.fading import (
    Unfade,
    excess_variances,
    is_suspect,
    line_moments,
    variances_in,
)
from ....damage.stripes.lines import Lines
from ....engine.job import Job
from ....engine.scene import Staged
from ....geometry import Window
from ....priors.images import Bands, Cells, band_groups
from ..saved.model import Restorer
from .long_lines import joined, runs_of
from .stripe_search import Found, line_report

_LEAST_QUIET = 0.1  # the share of the sample from which the prior can be learned


def find_fading(job: Job, staged: Staged, sample: SceneSample) -> list[Found]:
    """Every line is measured only if the sample gives cause."""
    images, found = bands_with(sample, Role.IMAGE), []
    for level in (False, True):
        suspects = [band for band in images if is_suspect(sample.cells.only([band]), level)]
        suspects = [band for band in suspects if not is_radar(sample, band)]
        for group in band_groups(len(suspects)):
            runs = runs_of("", staged.scene, suspects[group], Lines(level), line_moments)
            excess = excess_variances(joined(runs, (x.solved() for x in runs)))
            fades = excess.any(axis=0)
            bands, excess = np.array(suspects[group])[fades].tolist(), excess[:, fades]
            if bands and (prior := _from_quiet_lines(sample, bands, level, excess)):
                report = line_report(bands, Lines(level), "fading")
                report["lines"] = int(excess.any(axis=1).sum())
                found.append(
                    Found(Restorer(bands, [OnBlocks(Unfade(level, excess, prior))]), report)
                )
    return found


def _from_quiet_lines(
    sample: SceneSample, bands: list[int], level: bool, excess: np.ndarray
) -> Fill | None:
    cells = sample.cells.only(bands)
    windows = (Window(0, 0, *cells.valid.shape[2:]).moved(*x) for x in cells.corners)
    quiet = cells.valid & (np.stack([variances_in(excess, level, x) for x in windows], 1) == 0)
    if quiet.mean() < _LEAST_QUIET * cells.valid.mean():
        return None
    return Fill.learn(Bands.mosaic(Cells(cells.pixels, quiet), slice(None)), sample.random(0, 5))

"""Looking for wide banding, around the calmest cell of the sample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ....damage.base import OnBlocks
from ....damage.roles import Role, bands_with, is_radar
from ....damage.sample import SceneSample
from ....damage.stripes.banding import LEAST_SIDE, SIDE, find_banding, unpadded
from ....damage.stripes.lines import Lines
from ....engine.job import Job
from ....engine.scene import Staged
from ....geometry import Window
from ....priors.images import Bands, Cells, spread
from ..saved.model import Restorer
from .stripe_search import Found, line_report


def find_wide_bands(job: Job, staged: Staged, sample: SceneSample) -> list[Found]:
    bounds = staged.scene.info.bounds
    bands = bands_with(sample, Role.IMAGE)
    if not bands or min(bounds.shape) < LEAST_SIDE:
        return []
    top, left = (
        max(min(at - SIDE // 2, length - SIDE), 0)
        for at, length in zip(_calmest(sample.cells, bands), bounds.shape, strict=True)
    )
    patch = staged.scene.read(Window(top, left, top + SIDE, left + SIDE) & bounds)
    found = []
    for band in bands:
        data = Bands.of(patch.pixels[[band]], patch.valid[[band]])
        seen = find_banding(data.values[0], unpadded(data), spread(sample.cells.values(band)))
        if seen and not is_radar(sample, band):  # swell at sea looks the same
            step, objection = seen
            report = line_report([band], Lines.named(round(step.degrees, 1)), "banding")
            report["period"] = round(step.period)
            found.append(Found(Restorer([band], [OnBlocks(step)]), report, objection))
    if len(found) == len(bands) > 1:
        return [replace(found[0], objection="they are alike in every band, as swell and dunes are")]
    return [x for x in found if x.objection][:1] or found


def _calmest(cells: Cells, bands: list[int]) -> tuple[int, int]:
    """Its corner. Each band counts where it has data, as some have none over the sea."""
    pixels, valid = (x[:, :, ::8][bands] for x in (cells.pixels, cells.valid))
    steps = np.abs(np.diff(np.where(valid, pixels, 0).astype(float)))
    both = valid[..., 1:] & valid[..., :-1]
    sizes, pairs = (steps * both).sum(axis=(2, 3)), both.sum(axis=(2, 3))
    sizes = sizes / (sizes.sum(axis=1, keepdims=True) + 1e-30) / pairs.clip(1)
    usable = (sizes > 0) & (4 * pairs > valid[0, 0].size)
    return cells.corners[int(np.where(usable, sizes, np.inf).min(axis=0).argmin())]

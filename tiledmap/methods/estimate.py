"""What `tiledmap estimate` finds: every estimate that needs no restoring."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..damage.gaps import has_narrow_gaps
from ..engine.job import Job
from ..engine.planning import Footprint
from ..engine.scene import Staged
from ..raster.info import RasterInfo
from .base import Method
from .bitplane import estimates
from .bitplane.rounds import suits
from .clean import Clean, rounds
from .clean.wording import GAPS_HINT, doubts, stripes_summary, summary

_ESTIMATES = ("noise", "sigma", "rate", "looks", "sar_scale", "gain", "offset", "correlation")


def footprint(info: RasterInfo) -> Footprint:
    return rounds.footprint(Clean(), info)


def examine(job: Job, staged: Staged) -> tuple[Method, dict[str, Any]]:
    planes = None
    if suits(staged.scene.info):
        statistics = estimates.measure(job, staged)
        planes = {
            "rate": estimates.shared_rate(statistics),
            "planes": estimates.describe(statistics),
        }
    staged, sample, lines = rounds.without_stripes(Clean(), job, staged)
    stripes = [x.report for x in lines]
    diagnosis, used = rounds.examine(Clean(), job, staged, sample)
    has_gaps = has_narrow_gaps(diagnosis.sample.cells.valid)
    found = {name: getattr(used, name) for name in _ESTIMATES}
    found |= {
        "noise": diagnosis.commonest,
        "bands": rounds.describe_bands(diagnosis),
        "stripes": stripes,
    }
    words = (
        stripes_summary(stripes, len(diagnosis.judgements))
        + summary(diagnosis, Clean())
        + doubts(diagnosis)
        + f" {GAPS_HINT}" * has_gaps
    )
    return replace(used, fill=has_gaps, stripes="auto" if stripes else None), {
        "summary": words,
        **found,
        "bit_planes": planes,
    }

"""What `tiledmap estimate` finds: every estimate that needs no restoring."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..engine.job import Job
from ..engine.planning import Footprint
from ..engine.scene import Staged
from ..raster.info import RasterInfo
from .base import Method
from .bitplane import estimates
from .bitplane.rounds import suits
from .clean import Clean, pipeline
from .clean.stack import Stack
from .clean.stages.noise import Noise
from .clean.stages.stripes import Stripes

_ESTIMATES = ("noise", "sigma", "rate", "looks", "sar_scale", "gain", "offset", "correlation")


def footprint(info: RasterInfo) -> Footprint:
    return pipeline.footprint(Clean(), info)


def examine(job: Job, staged: Staged) -> tuple[Method, dict[str, Any]]:
    planes = None
    if suits(staged.scene.info):
        statistics = estimates.measure(job, staged)
        planes = {
            "rate": estimates.shared_rate(statistics),
            "planes": estimates.describe(statistics),
        }
    stack = Stack(job, pipeline.stack_of_one(staged))
    with job.muted():
        pipeline.go_through([Stripes(), Noise(remedy=False)], stack, Clean())
    used, found = pipeline.as_used(stack, Clean()), pipeline.estimates(stack)
    # The command that `estimate` suggests stands for the advice on how to repeat the run.
    words = ((x.sentence + x.doubt) or x.advice for x in stack.findings)
    has_gaps = any(x.kind == "gaps" for x in stack.findings)
    return replace(used, fill=has_gaps), {
        "summary": " ".join(filter(None, words)),
        **{name: getattr(used, name) for name in _ESTIMATES},
        **{name: found[name] for name in ("noise", "bands", "stripes")},
        "bit_planes": planes,
    }

"""What `tiledmap estimate` finds: every estimate that needs no restoring."""

from __future__ import annotations

from typing import Any

from ..engine.job import Job
from ..engine.planning import Footprint
from ..engine.scene import Staged
from ..raster.info import RasterInfo
from .base import Method
from .bitplane import estimates
from .bitplane.rounds import suits
from .clean import Clean, rounds
from .clean.wording import summary

_ESTIMATES = ("noise", "sigma", "rate", "looks", "scale", "gain", "offset", "correlation")


def footprint(info: RasterInfo) -> Footprint:
    return Footprint(1, 8 * len(info.data_bands))


def examine(job: Job, staged: Staged) -> tuple[Method, dict[str, Any]]:
    planes = None
    if suits(staged.scene.info):
        statistics = estimates.measure(job, staged)
        planes = {
            "rate": estimates.shared_rate(statistics),
            "planes": estimates.describe(statistics),
        }
    used = rounds.diagnose(Clean(), job, staged).method
    found = {name: getattr(used, name) for name in _ESTIMATES}
    info = staged.scene.info
    missing = 1 - staged.valid_samples / (info.bounds.area * len(info.data_bands))
    gaps = f" {100 * missing:.2g}% of the samples have no data; --fill fills narrow gaps." * (
        0 < missing < 1
    )
    return used, {"summary": summary(used, Clean()) + gaps, **found, "bit_planes": planes}

"""The dates that `clean` works on, as the stages leave them. A scene is a stack of one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ...damage.judging import Judgement
from ...damage.registry import KINDS
from ...damage.sample import SceneSample
from ...engine.executor import Embedded
from ...engine.job import Job
from ...engine.layer import Edited, Layer, Planes
from ...engine.scene import Scene, Staged, StagedSeries
from ...geometry import Window
from ...priors.images import Cells, working_type
from ...raster.patch import blank_planes
from ...raster.provenance import fingerprint
from ..survey import sample_scene

if TYPE_CHECKING:
    from .saved.model import Restorer
    from .stage import Finding

Result = TypeVar("Result")
Look = Callable[[Job, Staged, SceneSample], Result]
AT_ONCE = 16  # dates whose steps are learned and applied before those of the next are learned
_DATES_JUDGED = 3


@dataclass
class Tally:
    """Of one date's samples."""

    changed: int = 0
    filled: int = 0
    flagged: int = 0


class Stack:
    """Its lists go by date, in the order of time. Periods follow the `count` dates."""

    def __init__(self, job: Job, series: StagedSeries, with_variance: bool = False) -> None:
        self.job, self.order = job, np.argsort(series.days, kind="stable").tolist()
        self.days = [series.days[at] for at in self.order]
        self.extents = [series.windows[at] for at in self.order]
        self.dates = [series.dates[at] for at in self.order]
        self.names = [series.names[at] if series.names else str(at + 1) for at in self.order]
        self.orbits = [series.orbits[at] if series.orbits else "" for at in self.order]
        self.info, self.count = self.dates[0].scene.info, len(self.dates)
        written = range(self.count) if series.written is None else series.written
        self.wanted = [
            self.order.index(at) for at in written
        ]  # in the order in which they are stored
        self.periods, self._like = series.periods, self.order.index(series.like)
        self.sources: dict[int, list[Scene]] = {}  # of each period, the dates in it
        if with_variance:  # it starts at 0, and the steps add to it
            layout = len(self.info.data_bands), working_type(np.dtype(self.info.dtype))
            zeros = job.layer(*layout, tiles=[])
            self.dates = [replace(x, scene=replace(x.scene, variance=zeros)) for x in self.dates]
        self.given = list(self.dates)
        self.tallies = [Tally() for _ in self.dates]
        self.side_layers: list[dict[str, Planes]] = [{} for _ in self.dates]  # by their file
        self.findings: list[Finding] = []
        self.judgements: list[Judgement] = []  # of each band, once the noise is judged
        self.restorers: list[Restorer] = []  # of a scene's noise, with what fills its holes
        self.counts: dict[str, int] = {}  # for the report, beside the tallies
        self.cells: list[Window] = []  # of a series' sample, once they are chosen
        self.recent_cells: dict[tuple[str, int], Cells] = {}  # that this process has read
        self.fingerprint = ""  # of a scene as it was given, once it has been looked at
        self._samples: dict[int, tuple[Scene, SceneSample]] = {}

    @property
    def is_series(self) -> bool:
        return self.count > 1

    @property
    def class_bands(self) -> list[int]:
        """The bands whose values are only names."""
        return [
            band
            for band, x in enumerate(self.judgements)
            if self.info.has_palette
            or KINDS[x.verdict.noise].load().categorical
            or (x.categorical and x.verdict.noise == "none")
        ]

    def missing(self, date: int) -> int:
        """How many of its samples are gaps."""
        samples = self.extents[date].area * len(self.info.data_bands)
        return samples - self.dates[date].valid_samples - self.tallies[date].flagged

    def with_gaps(self, bands: Sequence[int]) -> list[int]:
        """Of those that are wanted."""
        least = {
            at: min((self.dates[at].valid_in_bands[x] for x in bands), default=np.inf)
            for at in self.wanted
        }
        return sorted(at for at, count in least.items() if count < self.extents[at].area)

    def add_period(self, start: float, stop: float, name: str) -> int:
        """Without any data yet. Gives its place in the lists."""
        like = self.given[self._like]
        info = like.scene.info
        layer = self.job.layer(info.planes, info.dtype, tiles=[], fallback=blank_planes(info))
        blank = Staged(replace(like.scene, layer=layer), like.grid, [], [0] * len(info.data_bands))
        self.wanted.append(len(self.dates))
        self.dates.append(blank)
        self.given.append(blank)
        self.days.append((start + stop) / 2)
        self.extents.append(info.bounds)
        self.names.append(name)
        self.orbits.append("")
        self.tallies.append(Tally())
        self.side_layers.append({})
        return self.wanted[-1]

    def fullest_dates(self, count: int = _DATES_JUDGED) -> list[int]:
        """Of the dates with nearly the most valid samples, a few that are spread over time."""
        valid = np.array([staged.valid_samples for staged in self.dates[: self.count]])
        least = min(0.9 * valid.max(), max(np.sort(valid)[-count:][0], 0.5 * valid.max()))
        full = np.flatnonzero(valid >= least)
        return sorted({int(full[(2 * n + 1) * len(full) // (2 * count)]) for n in range(count)})

    def estimate(self, errands: Sequence[Callable[[Job], Result]]) -> list[Result]:
        """On the workers. What was learned from a passing layer is kept, for a run that resumes."""
        is_passing = any(
            x.scene is not y.scene for x, y in zip(self.dates, self.given, strict=True)
        )
        return self.job.estimate(errands, keep=is_passing and self.is_stored) if errands else []

    def look(self, looks: Mapping[int, Look[Result]]) -> dict[int, Result]:
        """Have the workers call each function on its date, with the sample of that."""
        known = {
            at: sample
            for at, (scene, sample) in self._samples.items()
            if scene is self.dates[at].scene
        }
        # Most looks are at the same few dates, whose samples are therefore kept. On a cluster
        # several would take longer to send than to read.
        keeps = len(looks) <= (_DATES_JUDGED if isinstance(self.job.executor, Embedded) else 1)
        # The sample has fetched the tiles that the fingerprint needs.
        is_first = self.is_stored and not self.fingerprint and self.dates[0] is self.given[0]
        errands = [
            partial(_look, x, self.dates[at], known.get(at), keeps, is_first and not self.is_series)
            for at, x in looks.items()
        ]
        results = dict(zip(looks, self.estimate(errands), strict=True))
        if looks and keeps:
            self._samples = {
                at: (self.dates[at].scene, known.get(at) or x[1]) for at, x in results.items()
            }
        self.fingerprint = self.fingerprint or "".join(x[2] for x in results.values())
        return {at: x[0] for at, x in results.items()}

    def take_fingerprint(self) -> str:
        if not self.fingerprint:
            (self.fingerprint,) = self.job.estimate([partial(_fingerprint, self.given[0].scene)])
        return self.fingerprint

    @property
    def is_stored(self) -> bool:
        return isinstance(self.dates[0].scene.layer, Layer | Edited)


def in_batches(dates: Sequence[int]) -> list[Sequence[int]]:
    return [dates[at : at + AT_ONCE] for at in range(0, len(dates), AT_ONCE)]


def _look(
    look: Look[Any],
    staged: Staged,
    known: SceneSample | None,
    keeps: bool,
    is_first: bool,
    job: Job,
) -> tuple[Any, Any, str]:
    """Also gives the sample if it is new and to be kept, and the fingerprint the first time."""
    sample = known or sample_scene(job, staged)
    own = _fingerprint(staged.scene, job) if is_first else ""
    return look(job, staged, sample), sample if keeps and not known else None, own


def _fingerprint(scene: Scene, job: Job) -> str:
    return fingerprint(scene.info, scene.layer.read, None, scene.layer.grid)

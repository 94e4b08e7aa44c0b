"""Looking for stripes, and measuring them.

The direction comes from the sample. A stretch of lines through the middle of the data then shows
what sort of stripes they are. One round gathers the evidence for every line, from strips spread
along its whole length, and another writes the raster without them. All of these are fixed to the
raster, so the tiles have no bearing on the result.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from ....damage.base import OnBlocks
from ....damage.resolution import find_grid
from ....damage.roles import MEASURED, Role, bands_with
from ....damage.sample import SceneSample
from ....damage.spectra.survey import CubeSurvey
from ....damage.stripes import search
from ....damage.stripes.checking import objection_to
from ....damage.stripes.fitting import Destripe, LineModel, RemoveRuns, Units
from ....damage.stripes.in_spectra import CubeLines, unexplained
from ....damage.stripes.lines import Lines
from ....engine.job import Job
from ....engine.scene import Scene, Staged
from ....options import rounded
from ....priors.images import Bands, Cells
from ...survey import sample_scene
from ..saved.model import Restorer
from ..wording import dropped_stripes
from .long_lines import (
    Run,
    joined,
    middle_of,
    read_each,
    read_lines,
    runs_of,
    strips_along,
    trial_lines,
)

_GROUP = 4  # bands whose stripes are solved for together
_FEW_ZEROS = 0.005
_TRIAL_LINES = 384


@dataclass(frozen=True)
class Found:
    """The stripes of some bands: how to remove them, and how reports describe them."""

    restorer: Restorer
    report: dict[str, Any]
    objection: str = ""  # if there is one, they stay


@dataclass(frozen=True)
class Striped:
    """Bands whose lines follow a model, before every line is measured."""

    bands: list[int]
    lines: Lines
    model: LineModel | CubeLines
    has_blanks: bool  # undeclared gaps of zeros
    objection: str = ""  # to removing them, if nobody asked for it

    def runs(self, name: str, staged: Staged) -> list[Run]:
        scene = (_declaring_zeros(staged) if self.has_blanks else staged).scene
        is_striped = self.model.striped.any()
        return runs_of(name, scene, self.bands, self.lines, self.model) if is_striped else []

    def found(self, runs: list[Run], solved: Iterable[Any]) -> list[Found]:
        model = self.model
        found = [_offsets(runs[0].scene, self, joined(runs, solved))] if runs else []
        if isinstance(model, LineModel) and model.broken:
            report = line_report([self.bands[at] for at in model.broken], self.lines, "broken")
            found.append(
                Found(Restorer(self.bands, [OnBlocks(RemoveRuns(self.lines, model))]), report)
            )
        return found


def measure(
    job: Job, dates: Sequence[Staged], striped: Mapping[int, list[Striped]]
) -> dict[int, list[Found]]:
    """The one round that gathers the evidence for every line of these dates."""
    sets = [(date, x) for date, own in striped.items() for x in own if not x.objection]
    for each in (x for own in striped.values() for x in own if x.objection):
        job.note(dropped_stripes(each.lines.degrees, each.objection))
    runs = [x.runs(str(at), dates[date]) for at, (date, x) in enumerate(sets)]
    solved = iter(job.run("measuring stripes", Run.solved, chain(*runs)) if any(runs) else ())
    found: dict[int, list[Found]] = {date: [] for date in striped}
    for (date, each), own in zip(sets, runs, strict=True):
        found[date] += each.found(own, islice(solved, len(own)))
    return found


def _declaring_zeros(staged: Staged) -> Staged:
    info = replace(staged.scene.info, other_nodata=(*staged.scene.info.other_nodata, 0))
    return replace(staged, scene=replace(staged.scene, info=info))


def find_stripes(
    asked: str | float, tried: list[float], job: Job, staged: Staged, sample: SceneSample
) -> tuple[float | None, list[Striped]]:
    """The plainest direction that has not been `tried`, if there is one, and its stripes."""
    # Gaps that are filled with zeros, and not declared, would pass for the strongest stripes.
    is_blank = ~sample.cells.pixels.any(axis=0) & sample.cells.valid.all(axis=0)
    if has_blanks := bool(is_blank.mean() >= _FEW_ZEROS):
        sample = sample_scene(job, staged := _declaring_zeros(staged))
    spectrum, told = bands_with(sample, Role.SPECTRUM), asked != "auto"
    bands = spectrum or [x for x in bands_with(sample, *MEASURED) if sample.cells.valid[x].any()]
    if not bands or (told and tried):
        return None, []
    if told:
        degrees, shown = Lines.named(asked).degrees, bands
    else:
        ridges = _ridges(sample, bands, bool(spectrum))
        ridges = {band: x for band, x in ridges.items() if all(_apart(x[1], y) > 3 for y in tried)}
        if not ridges:
            return None, []
        degrees = max(ridges.values())[1]
        shown = sorted(
            (x for x in ridges if _apart(ridges[x][1], degrees) <= 3), key=ridges.__getitem__
        )
    lines = Lines.named(degrees)
    if shown and asked not in ("columns", "rows"):
        lines = _sharpened(staged.scene, sample, shown[-_GROUP:], lines)
    found = []
    for group in (
        [bands] if spectrum else [bands[at : at + _GROUP] for at in range(0, len(bands), _GROUP)]
    ):
        if not (spectrum or set(group) & set(shown)):
            continue
        data, chosen = _trial(staged.scene, sample, group, lines)
        model = CubeLines.learn(data) if spectrum else LineModel.learn(data, chosen, told=told)
        # If no band that showed the direction has stripes, then its ridge was something else.
        own = [*np.flatnonzero(model.striped), *getattr(model, "broken", ())]
        if spectrum or {group[at] for at in own} & set(shown):
            objection = "" if told else objection_to(model, data, chosen)
            found.append(Striped(group, lines, model, has_blanks, objection))
    return degrees, found


def _ridges(
    sample: SceneSample, bands: list[int], is_spectrum: bool
) -> dict[int, tuple[float, float]]:
    """The strength and the degrees of the ridge in each band that has one."""
    cells = sample.cells.only(bands)
    if is_spectrum:
        cells = Cells(cells.pixels[:, :6], cells.valid[:, :6])
        cells = unexplained(CubeSurvey.of(cells), cells)
    found = zip(bands, search.rough_directions(cells), strict=True)
    # Enlarging a band puts a ridge of its own along the rows and the columns.
    return {
        band: x for band, x in found if x and (is_spectrum or not find_grid(sample.cells, band))
    }


def _apart(one: float, other: float) -> float:
    return abs((one - other + 90) % 180 - 90)


def _sharpened(scene: Scene, sample: SceneSample, bands: list[int], lines: Lines) -> Lines:
    """Over ever longer stretches, each of which narrows the slope down for the next."""
    extent, middle = lines.turned(scene.info.bounds).bottom, middle_of(sample, lines)[0]
    doubt, length = 0.025 * (1 + lines.slope**2), 512
    while True:
        length = min(length, extent)
        start = max(min(middle - length // 2, extent - length), 0)
        chosen = trial_lines(scene, sample, lines, 160)
        windows = [
            lines.holding(x, chosen)
            for x in strips_along(scene, lines, chosen, len(bands), range(start, start + length))
        ]
        details = (
            search.fine_detail(x.pixels[bands] * x.valid[bands], x.valid[bands])
            for x in read_each(scene, windows)
        )
        lines = search.sharpened(lines, list(zip(windows, details, strict=True)), doubt, length)
        if length == extent or not lines.slope:
            return lines
        doubt, length = 1 / length, 6 * length


def _trial(
    scene: Scene, sample: SceneSample, bands: list[int], lines: Lines
) -> tuple[Bands, range]:
    """Lines through the middle of the data. Runs show only if they are read without a break."""
    count, length = (_TRIAL_LINES, 512) if len(bands) <= _GROUP else (128, 128)
    chosen, extent = (
        trial_lines(scene, sample, lines, count),
        lines.turned(scene.info.bounds).bottom,
    )
    start = max(min(middle_of(sample, lines)[0] - length // 3, extent - length), 0)
    stretches = strips_along(scene, lines, chosen, 1, range(start, min(start + length, extent)))
    return read_lines(scene, bands, lines, chosen, stretches), chosen


def _offsets(scene: Scene, striped: Striped, stripes: np.ndarray) -> Found:
    bands, lines, model = striped.bands, striped.lines, striped.model
    first = lines.crossing(scene.info.bounds).start
    own, both = np.array(bands)[model.striped].tolist(), np.tile(model.striped, 2)
    units = Units(model.units.centres[model.striped], model.units.spreads[model.striped])
    step = Destripe(lines, units, first, stripes[:, both], scene.info.limits, model.errors[both])
    sizes = step.stripes[:, : len(own)].std(axis=0) * units.spreads.ravel()
    period = model.period if isinstance(model, LineModel) else 0
    report = {"period": period or None, "sigma": list(map(rounded, sizes))}
    return Found(Restorer(own, [step]), line_report(own, lines, "offsets") | report)


def line_report(bands: list[int], lines: Lines, kind: str) -> dict[str, Any]:
    empty = dict.fromkeys(("period", "sigma", "lines"))
    return {
        "kind": kind,
        "bands": [band + 1 for band in bands],
        "degrees": round(lines.degrees, 3) + 0.0,
    } | empty

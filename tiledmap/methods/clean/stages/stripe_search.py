"""The rounds that remove stripes, before any other damage is judged.

The direction comes from the sample. A stretch of lines through the middle of the data then shows
what sort of stripes they are. One round gathers the evidence for every line, from strips spread
along its whole length, and another writes the raster without them. All of these are fixed to the
raster, so the tiles have no bearing on the result.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....damage.base import OnBlocks
from ....damage.gaps.errors import FillErrors, trial_cells
from ....damage.gaps.fills import Fill
from ....damage.labels import looks_like_classes
from ....damage.probabilities.scale import class_bands
from ....damage.recognition.metadata import SAR_SCALES
from ....damage.resolution import find_grid
from ....damage.sample import SceneSample
from ....damage.spectra.survey import CubeSurvey, spectral_bands
from ....damage.stripes import search
from ....damage.stripes.dead import FillDeadLines, dead_in, dead_samples
from ....damage.stripes.fitting import Destripe, LineModel, RemoveRuns, Units
from ....damage.stripes.in_spectra import CubeLines, unexplained
from ....damage.stripes.lines import Lines
from ....engine.job import Job
from ....engine.process import one_blas_thread
from ....engine.scene import Scene, Staged
from ....geometry import TileGrid, Window
from ....options import rounded
from ....priors.images import Bands, Cells
from ...survey import sample_scene
from ..restorer import Restorer, restore_tiles
from .long_lines import (
    middle_of,
    read_each,
    read_lines,
    solve_every_line,
    strips_along,
    trial_lines,
)

_GROUP = 4  # bands whose stripes are solved for together
_FEW_ZEROS = 0.005
_TRIAL_LINES = 384
_PROBE = 64  # the width of the swath in which dead lines are looked for


@dataclass(frozen=True)
class Found:
    """The stripes of some bands: how to remove them, and how reports describe them."""

    restorer: Restorer
    report: dict[str, Any]


def destripe(
    asked: str | float, job: Job, staged: Staged
) -> tuple[Staged, SceneSample, list[Found]]:
    """The scene without its stripes, the sample of that, and what was found."""
    with job.working("estimating"):
        sample = sample_scene(job, staged)
    every: list[Found] = []
    tried: list[float] = []
    # Dead lines go first. A sensor may then have stripes in two directions.
    for turn in range(3 if asked != "none" and staged.tiles else 0):
        with job.working("estimating"), one_blas_thread():
            found = (
                find_stripes(asked, job, *_without_zeros(job, staged, sample), tried)
                if turn
                else find_dead_lines(staged, sample)
            )
        if found:
            staged = removed(job, staged, [x.restorer for x in found])
            every += found
            with job.working("estimating"):
                sample = sample_scene(job, staged)
        elif len(tried) < turn:
            break
    return staged, sample, every


def destripe_like(
    reports: list[dict[str, Any]], job: Job, staged: Staged
) -> tuple[Staged, list[Found]]:
    """Looks only for the sorts of line that `reports` describe, which another raster had."""
    every: list[Found] = []
    for degrees in dict.fromkeys(None if x["kind"] == "dead" else x["degrees"] for x in reports):
        with job.working("estimating"), one_blas_thread():
            sample = sample_scene(job, staged)
            if degrees is None:
                found = find_dead_lines(staged, sample)
            else:
                asked = {0: "columns", 90: "rows"}.get(degrees, degrees)
                found = find_stripes(asked, job, *_without_zeros(job, staged, sample), [])
        staged = removed(job, staged, [x.restorer for x in found])
        every += found
    return staged, every


def _without_zeros(job: Job, staged: Staged, sample: SceneSample) -> tuple[Staged, SceneSample]:
    """Gaps that are filled with zeros, and not declared, would pass for the strongest stripes."""
    is_blank = ~sample.cells.pixels.any(axis=0) & sample.cells.valid.all(axis=0)
    if is_blank.mean() < _FEW_ZEROS:
        return staged, sample
    info = replace(staged.scene.info, other_nodata=(*staged.scene.info.other_nodata, 0))
    staged = replace(staged, scene=replace(staged.scene, info=info))
    return staged, sample_scene(job, staged)


def removed(job: Job, staged: Staged, restorers: list[Restorer]) -> Staged:
    """Those that share a band take their turns in rounds of their own."""
    rounds: list[list[Restorer]] = []
    for restorer in restorers:
        shared = (
            at + 1
            for at, done in enumerate(rounds)
            for x in done
            if set(x.bands) & set(restorer.bands)
        )
        turn = max(shared, default=0)
        rounds += [[]] * (turn == len(rounds))
        rounds[turn].append(restorer)
    for together in rounds:
        scene, _ = restore_tiles(job, "destriping", staged, together, job.tiling.overlap)
        staged = replace(staged, scene=scene)
    return staged


def image_bands(sample: SceneSample) -> list[int]:
    # The bands beside a classifier's probabilities only describe them.
    named = () if class_bands(sample) else sample.encoding.bands
    return [at for at, band in enumerate(named) if not (band.is_auxiliary or band.has_classes)]


def _is_image(sample: SceneSample, band: int) -> bool:
    values, valid = (
        x[band, :16].reshape(-1, x.shape[-1]) for x in (sample.cells.pixels, sample.cells.valid)
    )
    return bool(valid.any()) and not looks_like_classes(values, valid)


def _is_sar(sample: SceneSample, band: int) -> bool:
    """Radar has no row of detectors. Its lines of zeros are fill, such as that between bursts."""
    return max(sample.log_odds, key=lambda name: sample.log_odds[name][band]) in SAR_SCALES


def find_dead_lines(staged: Staged, sample: SceneSample) -> list[Found]:
    """Every column crosses a swath of rows through the middle of the data; every row likewise."""
    found = []
    for level in (False, True):
        staged.scene.layer.expect(swath := list(_swath(staged, sample, level)))
        seen = [x for window in swath for x in _dead_lines(staged.scene, window, level)]
        seen = [x for x in seen if x[2] or not _is_sar(sample, x[0])]
        bands = {band for band, _, _ in seen} & set(image_bands(sample))
        bands = {band for band in bands if _is_image(sample, band)}
        for at, group in enumerate(sample.groups):
            members = list(range(len(sample.cells.pixels)))[group]
            if known := [
                (members.index(b), line, x) for b, line, x in seen if b in bands and b in members
            ]:
                step = _learn_dead_lines(staged.scene, sample, at, level, known)
                report = _report(sorted(bands & set(members)), Lines(level), "dead") | {
                    "lines": len(known)
                }
                found.append(Found(Restorer(members, [OnBlocks(step)]), report))
    return found


def _learn_dead_lines(
    scene: Scene, sample: SceneSample, group: int, level: bool, known: list[tuple[int, int, float]]
) -> FillDeadLines:
    image = sample.images[group]
    alive = Bands(image.values, image.valid & ~dead_in(image, level))
    fill = Fill.learn(alive, sample.random(group, 4))
    if not scene.variance:
        return FillDeadLines(level, known, fill)
    cells = trial_cells(alive.cells(sample.cells), scene.info.bounds.area)
    return FillDeadLines(level, known, fill, FillErrors.learn(fill, cells, broad=False))


def _swath(staged: Staged, sample: SceneSample, level: bool) -> Iterator[Window]:
    lines = Lines(level)
    bounds, middle = lines.turned(staged.scene.info.bounds), middle_of(sample, lines)[0]
    top = max(min(middle, bounds.bottom - _PROBE), 0)
    swath = Window(top, 0, top + _PROBE, bounds.right) & bounds
    return (lines.turned(part.window) for part in TileGrid(swath, _PROBE, 2048))


def _dead_lines(scene: Scene, window: Window, level: bool) -> list[tuple[int, int, float]]:
    """The band, line and value of each that is dead nearly all the way through the window."""
    patch, lines = scene.read(window), Lines(level)
    pixels, valid = (x.swapaxes(1, 2) if level else x for x in (patch.pixels, patch.valid))
    length = max(pixels.shape[1] - 8, 32)
    dead = np.argwhere(dead_samples(pixels, valid, length).sum(axis=1) >= length).tolist()
    first, middle = lines.turned(window).left, pixels.shape[1] // 2
    return [(band, first + at, float(pixels[band, middle, at])) for band, at in dead]


def find_stripes(
    asked: str | float, job: Job, staged: Staged, sample: SceneSample, tried: list[float]
) -> list[Found]:
    """Those in the plainest direction that has not been `tried`, which then joins that list."""
    spectrum, told = spectral_bands(sample) if image_bands(sample) else [], asked != "auto"
    bands = spectrum or image_bands(sample)
    if not bands or (told and tried):
        return []
    if told:
        degrees, shown = Lines.named(asked).degrees, bands
    else:
        ridges = _ridges(sample, bands, bool(spectrum))
        ridges = {band: x for band, x in ridges.items() if all(_apart(x[1], y) > 3 for y in tried)}
        if not ridges:
            return []
        degrees = max(ridges.values())[1]
        shown = sorted(
            (x for x in ridges if _apart(ridges[x][1], degrees) <= 3), key=ridges.__getitem__
        )
    tried.append(degrees)
    bands = spectrum or [band for band in bands if _is_image(sample, band)]
    shown, lines = [band for band in shown if band in bands], Lines.named(degrees)
    if shown and asked not in ("columns", "rows"):
        lines = _sharpened(staged.scene, sample, shown[-_GROUP:], lines)
    if spectrum:
        cube = CubeLines.learn(_trial(staged.scene, sample, bands, lines)[0])
        return [_offsets(job, staged.scene, bands, lines, cube)] if cube.striped.any() else []
    groups = [bands[at : at + _GROUP] for at in range(0, len(bands), _GROUP)]
    found = []
    for group in (x for x in groups if set(x) & set(shown)):
        model = LineModel.learn(*_trial(staged.scene, sample, group, lines), told=told)
        # If no band that showed the direction has stripes, then its ridge was something else.
        if {group[at] for at in (*np.flatnonzero(model.striped), *model.broken)} & set(shown):
            found += _in_group(job, staged.scene, group, lines, model)
    return found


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


def _offsets(
    job: Job, scene: Scene, bands: list[int], lines: Lines, model: LineModel | CubeLines
) -> Found:
    stripes, first = (
        solve_every_line(job, scene, bands, lines, model),
        lines.crossing(scene.info.bounds).start,
    )
    own, both = np.array(bands)[model.striped].tolist(), np.tile(model.striped, 2)
    units = Units(model.units.centres[model.striped], model.units.spreads[model.striped])
    step = Destripe(lines, units, first, stripes[:, both], scene.info.limits, model.errors[both])
    sizes = step.stripes[:, : len(own)].std(axis=0) * units.spreads.ravel()
    period = model.period if isinstance(model, LineModel) else 0
    report = {"period": period or None, "sigma": list(map(rounded, sizes))}
    return Found(Restorer(own, [step]), _report(own, lines, "offsets") | report)


def _in_group(
    job: Job, scene: Scene, bands: list[int], lines: Lines, model: LineModel
) -> list[Found]:
    found = [_offsets(job, scene, bands, lines, model)] if model.striped.any() else []
    if model.broken:
        report = _report([bands[at] for at in model.broken], lines, "broken")
        found.append(Found(Restorer(bands, [OnBlocks(RemoveRuns(lines, model))]), report))
    return found


def _report(bands: list[int], lines: Lines, kind: str) -> dict[str, Any]:
    empty = dict.fromkeys(("period", "sigma", "lines"))
    return {
        "kind": kind,
        "bands": [band + 1 for band in bands],
        "degrees": round(lines.degrees, 3) + 0.0,
    } | empty

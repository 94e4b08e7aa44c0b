"""From a sample to each band's damage, the parameters of that, and the steps that undo it."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any

from ..options import for_each_band
from .base import PER_BAND, Damage, NoiseModel, OnBlocks, Step
from .gaps import Gaps
from .judging import Judgement, Views, judge
from .registry import KINDS, PARAMETERS
from .resolution import CoarseGrid, OnCoarseGrid
from .sample import SceneSample, has_enough


@dataclass(frozen=True)
class Finding:
    """Bands that have the same damage, and so are restored together."""

    bands: list[int]
    model: NoiseModel  # with one value for each of those bands
    layers: list[Damage]  # in the order in which they are undone
    grid: CoarseGrid | None
    gaps: Gaps | None

    @property
    def groups(self) -> list[slice]:
        return self.layers[0].sample.groups

    def describe(self) -> str:
        return ", on top of ".join(filter(None, (x.describe(self.model) for x in self.layers)))

    def learn(self, group: int) -> list[Step | OnBlocks]:
        steps: list[Any] = []
        if has_enough(self.layers[0].sample.images[group]):
            steps = [step for layer in self.layers for step in layer.learn(self.model, group)]
        steps = [OnCoarseGrid(self.grid, steps)] if self.grid and steps else steps
        return steps + (self.gaps.learn(self.model, group) if self.gaps else [])


@dataclass(frozen=True)
class Diagnosis:
    sample: SceneSample
    judgements: list[Judgement]
    findings: list[Finding]  # as they are reported
    remedies: list[Finding]  # as they are restored: sound bands may have joined noisy ones

    @property
    def commonest(self) -> str:
        """The damage that most of the image bands have."""
        images = [x for x in self.judgements if x.is_image] or self.judgements
        return Counter(x.verdict.noise for x in images).most_common(1)[0][0]

    def options(self) -> dict[str, Any]:
        """The values of `clean`'s options that say all this. 0 stands for a band that has no such
        parameter, and one that cannot be put as a single value is left to be estimated again.
        """
        kinds = tuple(judgement.verdict.noise for judgement in self.judgements)
        found: dict[str, Any] = {"noise": kinds if len(set(kinds)) > 1 else kinds[0]}
        for name in PARAMETERS:
            takers = [x for x in self.findings if name in (KINDS[x.model.kind].clean or ())]
            values = {getattr(finding.model, name) for finding in takers}
            if name in PER_BAND and values - {None}:
                found[name] = tuple(row[name] or 0.0 for row in self.parameters_by_band())
            elif len(values) == 1:
                found[name] = values.pop()
        return found

    def parameters_by_band(self) -> list[dict[str, Any]]:
        rows = {}
        for finding in self.findings:
            for at, band in enumerate(finding.bands):
                rows[band] = {name: getattr(finding.model, name) for name in PARAMETERS}
                for name in PER_BAND:
                    rows[band][name] = for_each_band(name, rows[band][name], len(finding.bands))[at]
        return [rows[band] for band in sorted(rows)]


def diagnose(views: Views, given: NoiseModel) -> Diagnosis:
    """What `given` leaves open is found from the sample."""
    judgements, alike = judge(views, given), defaultdict(list)
    for band, x in enumerate(judgements):
        grid = None if x.verdict.noise == "none" else x.grid
        alike[x.verdict.noise, x.sar_scale, grid, x.categorical, x.is_image].append(band)
    findings = []
    for (name, scale, grid, categorical, _), bands in alike.items():
        model = replace(given.only(bands, len(judgements)), noise=name, sar_scale=scale)
        unused: dict[str, Any] = {x: None for x in PARAMETERS if x not in (KINDS[name].clean or ())}
        model = replace(model, **unused)
        findings.append(_measure(views, bands, model, grid, categorical))
    return Diagnosis(views.sample, judgements, findings, _with_guides(views, findings, judgements))


def _measure(
    views: Views, bands: list[int], model: NoiseModel, grid: CoarseGrid | None, categorical: bool
) -> Finding:
    layers: list[Damage] = []
    found: tuple[str, SceneSample] | None = model.kind, views.of(bands, grid)
    while found:
        name, sample = found
        name = "blur" if name == "gaussian" and model.psf is not None else name
        layers.append(KINDS[name].load()(sample))
        model = layers[-1].measure(model)
        found = layers[-1].beneath(model)
    # Gaps are filled on the raster's own grid, with a prior that has seen no outliers if it can be.
    gaps = None
    if model.max_gap:
        is_classes = layers[0].categorical or (categorical and model.kind == "none")
        gaps = Gaps(views.of(bands).grouped(sample.groups) if grid else sample, is_classes)
    return Finding(bands, model, layers, grid, gaps)


def _with_guides(views: Views, findings: list[Finding], judged: list[Judgement]) -> list[Finding]:
    """Sound bands show where a noisy band's edges are. They join its cliques, and do not change."""
    noisy = next((x for x in findings if x.layers[0].takes_guides and not x.grid), None)
    sound = next(
        (x for x in findings if x.model.kind == "none" and judged[x.bands[0]].is_image), None
    )
    if not (noisy and sound) or judged[sound.bands[0]].categorical:
        return findings
    bands = sorted(noisy.bands + sound.bands)
    widened: dict[str, Any] = {}
    for name in PER_BAND:
        if (value := getattr(noisy.model, name)) is not None:
            own = dict(zip(noisy.bands, for_each_band(name, value, len(noisy.bands)), strict=True))
            widened[name] = tuple(own.get(band, 0.0) for band in bands)
    sample, model = views.of(bands), replace(noisy.model, **widened)
    gaps = Gaps(sample) if model.max_gap else None
    joined = Finding(bands, model, [type(noisy.layers[0])(sample)], None, gaps)
    return [joined, *(x for x in findings if x is not noisy and x is not sound)]

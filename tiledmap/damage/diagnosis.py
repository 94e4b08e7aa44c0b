"""From a sample to each band's damage, the parameters of that, and the steps that undo it."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import UsageError
from ..options import for_each_band
from ..priors.images import Cells
from .base import PER_BAND, Damage, NoDamage, NoiseModel, OnBlocks, Step
from .gaps import Gaps
from .judging import Judgement, Views, judge
from .probabilities import GapsInProbabilities, Probabilities
from .probabilities.scale import class_bands
from .recognition.verdicts import Verdict
from .registry import KINDS, PARAMETERS
from .resolution import CoarseGrid, OnCoarseGrid
from .sample import SceneSample, has_enough
from .spectra import Spectra
from .spectra.survey import CubeSurvey, spectral_bands

_IN_SPECTRA = {"auto", "gaussian", "impulse", "none"}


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

    @property
    def is_spectrum(self) -> bool:
        return isinstance(self.layers[0], Spectra)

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
    if classes := _classes(views, given):
        return _diagnose_classes(views, given, classes)
    if spectrum := _spectrum(views, given):
        return _diagnose_spectrum(views, given, spectrum)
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


def _classes(views: Views, given: NoiseModel) -> list[int]:
    """The bands that are restored or filled as a classifier's probabilities."""
    asked = for_each_band("noise", given.noise, len(views.sample.cells.pixels))
    told = [band for band, name in enumerate(asked) if name == "probabilities"]
    if not told:
        others = [getattr(given, name) for name in (*PARAMETERS, "psf") if name != "rate"]
        is_open = given.noise == "auto" or (set(asked) == {"none"} and given.max_gap)
        return class_bands(views.sample) if is_open and all(x is None for x in others) else []
    if not set(asked) <= {"probabilities", "none", "auto"}:
        raise UsageError("bands beside probabilities can only be copied; give them --noise=none")
    bands = [told[at] for at in class_bands(views.of(told))]
    if not bands and views.sample.cells.valid.any():
        raise UsageError(
            "the bands do not vary and sum to a constant, as probabilities do; "
            "scale them so, or choose another --noise"
        )
    return bands or told


def _diagnose_classes(views: Views, given: NoiseModel, bands: list[int]) -> Diagnosis:
    count, sample = len(views.sample.cells.pixels), views.of(bands).grouped([slice(None)])
    is_told = set(for_each_band("noise", given.noise, count)) == {"none"}
    name, layer = (
        ("none", NoDamage(sample)) if is_told else ("probabilities", Probabilities(sample))
    )
    model = layer.measure(NoiseModel(name, rate=given.rate, max_gap=given.max_gap))
    gaps = GapsInProbabilities(sample) if given.max_gap else None
    findings = [Finding(bands, model, [layer], None, gaps), *_copied(views, given, bands)]
    judgements = [
        Judgement(Verdict(name if band in bands else "none"), is_image=band in bands)
        for band in range(count)
    ]
    return Diagnosis(views.sample, judgements, findings, findings)


def _copied(views: Views, given: NoiseModel, restored: list[int]) -> list[Finding]:
    """All other bands, which stay as they are."""
    rest = sorted(set(range(len(views.sample.cells.pixels))) - set(restored))
    plain = NoiseModel("none", max_gap=given.max_gap)
    return [_measure(views, rest, plain, None, categorical=True)] if rest else []


def _spectrum(views: Views, given: NoiseModel) -> list[int]:
    """The bands that are restored as one spectrum, if that model allows for their damage."""
    asked = set(for_each_band("noise", given.noise, len(views.sample.cells.pixels)))
    others = given.psf, given.looks, given.sar_scale, given.gain, given.offset, given.correlation
    if not asked <= _IN_SPECTRA or asked == {"none"} or any(x is not None for x in others):
        return []
    bands = spectral_bands(views.sample)
    if bands and "auto" in asked:
        few = views.of(bands[len(bands) // 12 :: len(bands) // 6])
        cells = Cells(few.cells.pixels[:, :8], few.cells.valid[:, :8])
        odds = replace(few, cells=cells).log_odds
        likeliest = np.array(list(odds))[np.argmax(list(odds.values()), axis=0)]
        if np.mean([name in {*_IN_SPECTRA, "poisson"} for name in likeliest]) < 0.5:
            return []
    return bands


def _diagnose_spectrum(views: Views, given: NoiseModel, bands: list[int]) -> Diagnosis:
    count, sample = len(views.sample.cells.pixels), views.of(bands).grouped([slice(None)])
    survey, asked = CubeSurvey.of(sample.cells), for_each_band("noise", given.noise, count)
    own = given.only(bands, count)
    noisy = survey.is_noisy(sample.encoding.is_integer) | (own.sigma is not None)
    found = np.where(survey.has_impulses, "impulse", np.where(noisy, "gaussian", "none"))
    kinds = np.array(
        [
            str(x) if asked[band] == "auto" else asked[band]
            for band, x in zip(bands, found, strict=True)
        ]
    )
    model = NoiseModel("gaussian", sigma=own.sigma, max_gap=given.max_gap).with_estimates(
        sigma=survey.sigmas
    )
    sigmas = np.array(sample.in_group(model.sigma, 0)) * (kinds != "none")
    model = replace(model, sigma=tuple(sigmas.tolist()) if sigmas.any() else None)
    spectrum = Finding(bands, model, [Spectra(sample, survey, kinds == "impulse")], None, None)

    judgements = [Judgement(Verdict("none"), is_image=False)] * count
    for band, kind in zip(bands, kinds.tolist(), strict=True):
        judgements[band] = Judgement(Verdict(kind))
    copied, plain = _copied(views, given, bands), NoiseModel("none", max_gap=given.max_gap)
    # Gaps are filled a few bands at a time.
    fills = [_measure(views, bands, plain, None, categorical=False)] if given.max_gap else []
    return Diagnosis(views.sample, judgements, [spectrum, *copied], [spectrum, *copied, *fills])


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

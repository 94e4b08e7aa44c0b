"""From a sample to each band's damage, the parameters of that, and the steps that undo it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from ..options import for_each_band
from .base import PER_BAND, NoiseModel
from .gaps import Gaps
from .judging import Judgement, Views, judge
from .recognition.verdicts import Verdict
from .registry import CLAIMS, KINDS, PARAMETERS, load
from .remedies import Claim, Measured, measure


@dataclass(frozen=True)
class Found:
    """The damage of some bands, without the sample that it was measured on."""

    bands: list[int]
    model: NoiseModel  # with one value for each of those bands
    words: str
    enlarged_by: int = 1


@dataclass(frozen=True)
class Diagnosis:
    judgements: list[Judgement]
    findings: list[Found]
    remark: str = ""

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

    def describe_bands(self) -> list[dict[str, Any]]:
        """Each band's verdict and parameters, as reports and `estimate --json` give them."""
        rows = zip(self.judgements, self.parameters_by_band(), strict=True)
        return [
            {
                "band": band,
                "noise": x.verdict.noise,
                "confidence": round(x.verdict.confidence, 3),
                "runner_up": x.verdict.runner_up,
                "is_image": x.is_image,
                "enlarged_by": x.grid.factor if x.grid else 1,
            }
            | parameters
            for band, (x, parameters) in enumerate(rows, 1)
        ]

    def parameters_by_band(self) -> list[dict[str, Any]]:
        rows = {}
        for finding in self.findings:
            for at, band in enumerate(finding.bands):
                rows[band] = {name: getattr(finding.model, name) for name in PARAMETERS}
                for name in PER_BAND:
                    rows[band][name] = for_each_band(name, rows[band][name], len(finding.bands))[at]
        return [rows[band] for band in sorted(rows)]


def diagnose(
    views: Views, given: NoiseModel, spared: Collection[int] = ()
) -> tuple[Diagnosis, list[Measured]]:
    """What `given` leaves open is found from the sample. Also gives what learns the remedies.

    The `spared` bands are left as they are, whatever they seem to have.
    """
    claims = (load(hook)(views, given) for hook in CLAIMS if not spared)
    claim = next(filter(None, claims), None) or _band_by_band(views, given, spared)
    found = [
        Found(x.bands, x.model, x.describe(), x.grid.factor if x.grid else 1)
        for x in claim.measured
    ]
    return Diagnosis(claim.judgements, found, claim.remark), claim.remedies


def _band_by_band(views: Views, given: NoiseModel, spared: Collection[int]) -> Claim:
    judgements, alike = judge(views, given), defaultdict(list)
    for band in spared:
        judgements[band] = replace(judgements[band], verdict=Verdict("none"), sar_scale=None)
    for band, x in enumerate(judgements):
        grid = None if x.verdict.noise == "none" else x.grid
        alike[x.verdict.noise, x.sar_scale, grid, x.categorical, x.is_image].append(band)
    findings = []
    for (name, scale, grid, categorical, _), bands in alike.items():
        model = replace(given.only(bands, len(judgements)), noise=name, sar_scale=scale)
        unused: dict[str, Any] = {x: None for x in PARAMETERS if x not in (KINDS[name].clean or ())}
        model = replace(model, **unused)
        findings.append(measure(views, bands, model, grid, categorical))
    return Claim(judgements, findings, _with_guides(views, findings, judgements))


def _with_guides(views: Views, findings: list[Measured], judged: list[Judgement]) -> list[Measured]:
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
    joined = Measured(bands, model, [type(noisy.layers[0])(sample)], None, gaps)
    return [joined, *(x for x in findings if x is not noisy and x is not sound)]

"""Taking a raster for a classifier's probabilities."""

from __future__ import annotations

from dataclasses import replace

from ...errors import UsageError
from ...options import for_each_band
from ..base import NoDamage, NoiseModel
from ..judging import Judgement, Views
from ..recognition.verdicts import Verdict
from ..registry import PARAMETERS
from ..remedies import Claim, Measured, copied, measure
from ..roles import Role, bands_with
from . import GapsInProbabilities, Probabilities
from .scale import are_loose_scores, class_bands

_LOOSE = (
    "The bands look like probabilities, but their sum varies, so they stay as they are; "
    "divide them by their sum to have them smoothed."
)


def claim(views: Views, given: NoiseModel) -> Claim | None:
    bands = _classes(views, given)
    if bands:
        return _diagnose_classes(views, given, bands)
    if not (given.noise == "auto" and given.is_open and are_loose_scores(views.sample)):
        return None
    judgements = [Judgement(Verdict("none"))] * len(views.sample.cells.pixels)
    kept = [measure(views, list(range(len(judgements))), replace(given, noise="none"), None, False)]
    return Claim(judgements, kept, kept, _LOOSE)


def _classes(views: Views, given: NoiseModel) -> list[int]:
    """The bands that are restored or filled as a classifier's probabilities."""
    asked = for_each_band("noise", given.noise, len(views.sample.cells.pixels))
    told = [band for band, name in enumerate(asked) if name == "probabilities"]
    if not told:
        others = [getattr(given, name) for name in (*PARAMETERS, "psf") if name != "rate"]
        is_open = given.noise == "auto" or (set(asked) == {"none"} and given.max_gap)
        return (
            bands_with(views.sample, Role.PROBABILITY)
            if is_open and all(x is None for x in others)
            else []
        )
    if not set(asked) <= {"probabilities", "none", "auto"}:
        raise UsageError("bands beside probabilities can only be copied; give them --noise=none")
    bands = [told[at] for at in class_bands(views.of(told))]
    if not bands and views.sample.cells.valid.any():
        raise UsageError(
            "the bands do not vary and sum to a constant, as probabilities do; "
            "scale them so, or choose another --noise"
        )
    return bands or told


def _diagnose_classes(views: Views, given: NoiseModel, bands: list[int]) -> Claim:
    count, sample = len(views.sample.cells.pixels), views.of(bands).grouped([slice(None)])
    is_told = set(for_each_band("noise", given.noise, count)) == {"none"}
    name, layer = (
        ("none", NoDamage(sample)) if is_told else ("probabilities", Probabilities(sample))
    )
    model = layer.measure(NoiseModel(name, rate=given.rate, max_gap=given.max_gap))
    gaps = GapsInProbabilities(sample) if given.max_gap else None
    findings = [Measured(bands, model, [layer], None, gaps), *copied(views, given, bands)]
    judgements = [
        Judgement(Verdict(name if band in bands else "none"), is_image=band in bands)
        for band in range(count)
    ]
    return Claim(judgements, findings, findings)

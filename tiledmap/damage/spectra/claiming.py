"""Taking the bands of a raster for one spectrum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...options import for_each_band
from ...priors.images import Cells
from ..base import NoiseModel
from ..judging import Judgement, Views
from ..recognition.verdicts import Verdict
from ..remedies import Claim, Measured, copied, measure
from ..roles import Role, bands_with
from . import Spectra
from .survey import CubeSurvey

_IN_SPECTRA = {"auto", "gaussian", "impulse", "none"}


def claim(views: Views, given: NoiseModel) -> Claim | None:
    bands = _spectrum(views, given)
    return _diagnose_spectrum(views, given, bands) if bands else None


def _spectrum(views: Views, given: NoiseModel) -> list[int]:
    """The bands that are restored as one spectrum, if that model allows for their damage."""
    asked = set(for_each_band("noise", given.noise, len(views.sample.cells.pixels)))
    others = given.psf, given.looks, given.sar_scale, given.gain, given.offset, given.correlation
    if not asked <= _IN_SPECTRA or asked == {"none"} or any(x is not None for x in others):
        return []
    bands = bands_with(views.sample, Role.SPECTRUM)
    if bands and "auto" in asked:
        few = views.of(bands[len(bands) // 12 :: len(bands) // 6])
        cells = Cells(few.cells.pixels[:, :8], few.cells.valid[:, :8])
        odds = replace(few, cells=cells).log_odds
        likeliest = np.array(list(odds))[np.argmax(list(odds.values()), axis=0)]
        if np.mean([name in {*_IN_SPECTRA, "poisson"} for name in likeliest]) < 0.5:
            return []
    return bands


def _diagnose_spectrum(views: Views, given: NoiseModel, bands: list[int]) -> Claim:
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
    spectrum = Measured(bands, model, [Spectra(sample, survey, kinds == "impulse")], None, None)

    judgements = [Judgement(Verdict("none"), is_image=False)] * count
    for band, kind in zip(bands, kinds.tolist(), strict=True):
        judgements[band] = Judgement(Verdict(kind))
    rest, plain = copied(views, given, bands), NoiseModel("none", max_gap=given.max_gap)
    # Gaps are filled a few bands at a time.
    fills = [measure(views, bands, plain, None, categorical=False)] if given.max_gap else []
    return Claim(judgements, [spectrum, *rest], [spectrum, *rest, *fills])

"""From the kind of damage to its levels, and to the steps that undo it.

Every estimate is rounded and written into the method's options before it is used, so the printed
options repeat the run exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...engine.survey import Cells
from ...models import speckle
from ...models.correlation import Correlation
from ...options import for_each_band, rounded
from ...raster.info import RasterInfo
from ..shared.classes import ClassModel, Examples
from ..shared.measuring import Measures
from ..shared.noise import noise_under_blur
from ..shared.sheets import Sheet, Step, band_groups
from . import Clean, outliers
from .channels import Channel, Impulses
from .deblurring import Deconvolve
from .denoising import Denoise, stabiliser_for
from .despeckling import Despeckle, Scale
from .filling import Fill, FillLabels, FindGaps
from .recipes import OnBlocks, Recipe
from .recognition import Evidence
from .relabelling import Relabel
from .repairing import Repair

_LEAST_SAMPLES = 12
# Filters allow for a sharper peak of correlation than is fitted: noise that their model lacks would
# stay as a fine pattern.
_SHAPE = 1.9


def _per_band(values: Iterable[float]) -> tuple[float, ...]:
    return tuple(map(rounded, values))


def _has_enough(sheet: Sheet) -> bool:
    return bool(sheet.valid.sum() >= _LEAST_SAMPLES)


def _groups(cells: Cells) -> list[slice]:
    """Copies of a band, as in grey stored as RGB, share their noise, which would pass for scene."""
    count = len(cells.pixels)
    varied = [band.tobytes() for band in cells.pixels if band.min() < band.max()]
    if len(set(varied)) < len(varied):
        return [slice(band, band + 1) for band in range(count)]
    return band_groups(count)


class Treatment:
    """Once made, `method` holds the estimates. Learning that none depends on waits for `learn`."""

    def __init__(
        self, method: Clean, info: RasterInfo, cells: Cells, seed: int, kernel: np.ndarray | None
    ) -> None:
        self.method, self.info, self.seed, self.kernel = method, info, seed, kernel
        self.groups = _groups(cells)
        self.evidence = Evidence(info, cells, [Sheet.mosaic(cells, group) for group in self.groups])
        self._learners: list[Callable[[int], Step | OnBlocks | None]] = []
        if method.noise == "auto":
            self.method = replace(method, noise=self.evidence.kind(method))
        self._settle(self.method.noise)
        if method.fill:
            self._learners += [lambda group: FindGaps(method.max_gap), self._fill]

    def learn(self, group: int) -> Recipe:
        learners = self._learners if _has_enough(self.evidence.samples[group]) else []
        return Recipe(self.groups[group], list(filter(None, (learn(group) for learn in learners))))

    def _settle(self, noise: str) -> None:
        match noise:
            case "labels":
                self._settle_labels()
            case "bitflip" | "impulse":
                self._settle_outliers()
            case "speckle":
                self._settle_speckle()
            case "poisson":
                self._settle_poisson()
            case "gaussian" if self.kernel is not None:
                self._settle_blur(self.kernel)
            case "gaussian":
                self._settle_gaussian()

    def _estimate(self, **values: Any) -> None:
        """Given options override estimates."""
        missing = {
            name: value for name, value in values.items() if getattr(self.method, name) is None
        }
        self.method = replace(self.method, **missing)

    def _random(self, group: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng((self.seed, group, purpose))

    def _option(self, name: str, group: int) -> tuple[float, ...]:
        values = for_each_band(name, getattr(self.method, name) or 0.0, len(self.info.data_bands))
        return values[self.groups[group]]

    def _correlation(self, measures: Measures) -> Correlation:
        found = measures.correlated
        if self.method.noise == "speckle":  # known to dominate, so it needs no further proof
            found = found or measures.strong_correlation
        if found:
            self._estimate(correlation=(found.correlation.down, found.correlation.across))
        down, across = for_each_band("correlation", self.method.correlation or 0.0, 2)
        return Correlation(down, across, _SHAPE)

    def _settle_labels(self) -> None:
        starts = [
            [ClassModel.start(*band, self._random(group, 0)) for band in sample]
            for group, sample in enumerate(self.evidence.samples)
        ]
        highest = max(model.rate for group in starts for model, _ in group)
        self._estimate(rate=rounded(highest))

        def fit(model: ClassModel, examples: Examples) -> ClassModel:
            share = model.rate / highest if highest > 1e-4 else 1
            return model.at_rate(share * (self.method.rate or 0)).fitted(examples)

        if self.method.rate:
            self._learners.append(lambda group: Relabel([fit(*start) for start in starts[group]]))

    def _settle_outliers(self) -> None:
        """The sample is repaired now, as only then does the noise underneath show."""
        evidence = self.evidence
        found = evidence.bit_errors if self.method.noise == "bitflip" else evidence.impulses
        self._estimate(rate=rounded(found.rate))
        repairs, samples = {}, list(evidence.samples)
        for group, sample in enumerate(evidence.samples):
            if self.method.rate and _has_enough(sample):
                channels = [self._channel(band[valid], found) for band, valid in sample]
                random = self._random(group, 1)
                repairs[group], samples[group] = Repair.learn(
                    sample, channels, found.together, random
                )
        self._learners.append(repairs.get)
        self.evidence = replace(evidence, samples=samples)
        if self.method.gain:
            self._settle("poisson")
        elif self.method.sigma is not None or self.method.psf:
            self._settle("gaussian")
        else:
            self._settle(self.evidence.grain(after_repair=True))

    def _channel(self, values: np.ndarray, found: outliers.Outliers) -> Channel:
        (units, span), rate = outliers.band_units(values, self.info), self.method.rate or 0.0
        if self.method.noise == "bitflip":
            return outliers.bit_errors(units, span, rate, self.info)
        return Impulses(units, found.split(rate), span)

    def _settle_gaussian(self) -> None:
        measures = self.evidence.measures
        correlation = self._correlation(measures)
        self._estimate(sigma=_per_band(band.sigma for band in measures.under(correlation).bands))
        self._learners.append(partial(self._denoise, correlation))

    def _settle_poisson(self) -> None:
        method, measures = self.method, self.evidence.measures
        correlation = self._correlation(measures)
        if method.gain is None:
            is_free = method.sigma is None and method.offset is None
            bands = measures.under(correlation).bands
            gains, zeros = zip(
                *(band.line()[:2] if is_free else (0, 0) for band in bands), strict=True
            )
            # Without a trend to fit, the gain follows from the noise at the typical brightness.
            typical = (band.sigma * (band.sigma / (abs(band.origin) or 1.0)) for band in bands)
            self._estimate(gain=_per_band(a or b for a, b in zip(gains, typical, strict=True)))
            if any(zeros):
                self._estimate(offset=_per_band(zeros))
        self._learners.append(partial(self._denoise, correlation))

    def _denoise(self, correlation: Correlation, group: int) -> Step | None:
        sample = self.evidence.samples[group]
        sigmas, gains, offsets = (self._option(name, group) for name in ("sigma", "gain", "offset"))
        if not (any(sigmas + gains) and _has_enough(self.evidence.noisy[group])):
            return None
        stabilisers = [
            stabiliser_for(band[valid], self.info.limits, *noise)
            for (band, valid), *noise in zip(sample, sigmas, gains, offsets, strict=True)
        ]
        return Denoise.learn(sample, stabilisers, correlation, self._random(group, 2))

    def _settle_speckle(self) -> None:
        evidence = self.evidence
        scale = self.method.sar_scale or evidence.speckle_scale()
        self._estimate(sar_scale=scale)
        scales = [Scale.learn(scale, sheet.cells(evidence.cells)) for sheet in evidence.noisy]
        logs = list(map(Scale.to_logs, scales, evidence.samples))
        measures = evidence.measure(logs)
        correlation = self._correlation(measures)
        variances = (band.variance_everywhere for band in measures.under(correlation).bands)
        by_skew = [stretch.looks for group in scales for stretch in group.stretches]
        self._estimate(looks=_per_band(by_skew or map(speckle.looks_of, variances)))

        def despeckle(group: int) -> Step | None:
            if not _has_enough(logs[group]):
                return None
            looks, random = self._option("looks", group), self._random(group, 2)
            return Despeckle.learn(
                evidence.samples[group], scales[group], looks, correlation, random
            )

        self._learners.append(despeckle)

    def _settle_blur(self, kernel: np.ndarray) -> None:
        evidence = self.evidence
        groups = (sheet.cells(evidence.cells) for sheet in evidence.noisy)
        found = (noise_under_blur(cells, kernel, self.info.is_integer) for cells in groups)
        self._estimate(sigma=_per_band(sigma for group in found for sigma in group))

        def deconvolve(group: int) -> OnBlocks:
            sample, random = evidence.samples[group], self._random(group, 2)
            least = 1e-4 * np.array(sample.spreads())
            sigmas = np.maximum(self._option("sigma", group), least).tolist()
            return OnBlocks(Deconvolve.learn(sample, evidence.cells, kernel, sigmas, random))

        self._learners.append(deconvolve)

    def _fill(self, group: int) -> OnBlocks:
        widest = self.method.max_gap
        if self.method.noise == "labels" or self.info.has_palette:
            return OnBlocks(FillLabels(widest))
        return OnBlocks(Fill.learn(self.evidence.samples[group], widest, self._random(group, 3)))

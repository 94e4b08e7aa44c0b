"""From the sample to a treatment: what is wrong, how badly, and the steps that undo it.

Every estimate is rounded and written into the method's options before it is used, so the printed
options repeat the run exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...engine.survey import Cells
from ...errors import UsageError
from ...models import speckle
from ...models.correlation import Correlation
from ...models.stabilisers import Additive, Anscombe, Stabiliser
from ...options import for_each_band, rounded
from ...raster.info import RasterInfo
from . import Clean, outliers
from .channels import Channel, Impulses
from .deblurring import Deconvolve, noise_under_blur
from .denoising import Denoise
from .despeckling import Despeckle, log_intensity
from .filling import Fill, FillLabels, FindGaps
from .measuring import GAUSSIAN_SHAPE, SPECKLE_SHAPE, Measures
from .plans import OnBlocks, Plan
from .relabelling import ClassModel, Relabel, looks_like_classes
from .repairing import Repair
from .sheets import Sheet, Step, band_groups

_LEAST_SAMPLES = 12
_SLIGHT = 0.005  # of a band's spread: noise that is not worth removing
_SLIGHT_IF_CORRELATED = 0.08  # every resampled product has a little, and it is hard to measure
_PROMINENT = (
    0.17  # of the fine detail; removing less gains under 0.3 dB, and may be removing texture
)
_PROMINENT_BESIDE_OUTLIERS = 0.4  # what a repair leaves behind also looks like noise


def _per_band(values: Iterable[float]) -> Any:
    return tuple(map(rounded, values))


class Treatment:
    """`method` fills with estimates as they are made; `steps` holds each group's steps."""

    def __init__(
        self,
        method: Clean,
        info: RasterInfo,
        cells: Cells,
        seed: int,
        kernel: np.ndarray | None = None,
    ) -> None:
        self.kernel = kernel
        self.method, self.info, self.cells, self.seed = method, info, cells, seed
        self.count = len(info.data_bands)
        self.groups = band_groups(self.count)
        self.samples = [Sheet.mosaic(cells, group) for group in self.groups]
        self.steps: list[list[Step]] = [[] for _ in self.groups]
        # Learning that no estimate depends on waits here, so that `estimate` can skip it.
        self.pending: list[Callable[[int], Step | OnBlocks | None]] = []

    def recognise(self) -> Treatment:
        kind = self.method.noise if self.method.noise != "auto" else self._kind()
        self._set(noise=kind)
        settle = {
            "labels": self._settle_labels,
            "bitflip": self._settle_outliers,
            "impulse": self._settle_outliers,
            "speckle": self._settle_speckle,
            "poisson": self._settle_poisson,
            "gaussian": self._settle_gaussian,
        }
        if kind in settle:
            settle[kind]()
        if self.method.fill:
            self.pending += [lambda group: FindGaps(self.method.max_gap), self._fill]
        return self

    def learn(self, group: int) -> Plan:
        if self.samples[group].valid.sum() < _LEAST_SAMPLES:
            return Plan(self.groups[group], [])
        later = filter(None, (make(group) for make in self.pending))
        return Plan(self.groups[group], [*self.steps[group], *later])

    def _set(self, **values: Any) -> None:
        """Given options override estimates."""
        given = {
            name for name in values if name != "noise" and getattr(self.method, name) is not None
        }
        self.method = replace(self.method, **{k: v for k, v in values.items() if k not in given})

    def _random(self, group: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng((self.seed, group, purpose))

    def _option(self, name: str, group: int) -> tuple[float, ...]:
        return for_each_band(name, getattr(self.method, name) or 0.0, self.count)[
            self.groups[group]
        ]

    def _measure(self, sheets: Iterable[Sheet], info: RasterInfo | None = None) -> Measures:
        return Measures.of([sheet.cells(self.cells) for sheet in sheets], info)

    @cached_property
    def measures(self) -> Measures:
        return self._measure((sample.without_flat_areas() for sample in self.samples), self.info)

    @cached_property
    def log_measures(self) -> Measures:
        return self._measure(log_intensity(sample, "intensity") for sample in self.samples)

    @cached_property
    def impulses(self) -> outliers.Outliers:
        return outliers.count_impulses(self.witnesses)

    @cached_property
    def bit_errors(self) -> outliers.Outliers:
        if not outliers.has_bits(self.info):
            return outliers.Outliers(0.0, False)
        return outliers.weigh_bit_errors(self.witnesses, self.info, self.impulses)

    @cached_property
    def witnesses(self) -> list[outliers.Witnesses]:
        return outliers.find_witnesses(
            max(self.samples, key=lambda sample: sample.valid.sum()), self.info
        )

    def _kind(self) -> str:
        method = self.method
        if method.looks or method.scale or method.gain or method.offset is not None:
            return "speckle" if method.looks or method.scale else "poisson"
        classes = self.info.has_palette or all(
            looks_like_classes(*band) for sample in self.samples for band in sample
        )
        if classes and method.sigma is None and not method.psf:
            return "labels"
        if method.rate is None and method.sigma is None and not method.psf and self._is_speckle():
            return "speckle"
        if self.bit_errors.is_convincing:
            return "bitflip"
        if self.impulses.is_convincing or method.rate is not None:
            return "impulse"
        if method.sigma is not None or method.correlation is not None or method.psf:
            return "gaussian"
        return self._kind_of_grain(_PROMINENT)

    def _is_speckle(self) -> bool:
        logs = self.measures
        if self.share_negative < 0.001 and self.measures.is_multiplicative:
            logs = self.log_measures
        elif self.info.is_integer or not logs.under_best_fit.is_speckle_in_decibels:
            return False
        return logs.is_log_speckle and (logs.shows_noise or bool(logs.correlated))

    @property
    def share_negative(self) -> float:
        return float(np.mean([(sample.values < 0).mean() for sample in self.samples]))

    def _kind_of_grain(self, prominence: float) -> str:
        found = self.measures.correlated
        measures = self.measures.under(found.correlation) if found else self.measures
        least = 0.45 if self.info.is_integer else 0.0  # less would mostly be rounded away
        slight = _SLIGHT_IF_CORRELATED if found else _SLIGHT
        audible = any(band.sigma > max(slight * band.unit, least) for band in measures.bands)
        evident = found or (measures.shows_noise and measures.is_prominent(prominence))
        if not (
            audible
            and (evident or (self.method.noise == "auto" and measures.shows_noise_between_bands))
        ):
            return "none"
        if (
            self.method.noise == "auto"
            and self.info.dtype == "uint8"
            and measures.is_speckle_for_display
        ):
            self._set(scale="display", noise="speckle")
            return "speckle"
        noise_dominates = not found or found.share > 0.85
        return "poisson" if noise_dominates and measures.grows_with_signal else "gaussian"

    def _correlation(self, measures: Measures, shape: float) -> Correlation:
        # Speckle is known to dominate, so a strong correlation needs no further proof.
        if self.method.correlation is None and (
            found := measures.correlated
            or (measures.strong_correlation if self.method.noise == "speckle" else None)
        ):
            self._set(correlation=(found.correlation.down, found.correlation.across))
        down, across = for_each_band("correlation", self.method.correlation or 0.0, 2)
        return Correlation(down, across, shape)

    def _settle_labels(self) -> None:
        starts = [
            [ClassModel.start(*band, self._random(group, 0)) for band in sample]
            for group, sample in enumerate(self.samples)
        ]
        highest = max(model.rate for group in starts for model, _ in group)
        self._set(rate=rounded(highest))

        def relabel(group: int) -> Step | None:
            if not (rate := self.method.rate):
                return None
            return Relabel(
                [
                    model.at_rate(rate * (model.rate / highest if highest > 1e-4 else 1)).fitted(
                        examples
                    )
                    for model, examples in starts[group]
                ]
            )

        self.pending.append(relabel)

    def _settle_outliers(self) -> None:
        found = self.bit_errors if self.method.noise == "bitflip" else self.impulses
        self._set(rate=rounded(found.rate))
        rate = self.method.rate or 0.0
        for group, sample in enumerate(self.samples):
            if rate and sample.valid.sum() >= _LEAST_SAMPLES:
                channels = [self._channel(band[valid], rate, found) for band, valid in sample]
                step, self.samples[group] = Repair.learn(
                    sample, channels, found.together, self._random(group, 1)
                )
                self.steps[group].append(step)
        self.__dict__.pop("measures", None)  # they were of the damaged sample
        wanted = self.method.sigma is not None or self.method.gain is not None or self.method.psf
        grain = "none" if wanted else self._kind_of_grain(_PROMINENT_BESIDE_OUTLIERS)
        if grain == "poisson" or self.method.gain:
            self._settle_poisson()
        elif grain == "gaussian" or wanted:
            self._settle_gaussian()

    def _channel(self, values: np.ndarray, rate: float, found: outliers.Outliers) -> Channel:
        units, span = outliers.band_units(values, self.info)
        if self.method.noise == "bitflip":
            return outliers.bit_errors(units, span, rate, self.info)
        return Impulses(units, found.split(rate), span)

    def _fill(self, group: int) -> OnBlocks:
        if self.method.noise == "labels":
            return OnBlocks(FillLabels(self.method.max_gap))
        return OnBlocks(
            Fill.learn(self.samples[group], self.method.max_gap, self._random(group, 3))
        )

    def _settle_blur(self, kernel: np.ndarray) -> None:
        groups = (sample.without_flat_areas().cells(self.cells) for sample in self.samples)
        self._set(
            sigma=_per_band(
                x for cells in groups for x in noise_under_blur(cells, kernel, self.info.is_integer)
            )
        )

        def deconvolve(group: int) -> OnBlocks:
            sample = self.samples[group]
            sigmas = np.maximum(
                self._option("sigma", group), 1e-4 * np.array(sample.spreads())
            ).tolist()
            return OnBlocks(
                Deconvolve.learn(sample, self.cells, kernel, sigmas, self._random(group, 2))
            )

        self.pending.append(deconvolve)

    def _settle_gaussian(self) -> None:
        if self.kernel is not None:
            self._settle_blur(self.kernel)
            return
        correlation = self._correlation(self.measures, GAUSSIAN_SHAPE)
        self._set(sigma=_per_band(band.sigma for band in self.measures.under(correlation).bands))
        self.pending.append(partial(self._denoise, correlation))

    def _settle_poisson(self) -> None:
        measures, shape = self.measures, GAUSSIAN_SHAPE
        if self.method.scale == "display":  # the stretch clips on purpose, and is kept
            measures, shape = (
                self._measure(x.without_flat_areas() for x in self.samples),
                SPECKLE_SHAPE,
            )
        correlation = self._correlation(measures, shape)
        if self.method.gain is None:
            bands = measures.under(correlation).bands
            lines = [band.line()[:2] for band in bands]
            if self.method.sigma is not None or self.method.offset is not None:
                lines = [(0.0, 0.0)] * len(bands)
            # Without a trend to fit, the gain follows from the noise at the typical brightness.
            gains = [
                gain or band.sigma**2 / (abs(band.origin) or 1.0)
                for (gain, _), band in zip(lines, bands, strict=True)
            ]
            self._set(gain=_per_band(gains))
            if any(zero for _, zero in lines):
                self._set(offset=_per_band(zero for _, zero in lines))
        self.pending.append(partial(self._denoise, correlation))

    def _denoise(self, correlation: Correlation, group: int) -> Step | None:
        sample = self.samples[group]
        options = (self._option(name, group) for name in ("sigma", "gain", "offset"))
        bands = list(
            zip(
                sample.values,
                sample.valid,
                sample.centres(),
                sample.spreads(),
                *options,
                strict=True,
            )
        )
        if sample.without_flat_areas().valid.sum() < _LEAST_SAMPLES or not any(
            sigma or gain for *_, sigma, gain, _ in bands
        ):
            return None
        stabilisers: list[Stabiliser] = []
        for values, valid, centre, spread, sigma, gain, offset in bands:
            if gain:
                stabilisers.append(Anscombe(centre, gain, offset - sigma * (sigma / gain)))
            else:
                floor, ceiling = (
                    (
                        limit if (values[valid] == limit).mean() > 1e-3 else None
                        for limit in self.info.limits
                    )
                    if valid.any()
                    else (None, None)
                )
                stabilisers.append(
                    Additive(
                        centre,
                        max(sigma, 1e-4 * spread if not sigma else 1e-6 * spread),
                        floor,
                        ceiling,
                    )
                )
        return Denoise.learn(sample, stabilisers, correlation, self._random(group, 2))

    def _settle_speckle(self) -> None:
        if self.method.scale is None:
            in_decibels = self.share_negative > 0.05 or (
                not self.measures.is_multiplicative
                and self.measures.under_best_fit.is_speckle_in_decibels
            )
            self._set(
                scale="db"
                if in_decibels
                else self.log_measures.under_best_fit.speckle_scale(self.info.is_integer)
            )
        scale = self.method.scale or "intensity"
        if scale == "display":
            if self.method.looks is not None:
                raise UsageError(
                    "--looks means nothing on a display scale; drop it, or give --gain"
                )
            self._settle_poisson()
            return
        logs = [log_intensity(sample, scale) for sample in self.samples]
        measures = self._measure(logs)
        correlation = self._correlation(measures, SPECKLE_SHAPE)
        self._set(
            looks=_per_band(
                speckle.looks_of(band.variance_everywhere)
                for band in measures.under(correlation).bands
            )
        )

        def despeckle(group: int) -> Step | None:
            if logs[group].valid.sum() < _LEAST_SAMPLES:
                return None
            return Despeckle.learn(
                self.samples[group],
                scale,
                self._option("looks", group),
                correlation,
                self._random(group, 2),
            )

        self.pending.append(despeckle)

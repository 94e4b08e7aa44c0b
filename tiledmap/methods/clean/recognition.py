"""Which kind of damage the sample shows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engine.survey import Cells
from ...raster.info import RasterInfo
from ..shared.measuring import Measures
from ..shared.sheets import Sheet
from . import Clean, outliers
from .despeckling import Scale
from .relabelling import looks_like_classes

_SLIGHT = 0.005  # of a band's spread: noise that is not worth removing
_SLIGHT_IF_CORRELATED = 0.08  # every resampled product has a little, and it is hard to measure
# Of the fine detail on ordinary ground. Removing less gains under 0.3 dB, and may remove texture.
_PROMINENT = 0.17
_PROMINENT_AFTER_REPAIR = 0.4  # what a repair leaves behind also looks like noise


@dataclass(frozen=True)
class Evidence:
    """Measurements of the sample, each made when it is first asked for."""

    info: RasterInfo
    cells: Cells
    samples: list[Sheet]  # one for each group of bands

    def measure(self, sheets: Iterable[Sheet], *, clipped: bool = False) -> Measures:
        groups = [sheet.cells(self.cells) for sheet in sheets]
        return Measures.of(groups, self.info if clipped else None)

    @cached_property
    def noisy(self) -> list[Sheet]:
        return [sample.without_flat_areas() for sample in self.samples]

    @cached_property
    def measures(self) -> Measures:
        return self.measure(self.noisy, clipped=True)

    @cached_property
    def log_measures(self) -> Measures:
        return self.measure(map(Scale("intensity").to_logs, self.samples))

    @cached_property
    def witnesses(self) -> list[outliers.Witnesses]:
        fullest = max(self.samples, key=lambda sample: sample.valid.sum())
        return outliers.find_witnesses(fullest, self.info)

    @cached_property
    def impulses(self) -> outliers.Outliers:
        return outliers.count_impulses(self.witnesses)

    @cached_property
    def bit_errors(self) -> outliers.Outliers:
        if not outliers.has_bits(self.info):
            return outliers.Outliers(0.0, False)
        return outliers.weigh_bit_errors(self.witnesses, self.info, self.impulses)

    @property
    def share_negative(self) -> float:
        return float(np.mean([(sample.values < 0).mean() for sample in self.samples]))

    def kind(self, given: Clean) -> str:
        """Given options narrow the choice."""
        if given.looks or given.sar_scale:
            return "speckle"
        if given.gain or given.offset is not None:
            return "poisson"
        is_additive = given.sigma is not None or given.psf is not None
        if not is_additive and given.correlation is None and self._is_class_map():
            return "labels"
        if not is_additive and given.rate is None and self._is_speckle():
            return "speckle"
        if self.bit_errors.is_convincing:
            return "bitflip"
        if self.impulses.is_convincing or given.rate is not None:
            return "impulse"
        if is_additive:
            return "gaussian"
        if self._is_display_speckle():
            return "speckle"
        grain = self.grain()
        return "gaussian" if grain == "none" and given.correlation is not None else grain

    def _is_display_speckle(self) -> bool:
        is_grainy = self.info.dtype == "uint8" and self.grain() != "none"
        return is_grainy and self._grain.is_speckle_for_display

    def _is_class_map(self) -> bool:
        bands = [
            (values, valid) for sample in self.samples for values, valid in sample if valid.any()
        ]
        return self.info.has_palette or (bool(bands) and all(looks_like_classes(*x) for x in bands))

    def _is_speckle(self) -> bool:
        logs = self.measures
        if self.share_negative < 0.001 and self.measures.is_multiplicative:
            logs = self.log_measures
        elif self.info.is_integer or not logs.under_best_fit.is_speckle_in_decibels:
            return False
        return logs.is_log_speckle and (logs.shows_noise or bool(logs.correlated))

    def speckle_scale(self) -> str:
        measures = self.measures
        if self._is_display_speckle() and not self._is_speckle():
            return "display"
        in_decibels = (
            not measures.is_multiplicative and measures.under_best_fit.is_speckle_in_decibels
        )
        if in_decibels or self.share_negative > 0.05:
            return "db"
        return self.log_measures.under_best_fit.speckle_scale(self.info.is_integer)

    @cached_property
    def _grain(self) -> Measures:
        found = self.measures.correlated
        return self.measures.under(found.correlation) if found else self.measures

    def grain(self, *, after_repair: bool = False) -> str:
        """The noise that touches every sample: gaussian, poisson or none."""
        found, measures = self.measures.correlated, self._grain
        least = 0.45 if self.info.is_integer else 0.0  # less would mostly be rounded away
        slight = _SLIGHT_IF_CORRELATED if found else _SLIGHT
        if not any(band.sigma > max(slight * band.unit, least) for band in measures.bands):
            return "none"
        prominence = _PROMINENT_AFTER_REPAIR if after_repair else _PROMINENT
        is_plain = found or (measures.shows_noise and measures.is_prominent(prominence))
        if not is_plain and (after_repair or not measures.shows_noise_between_bands):
            return "none"
        dominates = not found or found.share > 0.85
        return "poisson" if dominates and measures.grows_with_signal else "gaussian"

"""Finding the bands that sum to a constant, and going between their values and shares of 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...priors.images import Bands
from ...priors.labels import MOST_CLASSES
from ...priors.patches import normalised
from ..recognition.names import Role
from ..sample import SceneSample

_MOST_OTHERS = 3  # bands beside the classes that their names do not give away
_MOST_VARIANCE = 0.02  # of the sum, as a share of what independent bands would give it
_LOOSE_VARIANCE, _LEADING = 0.25, 0.6
_CUSTOMARY = (1, 100, 250, 255, 1000, 10_000, 32_767, 65_535)
_LOOKED_AT, _LEAST_PIXELS = 20_000, 12


def class_bands(sample: SceneSample) -> list[int]:
    """Those that hold the probabilities of classes; none if no bands sum to a constant."""
    said, present = sample.encoding.bands, sample.cells.valid.any(axis=0)
    if not 2 <= len(sample.cells.pixels) <= MOST_CLASSES + _MOST_OTHERS or not present.any():
        return []
    places = np.flatnonzero(present)[:: present.sum() // _LOOKED_AT + 1]
    values = sample.cells.pixels.reshape(len(sample.cells.pixels), -1)[:, places].astype(float)
    values /= (unit := np.abs(values).max() or 1)
    # A band of one value adds a constant to any sum. It is a class only if that value is 0.
    bands = [at for at, band in enumerate(values) if np.ptp(band) or not band[0]]
    unnamed = [at for at in bands if not said or said[at].role == Role.IMAGE]
    rounding = sample.encoding.is_integer / (np.abs(sample.cells.pixels).max() or 1)
    for chosen in (unnamed, bands):
        chosen = _without_strangers(values, chosen)
        if len(chosen) > 1 and _sum_to_constant(values[chosen], rounding, unit):
            return chosen
    return []


def are_loose_scores(sample: SceneSample) -> bool:
    """Whether three or more bands take turns at holding most of a roughly steady sum."""
    cells = sample.cells
    values = cells.pixels[:, cells.valid.all(axis=0)]
    values = values[:, :: values.shape[1] // _LOOKED_AT + 1].astype(float)
    if not 3 <= len(values) <= MOST_CLASSES or values.size < 100 or values.min() < 0:
        return False
    values /= values.max() or 1
    sums = values.sum(axis=0)
    leaders = ((values > _LEADING * sums).mean(axis=1) > 0.005).sum()
    return bool(leaders >= 3 and sums.var() < _LOOSE_VARIANCE * values.var(axis=1).sum())


def _without_strangers(values: np.ndarray, bands: list[int]) -> list[int]:
    """Leaving out a class makes the sum vary more. Leaving out any other band steadies it."""
    for _ in range(_MOST_OTHERS):
        own = values[bands]
        own = own[:, np.count_nonzero(own, axis=0) > 0]
        if len(bands) < 3 or not own.size:
            break
        left = (own.sum(axis=0) - own).var(axis=1)
        if left.min() >= 0.8 * own.sum(axis=0).var():
            break
        bands = [band for at, band in enumerate(bands) if at != left.argmin()]
    return bands


def _sum_to_constant(values: np.ndarray, rounding: float, unit: float) -> bool:
    values = values[:, values.any(axis=0)]  # zeros in all bands are a background
    if values.shape[1] < _LEAST_PIXELS:
        return False
    sums = values.sum(axis=0)
    total = float(np.median(sums))
    fit = (abs(sums - total) <= _slack(total, len(values), rounding)) & (values >= 0).all(axis=0)
    if fit.mean() <= 0.9 or sums[fit].var() >= _MOST_VARIANCE * values[:, fit].var(axis=1).sum():
        return False
    # Two images that mirror each other have a nearly steady sum too, but of no customary size.
    is_exact = np.quantile(abs(sums - total), 0.9) <= 2 * rounding + 1e-3 * total
    if len(values) == 2 and not (is_exact or np.isclose(total * unit, _CUSTOMARY, 0.02).any()):
        return False
    return bool(np.quantile(values[:, fit].min(axis=0), 0.1) < 0.5 * total / len(values))


def _slack(total: float, count: int, rounding: float) -> float:
    """Each class may have been rounded down by a whole step."""
    return max(0.04 * total, min(count * rounding, total / 4))


@dataclass(frozen=True)
class Scale:
    """How probabilities are stored."""

    total: float
    is_integer: bool
    # Nodata is often 0 or the type's maximum, and a result that fell on it would spoil the sum.
    # So those values are written only if the sample has them as data.
    least: float
    most: float

    @classmethod
    def of(cls, sample: SceneSample) -> Scale:
        cells, encoding = sample.cells, sample.encoding
        sums, values = cells.pixels.sum(axis=0, dtype=float), cells.pixels[cells.valid]
        total = float(np.median(sums[sums > 0])) if (sums > 0).any() else 1.0
        if not encoding.is_integer:
            return cls(total, False, 0, np.inf)
        top = encoding.limits[1]
        return cls(total, True, float(0 not in values), top - (top not in values))

    def shares(self, data: Bands) -> np.ndarray:
        """Zero at pixels that do not sum as the rest do, such as a background."""
        slack = _slack(self.total, len(data.values), self.is_integer)
        fit = (abs(data.values.sum(axis=0) - self.total) <= slack) & (data.values >= 0).all(axis=0)
        return normalised(data.values * fit).astype(np.float32)

    def divide(self, sums: np.ndarray, weights: np.ndarray, reserved: np.ndarray) -> np.ndarray:
        """Part each sum in proportion to the weights, giving at least what is `reserved`."""
        spare = sums - reserved.sum(axis=0)
        exact = normalised(weights.astype(float)) * spare
        if not self.is_integer:
            return np.asarray(exact + reserved)
        # The units that rounding down leaves over go to the largest remainders.
        whole = np.floor(exact)
        ranks = np.argsort(whole - exact, axis=0, kind="stable").argsort(axis=0)
        parts = whole + (ranks < spare - whole.sum(axis=0)) + reserved
        if (over := (parts - self.most).clip(0)).any():
            second = np.where(over > 0, -1, weights + reserved).argmax(axis=0)
            parts += (np.indices(parts.shape)[0] == second) * over.sum(axis=0) - over
        return np.asarray(parts)

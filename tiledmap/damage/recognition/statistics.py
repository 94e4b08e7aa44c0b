"""The statistics of a band from which the odds of each kind of damage are worked out.

None depends on the band's units, except two that say whether the values could be decibels.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.medians import median
from ...priors.neighbourhoods import all_around
from .texture import LEAST_BLOCKS, BlockSpectra

_NEIGHBOURS = 3  # the bands that may predict a band's texture
_WILD = 6  # local scales from the median of the neighbours


@dataclass(frozen=True)
class BandSample:
    """One band of the sample, as (cell, y, x)."""

    stored: np.ndarray
    valid: np.ndarray
    unit: float = 1.0  # the physical value of one stored step, if the file states it
    offset: float = 0.0

    @cached_property
    def ordered(self) -> np.ndarray:
        values = self.stored[self.valid]
        return np.sort(values[:: len(values) // 20_000 + 1].astype(float))

    def quantile(self, share: float) -> float:
        return float(self.ordered[int(share * (len(self.ordered) - 1))])

    @cached_property
    def distinct(self) -> np.ndarray:
        return np.unique(self.ordered)

    @cached_property
    def spread(self) -> float:
        """Of the middle of the values, which wild ones do not move."""
        ranges = (self.quantile(1 - x) / 2 - self.quantile(x) / 2 for x in (0.25, 0.05, 0.0))
        return next(filter(None, ranges), 1.0)

    @cached_property
    def step(self) -> float:
        """Between neighbouring values, in spreads. It is tiny unless the values are quantised."""
        gaps = np.diff(self.distinct)
        is_quantised = 0 < 2 * len(gaps) < len(self.ordered)
        return max(float(np.median(gaps)) / self.spread if is_quantised else 0.0, 1e-4)

    @cached_property
    def values(self) -> np.ndarray:
        """In spreads about the median."""
        with np.errstate(over="ignore"):
            scaled = (self.stored.astype(float) - self.quantile(0.5)) / self.spread
        return np.where(self.valid, np.clip(scaled, -1e5, 1e5), 0).astype(np.float32)

    @cached_property
    def logs(self) -> np.ndarray:
        """Of the values, lifted above zero if a noise floor was taken off them."""
        lift = 1.3 * max(-self.quantile(0.002), 0)
        level = (self.quantile(0.5) + lift) / self.spread or 1.0
        return np.log(np.maximum(self.values / np.float32(level) + 1, np.float32(2e-3)))

    @cached_property
    def surprise(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample less the median of its 24 neighbours, and the usual size of that nearby."""
        residual = self.values - median(self.values, 5, centre=False)
        return residual, 1.5 * median(np.abs(residual), 5, centre=False) + self.step / 2


def statistics_of(bands: list[BandSample]) -> list[np.ndarray | None]:
    """One vector for each band; None for a band that is too small or too flat to judge."""
    varied = [band for band in bands if len(band.distinct) > 1]
    found = {}
    for at, band in enumerate(varied):
        nearest = sorted(range(max(at - 6, 0), min(at + 7, len(varied))), key=lambda i: abs(i - at))
        others = [varied[i] for i in nearest if not np.array_equal(varied[i].stored, band.stored)]
        found[id(band)] = _statistics(band, others[:_NEIGHBOURS])
    return [found.get(id(band)) for band in bands]


def floors(statistics: np.ndarray) -> dict[str, float]:
    """From a band's statistics, the log of the variance on flat ground: in spreads, and in logs."""
    return {"values": float(np.sinh(statistics[0])), "logs": float(np.sinh(statistics[1])) - 3}


def _statistics(band: BandSample, others: list[BandSample]) -> np.ndarray | None:
    linear, logs = (BlockSpectra.of(x, band.valid) for x in (band.values, band.logs))
    if len(linear) < LEAST_BLOCKS:
        return None
    logs = logs if len(logs) >= LEAST_BLOCKS else linear
    found = [*_levels(band, linear, logs), *_patches(band), *_outliers(band, others)]
    for spectra, name in ((linear, "values"), (logs, "logs")):
        found += spectra.stationarity() + spectra.growth() + spectra.tails()
        own = spectra.unshared([getattr(other, name) for other in others])
        found += [*(own.rings - spectra.rings).mean(axis=1), own.floor - spectra.floor]
        found += np.subtract(own.stationarity(), spectra.stationarity()).tolist()
        # Noise that neighbours share looks whiter among every second pixel.
        sparse = BlockSpectra.of(getattr(band, name)[:, ::2, ::2], band.valid[:, ::2, ::2])
        found += (sparse if len(sparse) >= LEAST_BLOCKS else spectra).stationarity()
    return np.arcsinh(np.nan_to_num([*found, len(others), np.log(len(linear) / 300)]))


def _levels(band: BandSample, linear: BlockSpectra, logs: BlockSpectra) -> list[float]:
    """The size of the noise against the things that each kind ties it to."""
    middle, ordered = band.quantile(0.5), band.ordered
    brightness = np.log(np.clip(abs(middle) / band.spread, 1e-2, 1e3))
    dark, bright = np.quantile(linear.means, [0.1, 0.9])
    zero = -middle / band.spread
    return [
        linear.floor,
        logs.floor + 3,
        min(linear.floor - 2 * np.log(band.step), 10),
        min(linear.floor - np.log(band.step) - brightness, 6),  # 0 for counts of photons
        np.clip(
            linear.floor + 2 * np.log(band.spread * (abs(band.unit) or 1)) - 1.5, -6, 6
        ),  # in decibels
        np.clip((middle * band.unit + band.offset) / 10, -5, 10),
        brightness,
        np.log((bright - dark) + 1e-3),
        np.log((bright - zero) / (dark - zero)) if dark > zero else -1.0,
        np.log(linear.means.var() + 1e-6) - linear.floor,
        np.log(logs.means.var() + 1e-8) - logs.floor,
        np.clip((band.quantile(0.95) - middle) / (middle - band.quantile(0.05) + 1e-30), 0, 20),
        *(3 * np.sqrt(x.mean()) for x in (ordered < 0, ordered == ordered[0])),
        3 * np.sqrt(np.mean(ordered == ordered[-1])),
        float(band.stored.dtype.kind == "f"),
        float(band.stored.itemsize == 1),
    ]


def _patches(band: BandSample) -> list[float]:
    """A class map has few values, in patches, and near values do not mean near things."""
    classes = band.distinct
    if len(classes) > 256:
        return [2.5, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    ranks = np.searchsorted(classes, band.stored)
    shares = np.bincount(ranks[band.valid]) / band.valid.sum()
    steps = np.abs(np.diff(ranks))[band.valid[..., 1:] & band.valid[..., :-1]]
    chance, gaps = shares @ shares, np.diff(classes)
    changes = int(np.count_nonzero(steps)) or 1
    return [
        np.log(len(classes) / 20),
        3 * (np.mean(steps == 0) - chance) / (1 - chance + 1e-9),
        3 * np.mean(steps == 0),
        3 * np.count_nonzero(steps == 1) / changes,
        3 * np.count_nonzero(steps > 3) / changes,
        2 * np.mean(gaps < 1.01 * gaps.min()),
        np.abs(np.diff(np.log(shares + 1e-4), 2)).mean() if len(shares) > 2 else 0.0,
    ]


def _outliers(band: BandSample, others: list[BandSample]) -> list[float]:
    """Real things that stand out are mostly bright, crowd together, show in every band, and light
    up the pixels beside them. Wild samples do none of that.
    """
    residual, scale = band.surprise
    usable = all_around(band.valid, 2)
    if not usable.any():
        return [0.0] * 39
    sizes = (residual / scale)[usable]
    calm = scale[usable] <= np.median(scale[usable][::7])

    def rate(hits: np.ndarray) -> float:
        return float(np.log((np.count_nonzero(hits) + 0.3) / (len(hits) + 1) * 300))

    found = [rate(sign * sizes > least) for least in (3, _WILD, 15, 50) for sign in (1, -1)]
    found += [rate(sign * sizes[calm] > _WILD) for sign in (1, -1)]
    found += [np.log(len(sizes) / 20_000)]
    places, wild = np.flatnonzero(usable), np.abs(sizes) > _WILD
    for chosen in (sizes > _WILD, sizes < -_WILD, wild & calm):
        found += _loneliness(band, others, places[chosen])
    # The likeliest damage stands far out, in this band alone, and its neighbours do not follow.
    suspects = places[np.abs(sizes) > 2 * _WILD]
    following, company = _following(band, suspects), _company(others, suspects)
    suspects = suspects[(following < 0.1) & (company < 0.5)]
    signs = np.sign(residual.ravel()[suspects])
    found += [np.log((np.sum(signs == sign) + 0.3) / len(sizes) * 1000) for sign in (1, -1)]
    found += _loneliness(band, others, suspects)
    for chosen in (places[sizes > _WILD], suspects):
        found += _crowding(chosen, usable, scale)
    return found + _bit_signature(band, places[wild]) + _bit_signature(band, suspects)


def _crowding(places: np.ndarray, usable: np.ndarray, scale: np.ndarray) -> list[float]:
    """How unevenly these samples are spread over squares of 16, and how rough their ground is."""
    if len(places) < 2:
        return [0.0, 0.0]
    row, column = np.divmod(places, usable.shape[-1])
    counts = np.unique(row // 16 * usable.shape[-1] + column // 16, return_counts=True)[1]
    by_chance = len(places) ** 2 * 230 / np.count_nonzero(usable)
    roughness = np.log(scale.ravel()[places]).mean() - np.log(scale[usable][::7]).mean()
    return [2 * np.log((int(counts @ (counts - 1)) + 3) / (by_chance + 3)), 2 * roughness]


def _following(band: BandSample, places: np.ndarray) -> np.ndarray:
    """How far the pixels beside each of these samples stand out with it: from 0 to about 1."""
    values, width = band.values.ravel(), band.values.shape[-1]
    own = band.surprise[0].ravel()[places]
    beside = values[places[:, None] + [-1, 1, -width, width]] - (values[places] - own)[:, None]
    return np.sort(np.clip(beside / own[:, None], -1, 1), axis=1)[:, 1:].mean(axis=1)


def _company(others: list[BandSample], places: np.ndarray) -> np.ndarray:
    """The share of the other bands that stand out at each of these places."""
    sizes = [np.divide(*(x.ravel()[places] for x in other.surprise)) for other in others]
    return np.mean(np.abs(sizes) > 3, axis=0) if others else np.zeros(len(places))


def _loneliness(band: BandSample, others: list[BandSample], places: np.ndarray) -> list[float]:
    """Of these samples: how far their neighbours follow them, how far the other bands do, and how
    many lie on the band's extremes. Each is drawn towards 0 if the samples are few.
    """
    if not len(places):
        return [0.0] * 3
    following = _following(band, places).mean()
    extreme = np.isin(band.stored.ravel()[places], band.ordered[[0, -1]]).mean()
    weight = len(places) / (len(places) + 4)
    together = _company(others, places).mean() - 0.5 if others else 0.0
    return [weight * x for x in (6 * (following - 0.15), 3 * together, 3 * extreme)]


def _bit_signature(band: BandSample, places: np.ndarray) -> list[float]:
    """Whether wild samples come back to their neighbours when one or two bits are flipped."""
    if band.stored.dtype.kind == "f" or band.stored.itemsize > 2 or not len(places):
        return [0.0] * 5
    places = places[:: len(places) // 3000 + 1]
    residual, scale = (band.spread * x.ravel()[places].astype(float) for x in band.surprise)
    words = band.stored.ravel()[places].astype(np.int32) - np.iinfo(band.stored.dtype).min
    expected = np.clip(np.rint(words - residual), 0, None).astype(np.int32)
    bits = 1 << np.arange(8 * band.stored.itemsize)
    flipped = words[:, None] ^ bits
    # The same steps in the direction that no flip can take show what chance alone would give.
    misses = [
        np.abs(x - expected[:, None]).min(axis=1) for x in (flipped, 2 * words[:, None] - flipped)
    ]
    mended, by_chance = (np.mean(miss < 1.5 * scale) for miss in misses)
    low = np.ceil(np.log2(np.maximum(4 * scale, 1))).astype(int)
    differing = np.bitwise_count((words ^ expected) >> low)
    beyond = np.mean(words > 2 * (band.quantile(0.75) - np.iinfo(band.stored.dtype).min))
    weight = len(places) / (len(places) + 4)
    found = 4 * (mended - by_chance), 3 * mended, differing.mean() - 2, 2 * beyond
    return [1.0, *(weight * x for x in found)]

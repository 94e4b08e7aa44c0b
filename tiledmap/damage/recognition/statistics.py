"""The statistics of a band from which the odds of each kind of damage are worked out.

None depends on the band's units, except two that say whether the values could be decibels. One that
does not apply to a band is left out, and counts as 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.medians import median
from ...priors.neighbourhoods import all_around
from .texture import LEAST_BLOCKS, RINGS, BlockSpectra, Named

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


def statistics_of(bands: list[BandSample]) -> list[Named | None]:
    """By name, and squashed by arcsinh; None for a band that is too small or too flat to judge."""
    varied = [band for band in bands if len(band.distinct) > 1]
    found = {}
    for at, band in enumerate(varied):
        nearest = sorted(range(max(at - 6, 0), min(at + 7, len(varied))), key=lambda i: abs(i - at))
        others = [varied[i] for i in nearest if not np.array_equal(varied[i].stored, band.stored)]
        found[id(band)] = _statistics(band, others[:_NEIGHBOURS])
    return [found.get(id(band)) for band in bands]


def floors(statistics: Named) -> dict[str, float]:
    """From a band's statistics, the log of the variance on flat ground: in spreads, and in logs."""
    return {"values": np.sinh(statistics["floor"]), "logs": np.sinh(statistics["log_floor"]) - 3}


def _under(group: str, statistics: Named) -> Named:
    return {f"{group}.{name}": x for name, x in statistics.items()}


def _statistics(band: BandSample, others: list[BandSample]) -> Named | None:
    linear, logs = (BlockSpectra.of(x, band.valid) for x in (band.values, band.logs))
    if len(linear) < LEAST_BLOCKS:
        return None
    logs = logs if len(logs) >= LEAST_BLOCKS else linear
    found = _levels(band, linear, logs) | _under("patches", _patches(band))
    found |= _under("outliers", _outliers(band, others))
    for spectra, name in ((linear, "values"), (logs, "logs")):
        shape = spectra.stationarity()
        found |= _under(name, shape | spectra.growth() | spectra.tails())
        own = spectra.unshared([getattr(other, name) for other in others])
        left = dict(zip(RINGS, (own.rings - spectra.rings).mean(axis=1), strict=True))
        left["floor"] = own.floor - spectra.floor
        left |= {key: x - shape[key] for key, x in own.stationarity().items()}
        found |= _under(f"{name}.unshared", left)
        # Noise that neighbours share looks whiter among every second pixel.
        sparse = BlockSpectra.of(getattr(band, name)[:, ::2, ::2], band.valid[:, ::2, ::2])
        found |= _under(
            f"{name}.sparse", sparse.stationarity() if len(sparse) >= LEAST_BLOCKS else shape
        )
    found |= {"other_bands": len(others), "blocks": np.log(len(linear) / 300)}
    return dict(zip(found, np.arcsinh(np.nan_to_num(list(found.values()))), strict=True))


def _levels(band: BandSample, linear: BlockSpectra, logs: BlockSpectra) -> Named:
    """The size of the noise against the things that each kind ties it to."""
    middle, ordered = band.quantile(0.5), band.ordered
    brightness = np.log(np.clip(abs(middle) / band.spread, 1e-2, 1e3))
    dark, bright = np.quantile(linear.means, [0.1, 0.9])
    zero = -middle / band.spread
    physical = linear.floor + 2 * np.log(band.spread * (abs(band.unit) or 1))
    skew = (band.quantile(0.95) - middle) / (middle - band.quantile(0.05) + 1e-30)
    return {
        "floor": linear.floor,
        "log_floor": logs.floor + 3,
        "floor_in_steps": min(linear.floor - 2 * np.log(band.step), 10),
        "floor_over_photon_noise": min(linear.floor - np.log(band.step) - brightness, 6),
        "floor_as_decibels": np.clip(physical - 1.5, -6, 6),
        "median_as_decibels": np.clip((middle * band.unit + band.offset) / 10, -5, 10),
        "brightness": brightness,
        "contrast": np.log((bright - dark) + 1e-3),
        "bright_over_dark": np.log((bright - zero) / (dark - zero)) if dark > zero else -1.0,
        "scene_over_floor": np.log(linear.means.var() + 1e-6) - linear.floor,
        "log_scene_over_floor": np.log(logs.means.var() + 1e-8) - logs.floor,
        "skew": np.clip(skew, 0, 20),
        "negative": 3 * np.sqrt(np.mean(ordered < 0)),
        "on_least": 3 * np.sqrt(np.mean(ordered == ordered[0])),
        "on_most": 3 * np.sqrt(np.mean(ordered == ordered[-1])),
        "is_float": float(band.stored.dtype.kind == "f"),
        "is_byte": float(band.stored.itemsize == 1),
    }


def _patches(band: BandSample) -> Named:
    """A class map has few values, in patches, and near values do not mean near things."""
    classes = band.distinct
    if len(classes) > 256:
        return {"classes": 2.5}
    ranks = np.searchsorted(classes, band.stored)
    shares = np.bincount(ranks[band.valid]) / band.valid.sum()
    steps = np.abs(np.diff(ranks))[band.valid[..., 1:] & band.valid[..., :-1]]
    chance, gaps = shares @ shares, np.diff(classes)
    changes = int(np.count_nonzero(steps)) or 1
    return {
        "classes": np.log(len(classes) / 20),
        "same_beyond_chance": 3 * (np.mean(steps == 0) - chance) / (1 - chance + 1e-9),
        "same": 3 * np.mean(steps == 0),
        "next_value": 3 * np.count_nonzero(steps == 1) / changes,
        "far_value": 3 * np.count_nonzero(steps > 3) / changes,
        "evenly_spaced": 2 * np.mean(gaps < 1.01 * gaps.min()),
        "ragged_histogram": np.abs(np.diff(np.log(shares + 1e-4), 2)).mean()
        if gaps[1:].size
        else 0,
    }


def _outliers(band: BandSample, others: list[BandSample]) -> Named:
    """Real things that stand out are mostly bright, crowd together, show in every band, and light
    up the pixels beside them. Wild samples do none of that.
    """
    residual, scale = band.surprise
    usable = all_around(band.valid, 2)
    if not usable.any():
        return {}
    sizes = (residual / scale)[usable]
    calm = scale[usable] <= np.median(scale[usable][::7])

    def rate(hits: np.ndarray) -> float:
        return float(np.log((np.count_nonzero(hits) + 0.3) / (len(hits) + 1) * 300))

    signs = {"bright": 1, "dark": -1}
    found = {
        f"{name}_beyond_{least}": rate(sign * sizes > least)
        for least in (3, _WILD, 15, 50)
        for name, sign in signs.items()
    }
    found |= {f"calm_{name}": rate(sign * sizes[calm] > _WILD) for name, sign in signs.items()}
    found["samples"] = np.log(len(sizes) / 20_000)
    places, wild = np.flatnonzero(usable), np.abs(sizes) > _WILD
    for name, chosen in (
        ("bright", sizes > _WILD),
        ("dark", sizes < -_WILD),
        ("calm", wild & calm),
    ):
        found |= _under(name, _loneliness(band, others, places[chosen]))
    # The likeliest damage stands far out, in this band alone, and its neighbours do not follow.
    suspects = places[np.abs(sizes) > 2 * _WILD]
    following, company = _following(band, suspects), _company(others, suspects)
    suspects = suspects[(following < 0.1) & (company < 0.5)]
    for name, sign in signs.items():
        count = np.sum(np.sign(residual.ravel()[suspects]) == sign)
        found[f"suspects.{name}"] = np.log((count + 0.3) / len(sizes) * 1000)
    found |= _under("suspects", _loneliness(band, others, suspects))
    for name, chosen in (("bright", places[sizes > _WILD]), ("suspects", suspects)):
        found |= _under(name, _crowding(chosen, usable, scale))
    for name, chosen in (("wild", places[wild]), ("suspects", suspects)):
        found |= _under(name, _bit_signature(band, chosen))
    return found


def _crowding(places: np.ndarray, usable: np.ndarray, scale: np.ndarray) -> Named:
    """How unevenly these samples are spread over squares of 16, and how rough their ground is."""
    if len(places) < 2:
        return {}
    row, column = np.divmod(places, usable.shape[-1])
    counts = np.unique(row // 16 * usable.shape[-1] + column // 16, return_counts=True)[1]
    by_chance = len(places) ** 2 * 230 / np.count_nonzero(usable)
    roughness = np.log(scale.ravel()[places]).mean() - np.log(scale[usable][::7]).mean()
    crowding = np.log((int(counts @ (counts - 1)) + 3) / (by_chance + 3))
    return {"crowding": 2 * crowding, "roughness": 2 * roughness}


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


def _loneliness(band: BandSample, others: list[BandSample], places: np.ndarray) -> Named:
    """Of these samples: how far their neighbours follow them, how far the other bands do, and how
    many lie on the band's extremes. Each is drawn towards 0 if the samples are few.
    """
    if not len(places):
        return {}
    following = _following(band, places).mean()
    extreme = np.isin(band.stored.ravel()[places], band.ordered[[0, -1]]).mean()
    weight = len(places) / (len(places) + 4)
    together = _company(others, places).mean() - 0.5 if others else 0.0
    found = {"followed": 6 * (following - 0.15), "together": 3 * together, "extreme": 3 * extreme}
    return {name: weight * x for name, x in found.items()}


def _bit_signature(band: BandSample, places: np.ndarray) -> Named:
    """Whether wild samples come back to their neighbours when one or two bits are flipped."""
    if band.stored.dtype.kind == "f" or band.stored.itemsize > 2 or not len(places):
        return {}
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
    return {
        "has_bits": 1.0,
        "mended_beyond_chance": weight * (4 * (mended - by_chance)),
        "mended_by_a_flip": weight * (3 * mended),
        "bits_differing": weight * (differing.mean() - 2),
        "beyond_the_range": weight * (2 * beyond),
    }

"""Speckle in a series of dates.

    intensity[date] = lasting · change[date] · speckle[date]

Speckle is new on each date, so the mean over n dates has n times the looks, and shows the lasting
part of the scene in fine detail. Each date's ratio to that is flat except where something changed,
so the clique mixture, learned from the ratios of all the dates, removes nearly all its speckle and
keeps a flood, a harvest or a ship. The result is the product of the two.

Zhao and others, "Ratio-Based Multitemporal SAR Images Denoising: RABASAR", 2019.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.medians import median
from ...priors.denoiser import UnitDenoiser
from ...priors.images import Bands, Cells, centre_of, column
from ...priors.learning import Effort
from ...priors.neighbourhoods import extended, ring_maximum
from ..across_dates import SeriesSample
from ..base import NoiseModel
from ..denoising import correlation_of
from ..sample import SceneSample, has_enough
from . import Speckle, balance, statistics
from .backscatter import Backscatter
from .despeckling import learn_pass
from .looks import SpeckleModel

_LONGEST_GROUP = 20  # more dates gain little, and the ground has more time to change
_POOLED_CELLS = 64  # of ratios, over all the dates of a group
_RARE, _TARGET = (
    1e-3,
    1e-6,
)  # the chances at which a sample counts for less in the mean, and is kept
_TARGET_RADIUS = 3
_EFFORT = Effort(components=8, examples=20_000, steps=10)
_ALL = slice(None)
describe = Speckle.describe


def groups(sample: SeriesSample) -> list[list[int]]:
    """Runs of dates of one orbit that are restored together. Empty dates belong to none."""
    left, runs = sample.valid_shares > 0, []
    while left.any():
        dates = np.flatnonzero(left & sample.alike(int(left.argmax())))
        runs += np.array_split(dates, -(-len(dates) // _LONGEST_GROUP))
        left[dates] = False
    return [run.tolist() for run in runs]


def measure(sample: SeriesSample, model: NoiseModel) -> NoiseModel:
    """The looks and the correlation, from ratios, in which the ground's texture has cancelled."""
    runs = groups(sample)
    if not runs:
        return model.with_estimates(looks=1.0)
    runs = [run for run in runs if len(run) + 1 >= max(map(len, runs))]
    speckle = _Stack.of(sample, model, runs[len(runs) // 2]).speckle()
    found = speckle.correlation.down, speckle.correlation.across
    model = model.with_estimates(correlation=found) if any(found) else model
    return model.with_estimates(looks=np.clip(speckle.looks, 0.2, 10_000))


@dataclass(frozen=True)
class _Stack:
    """The sample of a group of dates, as intensities that are each divided by the date's level."""

    backscatter: Backscatter
    levels: list[np.ndarray]
    images: list[Bands]
    like: Cells

    @classmethod
    def of(cls, sample: SeriesSample, model: NoiseModel, dates: list[int]) -> _Stack:
        like = sample.cells(max(dates, key=lambda date: sample.valid_shares[date]))
        fullest = SceneSample(like, sample.encoding, sample.seed, [_ALL])
        backscatter = Backscatter.learn(model.sar_scale or "intensity", fullest, 0)
        images = [backscatter.intensity(Bands.mosaic(sample.cells(date), _ALL)) for date in dates]
        levels = [column([1.0] * len(like.pixels), np.float32)] * len(dates)
        # Dates that cover different ground must be compared where they overlap: hence the loop.
        for _ in range(4):
            mean, count = _mean(_levelled(images, levels))
            shared = (Bands(np.log(x.values / mean), x.valid & (count > 1)) for x in images)
            levels = [column([np.exp(centre_of(b[ok])) for b, ok in x], np.float32) for x in shared]
        return cls(backscatter, levels, _levelled(images, levels), like)

    def pooled(self, images: list[Bands]) -> Cells:
        """A few cells of each date, and other ones from one date to the next."""
        cells = [image.cells(self.like) for image in images]
        each = -(-_POOLED_CELLS // len(images))
        chosen = [np.flatnonzero(x.valid.any(axis=(0, 2, 3))) for x in cells]
        chosen = [
            np.roll(x, -at * each)[:each] if len(x) else np.zeros(1, int)
            for at, x in enumerate(chosen)
        ]
        pixels, valid = (
            np.concatenate(
                [getattr(x, name)[:, at] for x, at in zip(cells, chosen, strict=True)], 1
            )
            for name in ("pixels", "valid")
        )
        return Cells(pixels, valid)

    def speckle(self) -> SpeckleModel:
        mean, count = _mean(self.images)
        if np.count_nonzero(count > 1) < 0.1 * np.count_nonzero(count):
            return SpeckleModel.measure(self.pooled(self.images))
        enough = count >= max(0.7 * np.median(count[count > 1]), 2)
        speckle = SpeckleModel.measure(
            self.pooled([Bands(x.values / mean, x.valid & enough) for x in self.images])
        )
        # A date is part of the mean, which so takes one part in n of its speckle out of the ratio.
        left = 1 - 1 / float(np.median(count[enough]))
        return replace(speckle, looks=tuple(looks * left for looks in speckle.looks))


def _levelled(images: list[Bands], levels: list[np.ndarray]) -> list[Bands]:
    return [Bands(x.values / level, x.valid) for x, level in zip(images, levels, strict=True)]


def _mean(images: list[Bands], most: np.ndarray | float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Of the dates that have data, each counted as at `most`; and how many those are."""
    total, count = np.zeros((2, *images[0].values.shape), np.float32)
    for image in images:
        total += np.minimum(image.values, most) * image.valid
        count += image.valid
    return np.where(count > 0, total / np.maximum(count, 1), np.float32(1)), count


@dataclass(frozen=True)
class _LogFilter:
    """Removes speckle of known looks from the logarithm of an intensity."""

    looks: tuple[float, ...]
    denoiser: UnitDenoiser | None = None

    def readings(self, data: Bands) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased, and over their standard deviation, which comes with them."""
        sigma = np.sqrt(column(list(map(statistics.log_variance, self.looks)), np.float32))
        logs = np.log(data.values, where=data.valid, out=np.zeros_like(data.values))
        if min(self.looks) < 3:  # the deepest fades would be learned as dark details
            logs = np.maximum(logs, median(extended(logs, data.valid, 1), 3) - 3 * sigma)
        logs -= column(list(map(statistics.log_mean, self.looks)), np.float32)
        return logs / sigma * data.valid, sigma

    def __call__(
        self, data: Bands, corner: tuple[int, int], with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm and its variance, which unless it is asked for is that of the speckle."""
        (image, sigma), variance = self.readings(data), None
        if self.denoiser:
            change, variance = self.denoiser.posterior(image, data.valid, corner, with_variance)
            image += change
        return image * sigma, sigma**2 if variance is None else sigma**2 * variance


@dataclass(frozen=True)
class DespeckleDates:
    reads: list[int]
    backscatter: Backscatter
    levels: list[np.ndarray]
    looks: tuple[float, ...]
    # For the mean of so many dates, fewest first. Where only some dates reach, it has fewer looks.
    for_means: dict[int, _LogFilter]
    for_ratios: _LogFilter
    block: int = 0

    @property
    def reach(self) -> int:
        means, ratios = (
            max(x.denoiser.reach + 2 if x.denoiser else 2 for x in filters)
            for filters in (self.for_means.values(), [self.for_ratios])
        )
        return self.backscatter.reach + means + ratios + _TARGET_RADIUS + balance.REACH

    def _rare_ratios(self, chance: float) -> np.ndarray:
        return column([statistics.rare_ratio(x, chance) for x in self.looks], np.float32)

    def mean(self, images: list[Bands]) -> tuple[Bands, np.ndarray]:
        """A ship on one date is cut down to what speckle could make, or others would show it."""
        mean, count = _mean(images)
        brightest = np.maximum.reduce([image.values * image.valid for image in images])
        others = np.maximum(mean * count - brightest, 1e-6 * mean) / np.maximum(count - 1, 1)
        # The fewer the other dates, the less their mean says of how bright one may be.
        most = others * self._rare_ratios(_RARE) * (1 + 4 / np.maximum(count - 1, 1) ** 2)
        return Bands(_mean(images, np.where(count > 1, most, np.inf))[0], count > 0), count

    def lasting(
        self, images: list[Bands], corner: tuple[int, int] = (0, 0), with_variance: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the variance of its logarithm."""
        mean, count = self.mean(images)
        sums, counts = np.zeros((2, *mean.values.shape), mean.values.dtype), list(self.for_means)
        for at, log_filter in enumerate(self.for_means.values()):
            shares = np.interp(np.arange(len(images) + 1), counts, np.arange(len(counts)) == at)
            share = shares.astype(np.float32)[count.astype(np.intp)] * mean.valid
            if share.any():
                for total, part in zip(sums, log_filter(mean, corner, with_variance), strict=True):
                    total += share * part
        return np.exp(sums[0].clip(-36, 36)), sums[1]

    def __call__(self, dates: list[Bands]) -> list[Bands]:
        images = _levelled([self.backscatter.intensity(date) for date in dates], self.levels)
        is_asked, results = dates[0].variance is not None, []
        lasting, shared_variance = self.lasting(images, dates[0].corner, is_asked)
        for date, image, level in zip(dates, images, self.levels, strict=True):
            if not image.valid.any():
                results.append(date)
                continue
            ratio = Bands(image.values / lasting, image.valid)
            change, variance = self.for_ratios(ratio, date.corner, is_asked)
            change, observed = np.exp(change.clip(-30, 30)), image.values * level
            # A target is far brighter than speckle could make it, or than the change around it.
            around = np.minimum(change, 2 * ring_maximum(change * image.valid, _TARGET_RADIUS))
            free = image.valid & (image.values < self._rare_ratios(_TARGET) * lasting * around)
            estimate = lasting * change * level
            free &= date.values < self.backscatter.ceiling
            restored = self.backscatter.stored(balance.balanced(estimate, observed, free))
            result = date.updated(restored, free)
            if is_asked:  # a target keeps its speckle
                speckle = 1 / column(list(self.looks), np.float32)
                variance = np.where(free, variance + shared_variance, speckle)
                stored = self.backscatter.stored_variance(
                    np.where(free, estimate, observed), variance
                )
                result = result.doubted(stored, image.valid)
            results.append(result)
        return results


def learn(sample: SeriesSample, model: NoiseModel, dates: list[int]) -> DespeckleDates:
    stack, random = _Stack.of(sample, model, dates), np.random.default_rng((sample.seed, dates[0]))
    looks = tuple(np.broadcast_to(model.looks or 1.0, len(stack.like.pixels)).tolist())
    found = stack.speckle()
    speckle = SpeckleModel(
        looks, replace(correlation_of(model), white=found.correlation.white), found.between_bands
    )

    def learn_filter(data: Bands, count: int) -> _LogFilter:
        plain = _LogFilter(tuple(x * count for x in looks))
        if not has_enough(data):
            return plain
        image, own = plain.readings(data)[0], replace(speckle, looks=plain.looks)
        return replace(plain, denoiser=learn_pass(_EFFORT, image, data.valid, own, random))

    step = DespeckleDates(dates, stack.backscatter, stack.levels, looks, {}, _LogFilter(looks))
    count = _mean(stack.images)[1]
    most, fewest = (
        max(int(count.max()), 1),
        np.quantile(count[count > 0], 0.002) if count.any() else 1,
    )
    for wanted in sorted({most, *(x for x in (1, 4) if fewest < 2 * x <= most)}):
        mean, count = step.mean(_at_most(stack.images, wanted))
        step.for_means[wanted] = learn_filter(Bands(mean.values, 2 * count > wanted), wanted)
    lasting = step.lasting(stack.images)[0]
    ratios = stack.pooled([Bands(x.values / lasting, x.valid) for x in stack.images])
    mosaic = Bands.mosaic(ratios, _ALL)
    return replace(
        step,
        for_ratios=learn_filter(Bands(mosaic.values.astype(np.float32), mosaic.valid), 1),
    )


def _at_most(images: list[Bands], count: int) -> list[Bands]:
    """With only the first `count` dates that have data at each sample."""
    seen = np.cumsum([image.valid for image in images], axis=0, dtype=np.uint8)
    return [Bands(x.values, x.valid & (n <= count)) for x, n in zip(images, seen, strict=True)]

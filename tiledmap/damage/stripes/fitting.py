"""What a stretch of lines teaches about a raster's stripes, and their removal from any window."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...geometry import Window
from ...priors.images import Bands, column, squared
from ...priors.neighbourhoods import FLAT_SIDE, box_sum
from . import broken
from .evidence import Steps, measure_steps, responses
from .lines import Lines
from .profiles import Equations, Prior, Solver, find_period, repeating_pattern, without_shading

# The halves' common part over their difference is 1 without stripes. By chance it may be higher,
# by up to this over the root of the number of lines.
_CHANCE_AGREEMENT = 16
_FAINTEST = 0.01  # of a band's spread
_HEAVY_TAILS = 6  # the offsets' deviation over the typical line's, which is 1 if they are normal
_WILDEST = 30  # spreads from the centre; beyond this a value is damage of another kind
_LEAST_LINES = 24
_SHADING = 1.5  # raises the posterior variance, for the shading of the ground that the model lacks


@dataclass(frozen=True)
class Units:
    """Stripes are measured in each band's spread, about its centre."""

    centres: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, data: Bands) -> Units:
        ends = np.array(
            [
                np.quantile(x[ok][::3], [0.07, 0.5, 0.93]) if ok.any() else [0, 0, 0]
                for x, ok in data
            ]
        )
        spreads = np.where(ends[:, 2] > ends[:, 0], ends[:, 2] / 3 - ends[:, 0] / 3, data.spreads())
        kept = [
            x[ok][::3].clip(a - 3 * s, b + 3 * s)
            for (x, ok), (a, _, b), s in zip(data, ends, spreads, strict=True)
        ]
        return cls(
            column([x.mean(dtype=float) if len(x) else 0.0 for x in kept]), column(list(spreads))
        )

    def into(self, data: Bands) -> np.ndarray:
        scaled = ((data.values - self.centres) / self.spreads).clip(-_WILDEST, _WILDEST)
        return (scaled * data.valid).astype(np.float32)


@dataclass(frozen=True)
class LineModel:
    """For a group of bands. Lines come upright, as (band, along, line)."""

    units: Units
    striped: np.ndarray  # the bands in which every line has an offset
    pattern: np.ndarray  # (detector, unknown), where line i is detector i modulo their number
    prior: Prior | None
    errors: np.ndarray  # the variance that is left in each unknown of a line
    broken: tuple[int, ...] = ()  # the bands with stripes that start and stop
    strongest_run: float = 0.0

    @property
    def period(self) -> int:
        return len(self.pattern) if len(self.pattern) > 1 else 0

    @classmethod
    def learn(cls, data: Bands, lines: range, *, told: bool) -> LineModel:
        """Unless it is `told` that there are stripes, it leaves what may be the ground's own."""
        units, count = Units.of(data), len(data.values)
        model = cls(
            units, np.zeros(count, bool), np.zeros((1, 2 * count)), None, np.zeros(2 * count)
        )
        halves = measure_steps(units.into(data), data.valid)
        if np.count_nonzero(halves[0].seen & halves[1].seen) < _LEAST_LINES:
            return model
        model = model._with_offsets(halves, lines, told)

        def with_runs(model: LineModel) -> LineModel:
            left = Bands(corrected(units.into(data), model.solve(halves, lines)), data.valid)
            return model._with_runs(left.cropped(_fullest(left.valid)), told)

        # Where a few lines hold nearly all the power, an offset for each line would smear runs.
        spread = model.solve(halves, lines)[:, :count].std(axis=0)
        in_few = (spread > _HEAVY_TAILS * _agreement(*halves)[1]) & (not model.period)
        if in_few.any():
            sparse = with_runs(replace(model, striped=model.striped & ~in_few))
            if set(np.flatnonzero(in_few)) <= set(sparse.broken):
                return sparse
        return with_runs(model)

    def _with_offsets(self, halves: tuple[Steps, Steps], lines: range, told: bool) -> LineModel:
        period, (agreement, size) = find_period(halves[0] + halves[1]), _agreement(*halves)
        least = 1 + _CHANCE_AGREEMENT / np.count_nonzero(halves[0].seen & halves[1].seen) ** 0.5
        is_dense = (agreement > (1.2 if told else least)) & (size > _FAINTEST / 2)
        if not (period or is_dense.any()):
            return self
        equations, model = Equations.of(*halves), self
        if period:
            pattern, errors = repeating_pattern(equations, period)
            model = replace(self, pattern=np.roll(pattern, lines.start, axis=0), errors=errors)
        solver = Solver(equations.less(model._repeated(lines)))
        prior = solver.likeliest_prior(np.r_[size, size / 8] / (4 if period else 1) + 1e-4)
        # A few strong lines, such as roads, raise the likeliest variance but not the typical step.
        most = np.tile(np.where(is_dense, 4 * size, 1e-5), 2) + 1e-5
        prior = replace(prior, deviations=np.minimum(prior.deviations, most))
        errors = model.errors + _SHADING * solver.variances(prior, halves[0].seen.nonzero()[0])
        model = replace(model, striped=np.ones(len(size), bool), prior=prior, errors=errors)
        offsets = model.solve(halves, lines)[halves[0].seen.nonzero()[0], : len(size)]
        return replace(model, striped=offsets.std(axis=0) > _FAINTEST)

    def _with_runs(self, left: Bands, told: bool) -> LineModel:
        if min(left.values.shape[1:]) < _LEAST_LINES or not _has_long_lines(left):
            return self
        across = np.abs(np.diff(left.values)[..., :-1] - np.diff(left.values)[..., 1:]) / 2
        top, bands = 1.3 * float(np.quantile(across, 0.998)) + 1e-3, list(range(len(left.values)))
        runs = broken.find_runs(left.values, left.valid, bands, top)
        is_broken = runs.std(axis=(1, 2)) > _FAINTEST * np.where(self.striped, 4, 1)
        if is_broken.any() and not told:
            values, valid = (x.swapaxes(1, 2).copy() for x in (left.values, left.valid))
            is_broken &= broken.are_stripes(runs, broken.find_runs(values, valid, bands, top))
        return replace(self, broken=tuple(np.flatnonzero(is_broken).tolist()), strongest_run=top)

    def _repeated(self, lines: range) -> np.ndarray:
        return self.pattern[np.asarray(lines) % len(self.pattern)]

    def solve(self, halves: tuple[Steps, Steps], lines: range) -> np.ndarray:
        """The (line, unknown) offsets and gains, if the one did not multiply the other."""
        stripes = self._repeated(lines)
        if self.prior is not None and self.striped.any():
            own = Solver(Equations.of(*halves).less(stripes)).solve(self.prior)[0]
            stripes = stripes + without_shading(own)
        return stripes * np.tile(self.striped, 2)

    def __call__(self, data: Bands, lines: range) -> np.ndarray:
        """With one step of Gauss and Newton's method after that."""
        first, second = measure_steps(self.units.into(data), data.valid)
        rough = self.solve((first, second), lines)
        return self.solve((first.about(rough), second.about(rough)), lines)


def corrected(values: np.ndarray, stripes: np.ndarray) -> np.ndarray:
    offsets, gains = np.split(stripes.T[:, None].astype(values.dtype), 2)
    return (values - offsets) / responses(gains)


def _agreement(first: Steps, second: Steps) -> tuple[np.ndarray, np.ndarray]:
    """For each band, how far the halves of the typical line agree, and the size of their stripe."""
    seen = first.seen & second.seen
    one, other = (np.diff(x.offsets_alone(), axis=0)[seen[1:] & seen[:-1]] for x in (first, second))
    common, apart = (np.median(np.abs(x), axis=0) for x in (one + other, one - other))
    # For white stripes, the median of that sum is 2 · √6 · 0.67 deviations.
    return common / (apart + 1e-9), common / 3.3


def _fullest(valid: np.ndarray) -> tuple[slice, slice, slice]:
    """The square in which runs are looked for."""
    whole, side = valid.all(axis=0), 256
    middles = [
        np.average(np.arange(len(x)), weights=x + 1e-9) for x in (whole.sum(1), whole.sum(0))
    ]
    top, left = (
        int(np.clip(x - side / 2, 0, max(n - side, 0)))
        for x, n in zip(middles, whole.shape, strict=True)
    )
    return np.s_[:, top : top + side, left : left + side]


def _has_long_lines(data: Bands) -> bool:
    """A quick test of whether lines stand out over stretches of 24, more than crosswise."""
    powers = []
    for values, valid in (
        (data.values, data.valid),
        (data.values.swapaxes(1, 2), data.valid.swapaxes(1, 2)),
    ):
        ridges = np.diff(values, 2) * (valid[..., 2:] & valid[..., 1:-1] & valid[..., :-2])
        stretches = ridges[:, : ridges.shape[1] // 24 * 24].reshape(
            len(ridges), -1, 24, ridges.shape[2]
        )
        powers.append((np.median(stretches, axis=2) ** 2).mean(axis=(1, 2)))
    return bool((powers[0] > 1.5 * powers[1]).any())


@dataclass(frozen=True)
class Destripe:
    """The step that takes each line's offset and gain out of a window."""

    lines: Lines
    units: Units
    first_line: int
    stripes: np.ndarray  # (line, unknown)
    limits: tuple[float, float]  # samples on these are clipped
    errors: np.ndarray  # the variance of each unknown
    reach: int = FLAT_SIDE

    def __call__(self, data: Bands) -> Bands:
        window = window_of(data)
        line = self.lines.indices(window)[0] - self.first_line
        offsets, gains = np.split(self.stripes.T, 2)
        # As one factor and one constant for each line, in the raster's own units.
        factors = 1 / responses(gains)
        centres, spreads = self.units.centres[:, 0], self.units.spreads[:, 0]
        constants = centres - (centres + offsets * spreads) * factors
        factors, constants = (x.astype(data.values.dtype)[:, line] for x in (factors, constants))
        inside = data.valid & (data.values > self.limits[0]) & (data.values < self.limits[1])
        varied = data.without_flat_areas().valid  # a border of zeros stays so
        values, changed = data.values * factors + constants, inside & varied
        if (clipped := varied & ~inside).any():
            changed |= _unclip(values, data.values, clipped, inside)
        result = data.updated(values, changed)
        if data.variance is None:
            return result
        of_offsets, of_gains = np.split(self.errors[:, None, None], 2)
        in_spreads = of_offsets + of_gains * self.units.into(result) ** 2
        return result.doubted(in_spreads * squared(self.units.spreads), changed)


def _unclip(
    values: np.ndarray, given: np.ndarray, clipped: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """A clipped sample's value is only a bound. In place, it becomes what those around it suggest
    within that bound. Gives where that holds: where the stripe did most to put it on the limit.
    """
    count = box_sum(inside.astype(values.dtype), 5, 5)
    around = box_sum(np.where(inside, values, 0), 5, 5) / np.maximum(count, 1)
    with np.errstate(all="ignore"):
        share = (values - given) / (around - given)
    found = clipped & (count >= 10) & (share > 0.5)
    np.copyto(values, around, where=found & (share > 1))
    return np.asarray(found)


@dataclass(frozen=True)
class RemoveRuns:
    """The step that takes out stripes that start and stop. It solves for whole blocks."""

    lines: Lines
    model: LineModel
    reach: int = 32

    def __call__(self, data: Bands) -> Bands:
        window, model = window_of(data), self.model
        crossing = self.lines.crossing(window)
        values, valid = (
            self.lines.upright(x, window, crossing) for x in (model.units.into(data), data.valid)
        )
        found = broken.find_runs(values, valid, list(model.broken), model.strongest_run)
        runs = self.lines.restored(found, window, crossing)
        result = data.updated(data.values - runs * model.units.spreads, data.valid & (runs != 0))
        if data.variance is None:
            return result
        upright = self.lines.upright(model.units.into(result), window, crossing)
        variance = broken.variance_left(upright, valid, found, list(model.broken))
        variance = self.lines.restored(variance, window, crossing)
        return result.doubted(variance * squared(model.units.spreads), data.valid)


def window_of(data: Bands) -> Window:
    (top, left), (rows, columns) = data.corner, data.values.shape[1:]
    return Window(top, left, top + rows, left + columns)

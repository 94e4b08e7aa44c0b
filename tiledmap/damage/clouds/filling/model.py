"""The model of `step.py` for a few bands: fitted on the sample, then again around each place."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ....priors.images import Bands
from ....priors.membrane import membrane
from ....priors.regions import Drift
from .completion import Completion
from .errors import DateErrors, usual_changes
from .guides import Windows
from .over_time import over_time
from .regression import PATCH, Examples, Regression, Terms
from .rims import bearable_nearness, is_veiled, nearness
from .stacks import GuideStack
from .units import Units

REACH = 64
# Local fits lie on a lattice. Each alone serves the pixels within a quarter of the spacing, and
# learns from those within `_SEEN`. So two blocks agree on the fit along their common edge.
_SPACING, _SEEN = 128, REACH - PATCH
_SAMPLE_PATCHES, _LOCAL_PATCHES = 192, 40
_RIM_LENGTH, _FRINGE_LENGTH = 24.0, 2.0  # how far usual errors, and gross ones, are carried in
_FIRMEST_TIE = 8.0
_ENOUGH = 500  # clear pixels, to measure a date's own contrast


@dataclass(frozen=True)
class BandsFill:
    bands: list[int]
    units: list[Units]
    completion: Completion
    regression: Regression
    drift: Drift
    ties: np.ndarray  # how firmly each band's errors hold the rim's field; noise holds it loosely
    bearable: float  # the nearness to holes up to which the date's pixels are free of haze
    lifts: np.ndarray  # see `Units.lift`
    errors: DateErrors | None  # if the variance is asked for

    reach = REACH

    @classmethod
    def learn(
        cls,
        dates: list[Bands],
        bands: list[int],
        windows: Windows,
        lags: np.ndarray,
        random: np.random.Generator,
        with_variance: bool,
    ) -> BandsFill:
        """`dates` are the `windows` of the date and of its guides, which are `lags` days off."""
        units = [Units.learn([(x.values[band], x.valid[band]) for x in dates]) for band in bands]
        completion = Completion.learn(GuideStack.of(dates, bands, units), random)
        completion.complete(stack := GuideStack.of(dates, bands, units, 0, completion.means))
        terms, clear = stack.terms(), stack.known.all(0) & windows.inner
        regression = _prior(lags, stack.guides.shares(), completion, len(terms.offsets))
        ties = np.full(len(bands), _FIRMEST_TIE, np.float32)
        drift = Drift.learn(np.empty((0, 2)), np.empty((len(bands), 0)))
        misses, bearable = None, np.inf
        if clear.any():
            examples = Examples.of(terms, stack.own, clear, np.s_[0:, 0:], _SAMPLE_PATCHES)
            surprise = regression.errors(examples)
            changes, near = usual_changes(completion, lags), windows.nearness.take(examples.places)
            bearable = bearable_nearness(
                surprise, examples.clear, near, changes, regression.variances
            )
            if is_veiled(surprise[:, examples.clear], changes, windows.hidden):
                bearable = -1.0
            clear &= windows.nearness <= bearable
        if clear.any():
            if bearable < np.inf:
                examples = Examples.of(terms, stack.own, clear, np.s_[0:, 0:], _SAMPLE_PATCHES)
                surprise = regression.errors(examples)
            regression = regression.fitted(examples)
            errors = regression.errors(examples)
            ties, drift = _ties(errors, examples.clear), _drift(errors, examples, windows)
            misses = errors, surprise - errors, examples
        return cls(
            bands,
            units,
            completion,
            regression,
            drift,
            ties,
            bearable,
            _lifts(stack, terms, regression, units),
            _date_errors(stack, completion, lags, misses) if with_variance else None,
        )

    def __call__(
        self, dates: list[Bands], wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The bands in their `units`, as the model has them at the `wanted` pixels; and their
        deviations, if those are asked for.
        """
        stack = GuideStack.of(dates, self.bands, self.units, PATCH, self.completion.means)
        self.completion.complete(stack)
        believed = stack.known.copy()
        if self.bearable < 1:
            believed[:, *stack.inside] &= nearness(dates[0].valid.max(0)) <= self.bearable
        result, covered = self._fitted_locally(stack, believed.min(0), dates[0].corner, wanted)
        if stack.known.any():
            self._add_rims(result, stack.own, stack.known & covered, believed)
        inside = np.s_[:, stack.inside[0], stack.inside[1]]
        deviations = self.errors(stack.guides.values, believed)[inside] if self.errors else None
        if self.lifts.any():
            result += self.lifts[:, None, None]
        return result[inside], deviations

    def _add_rims(
        self, result: np.ndarray, own: np.ndarray, known: np.ndarray, believed: np.ndarray
    ) -> None:
        """Gross errors, as of a cloud's unmasked fringe, only go far enough to leave no step."""
        errors = own - result
        errors *= known
        usual = self.regression.plausibility(errors) * believed.any(0)
        gross = 1 - usual
        for band, (plane, left, tie) in enumerate(
            zip(result, errors, self.ties.tolist(), strict=True)
        ):
            if not band or not np.array_equal(known[band], known[band - 1]):
                weights = known[band].astype(np.float32)
                firm = weights * usual
            plane += (broad := membrane(left, firm, _RIM_LENGTH, tie=tie))
            left -= broad
            left *= gross
            plane += membrane(left, weights, _FRINGE_LENGTH, 1, tie)

    def _fitted_locally(
        self, stack: GuideStack, clear: np.ndarray, corner: tuple[int, int], wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A blend of the local fits that bear on `wanted` pixels, and where it is whole."""
        terms = stack.terms()
        fits, covered = {}, np.ones_like(clear)
        rows, columns = (
            list(_nodes(*x)) for x in zip(corner, stack.inside, clear.shape, strict=True)
        )
        for (row, down), (column, across) in product(enumerate(rows), enumerate(columns)):
            served, seen = (down.served, across.served), (down.seen, across.seen)
            if not wanted[down.felt, across.felt].any():
                covered[served] = False
                continue
            fit = self.regression.raised(self.drift.at(down.place, across.place))
            if clear[seen].any():
                examples = Examples.of(terms, stack.own, clear, seen, _LOCAL_PATCHES)
                fit = fit.adapted(examples)
            fits[row, column] = fit
        shares = (np.array([x.shares for x in nodes]) for nodes in (rows, columns))
        return terms.blended(fits, *shares), covered


@dataclass(frozen=True)
class _Node:
    """A local fit along one axis."""

    place: int  # in the raster
    seen: slice  # the part of the stack from which it learns
    served: slice  # the part of the stack in which its `shares` are above 0
    shares: np.ndarray
    felt: slice  # the part of the block that it bears on, by way of the rim's field too


def _nodes(corner: int, inside: slice, padded: int) -> Iterator[_Node]:
    length, felt = inside.stop - inside.start, _SPACING
    for at in range(-(corner % _SPACING), length + _SPACING, _SPACING):
        shares = np.clip(1.5 - 2 * np.abs(np.arange(length) + 0.5 - at) / _SPACING, 0, 1)
        served, centre = np.flatnonzero(shares), at + inside.start
        if len(served):
            yield _Node(
                corner + at,
                slice(max(centre - _SEEN, 0), max(centre + _SEEN, 0)),
                slice(inside.start + served[0], inside.start + served[-1] + 1),
                np.pad(shares.astype(np.float32), (inside.start, padded - inside.stop)),
                slice(max(at - felt, 0), at + felt),
            )


def _prior(lags: np.ndarray, shares: np.ndarray, completion: Completion, terms: int) -> Regression:
    """What the date should look like if nothing of it is seen."""
    weights, levels = over_time(lags, shares, completion)
    slopes = np.kron(np.eye(len(levels)), weights).astype(np.float32)
    return Regression(
        np.pad(slopes, ((0, 0), (0, terms - slopes.shape[1]))), levels, completion.own_variances()
    )


def _date_errors(
    stack: GuideStack,
    completion: Completion,
    lags: np.ndarray,
    misses: tuple[np.ndarray, np.ndarray, Examples] | None,
) -> DateErrors:
    """`misses` are the fit's errors at the date's clear pixels, how far it moved from the prior
    there, and those pixels.
    """
    guides, shown = stack.guides.values, stack.guides.valid.max(1)
    if misses is None or misses[2].clear.sum() < _ENOUGH:
        errors = DateErrors.over_time(completion, lags)
        return errors.with_floors(errors.restlessness(guides), shown)
    errors = DateErrors.among_guides(completion)
    unrest = errors.restlessness(guides)
    left, moved, examples = misses
    hidden = 1 - stack.known.sum() / shown.sum()
    veils = hidden * (moved[:, examples.clear] ** 2).mean(axis=1)[:, None, None]
    return replace(errors.with_floors(unrest, shown).fitted(unrest, left, examples), veils=veils)


def _ties(errors: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """The ratio of the field's variance to that of the noise, from how errors differ with distance.

    Under the field alone, with a variance of 1, samples 1 apart differ by 0.5 in the mean square,
    and those 4 apart by 0.95. Noise adds twice its variance to both.
    """
    errors, clear = errors.reshape(len(errors), -1, PATCH), clear.reshape(-1, PATCH)
    squares = []
    for lag in (1, 4):
        steps = (errors[..., lag:] - errors[..., :-lag])[:, clear[:, lag:] & clear[:, :-lag]]
        if not steps.size:
            return np.full(len(errors), _FIRMEST_TIE, np.float32)
        squares.append(np.median(steps**2, 1) + 1e-12)
    field = np.maximum(squares[1] - squares[0], 0.02 * squares[0]) / 0.45
    noise = np.maximum((squares[0] - 0.5 * field) / 2, field / _FIRMEST_TIE)
    return (field / noise).astype(np.float32)


def _drift(errors: np.ndarray, examples: Examples, windows: Windows) -> Drift:
    """From the median error in each cell of the sample."""
    cells, errors = windows.cells.take(examples.places[examples.clear]), errors[:, examples.clear]
    numbers = [
        x for x in np.flatnonzero(np.bincount(cells) >= PATCH**2) if x < len(windows.centres)
    ]
    levels = np.reshape([np.median(errors[:, cells == x], 1) for x in numbers], (-1, len(errors))).T
    # A cell under haze or shadow must not tilt its whole region.
    bounds = 4 * np.median(np.abs(levels), 1, keepdims=True) if numbers else 0
    return Drift.learn(windows.centres[numbers], levels.clip(-bounds, bounds))


def _lifts(
    stack: GuideStack, terms: Terms, regression: Regression, units: list[Units]
) -> np.ndarray:
    """Measured on the date itself if enough of it is clear, and otherwise on its guides."""
    lifts = np.zeros(len(units), np.float32)
    for band in np.flatnonzero([unit.log_floor for unit in units]):
        places = np.arange(stack.own[0].size).reshape(stack.own[0].shape)
        foretold = regression.foretell(terms.at(places))[band]
        known, lift = stack.known[band], units[band].lift
        if known.sum() >= _ENOUGH:
            lifts[band] = lift(stack.own[band][known], foretold[known])
        else:
            seen = zip(stack.guides.values[band], stack.guides.valid[band], strict=True)
            pairs = ((guide[valid], foretold[valid]) for guide, valid in seen if valid.any())
            lifts[band] = np.median([lift(*(x - x.mean() for x in pair)) for pair in pairs])
    return lifts

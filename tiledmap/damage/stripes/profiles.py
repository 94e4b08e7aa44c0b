"""From the steps between lines to each line's offset and gain, by generalised least squares.

    stripes = a pattern that repeats with the detectors + a part of each line's own

The own part has a Gaussian prior, whose variance is the likeliest for the scene. It is what keeps
the broad shading: at low frequencies the scene varies far more than stripes do, so the steps say
little of them there. The equations are banded, and are solved directly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import fft, linalg, sparse, special

from .evidence import Steps

_LAGS = 3
_LONGEST_PERIOD = 64
_LIKENESSES = (-0.3, 0.0, 0.25, 0.5)


def _roots(precisions: np.ndarray) -> np.ndarray:
    strengths, axes = np.linalg.eigh(precisions)
    return (axes * np.sqrt(strengths.clip(0))[..., None, :]) @ axes.swapaxes(-1, -2)


@dataclass(frozen=True)
class Equations:
    """design · stripes = target + white noise of unit variance. Stripes are (line, unknown)."""

    design: sparse.csr_array
    target: np.ndarray
    size: int  # the unknowns of a line

    @classmethod
    def of(cls, first: Steps, second: Steps) -> Equations:
        both = first + second
        pairs, size = both.sums.shape
        covariances = np.linalg.inv(first.eased) + np.linalg.inv(second.eased)
        errors = np.einsum(
            "lij,lj->li", _roots(np.linalg.inv(covariances)), first.estimates() - second.estimates()
        )
        seen = both.seen
        whitener = _whitener(errors[seen], pairs)
        roots = _roots(both.eased) * seen[:, None, None]
        scaled = sparse.bsr_array(
            (roots, np.arange(pairs), np.arange(pairs + 1)), shape=(pairs * size,) * 2
        )
        steps = sparse.kron(
            sparse.eye_array(pairs, pairs + 1, k=1) - sparse.eye_array(pairs, pairs + 1),
            np.eye(size),
        )
        return cls(
            sparse.csr_array(whitener @ scaled @ steps),
            whitener @ (scaled @ both.estimates().ravel()),
            size,
        )

    @property
    def lines(self) -> int:
        return self.design.shape[1] // self.size

    def less(self, stripes: np.ndarray) -> Equations:
        return replace(self, target=self.target - self.design @ stripes.ravel())


def _whitener(errors: np.ndarray, pairs: int) -> sparse.csr_array:
    """The pixels' errors are not independent, as the weights took them to be: the ground goes on
    from line to line and along each. This makes the errors of the steps white.
    """
    size = errors.shape[1]
    if len(errors) < 8 * _LAGS:
        return sparse.eye_array(pairs * size, format="csr") / 3
    covariance = errors.T @ errors / len(errors)
    covariance = 0.9 * covariance + 0.1 * np.diag(np.diag(covariance)) + 1e-3 * np.eye(size)
    across = _roots(np.linalg.inv(covariance))
    errors = errors @ across
    lagged = np.stack([errors[_LAGS - lag : len(errors) - lag].ravel() for lag in range(_LAGS + 1)])
    taps = np.append(1, -np.linalg.lstsq(lagged[1:].T, lagged[0])[0])
    taps /= (taps @ lagged).std() or 1
    along = sparse.diags_array(list(taps), offsets=-np.arange(_LAGS + 1), shape=(pairs, pairs))
    return sparse.csr_array(sparse.kron(along, across))


@dataclass(frozen=True)
class Prior:
    deviations: np.ndarray  # of each band's offsets, then of its gains
    likeness: float  # the correlation between neighbouring lines


class Solver:
    """Solves one set of equations under any prior."""

    def __init__(self, equations: Equations) -> None:
        normal = sparse.tril(equations.design.T @ equations.design, format="coo")
        self.size, self.sums = equations.size, equations.design.T @ equations.target
        self.bands = np.zeros(((_LAGS + 2) * self.size, len(self.sums)))
        self.bands[normal.row - normal.col, normal.col] = normal.data

    def _factorised(self, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
        """The root of the posterior's precision, and the prior's own precisions."""
        lines, bands = len(self.sums) // self.size, self.bands.copy()
        likeness = prior.likeness
        precisions = np.tile(prior.deviations**-2.0 / (1 - likeness**2), lines)
        bands[0] += precisions * (1 + likeness**2)
        bands[self.size] -= precisions * likeness
        return linalg.cholesky_banded(bands, lower=True, check_finite=False), precisions

    def solve(self, prior: Prior) -> tuple[np.ndarray, float]:
        """The stripes, and twice the log likelihood of this prior."""
        root, precisions = self._factorised(prior)
        stripes = linalg.cho_solve_banded((root, True), self.sums, check_finite=False)
        fit = stripes @ self.sums - 2 * np.log(root[0]).sum() + np.log(precisions).sum()
        return stripes.reshape(-1, self.size), float(fit)

    def variances(self, prior: Prior, seen: np.ndarray) -> np.ndarray:
        """The posterior variance of each unknown, from a few of the lines that are `seen`."""
        lines = seen[np.linspace(0, len(seen) - 1, 10).astype(int)[1:-1]]
        places = (lines[:, None] * self.size + np.arange(self.size)).ravel()
        units = (np.arange(len(self.sums))[:, None] == places).astype(float)
        columns = linalg.cho_solve_banded((self._factorised(prior)[0], True), units)
        return np.asarray(np.diag(columns[places]).reshape(-1, self.size).mean(axis=0))

    def likeliest_prior(self, deviations: np.ndarray) -> Prior:
        """By a search along each unknown's deviation in turn, from these."""
        prior = Prior(deviations, 0.0)
        best = self.solve(prior)[1]
        for factor, unknown in product((5, 1.7), range(self.size)):
            for change in (1 / factor, factor):
                for _ in range(3):
                    scaled = np.where(np.arange(self.size) == unknown, change, 1)
                    tried = replace(prior, deviations=prior.deviations * scaled)
                    if (fit := self.solve(tried)[1]) <= best + 0.5:
                        break
                    prior, best = tried, fit
        return max(
            (replace(prior, likeness=x) for x in _LIKENESSES), key=lambda x: self.solve(x)[1]
        )


def repeating_pattern(equations: Equations, period: int) -> tuple[np.ndarray, np.ndarray]:
    """The (detector, unknown) pattern that fits best, under a Gaussian prior fitted with it; and
    the posterior variance of each unknown.
    """
    lines, size = equations.lines, equations.size
    detectors = sparse.csr_array((np.ones(lines), (np.arange(lines), np.arange(lines) % period)))
    design = equations.design @ sparse.kron(detectors, np.eye(size))
    sums, normal = design.T @ equations.target, (design.T @ design).toarray()
    deviations = np.repeat([1.0, 0.1], size // 2)
    for _ in range(4):
        covariance = np.linalg.inv(normal + np.diag(np.tile(deviations**-2.0, period)))
        pattern = (covariance @ sums).reshape(period, size)
        doubt = np.diag(covariance).reshape(period, size)
        used = period - (doubt / deviations**2).sum(axis=0)
        deviations = np.sqrt((pattern**2).sum(axis=0) / np.maximum(used, 0.1)) + 1e-5
    return pattern - pattern.mean(axis=0), doubt.mean(axis=0)


def find_period(steps: Steps) -> int:
    """The number of detectors, by Schwarz's criterion; 0 if the steps do not repeat."""
    lines, scores = np.flatnonzero(steps.seen), {0: 0.0}
    found = steps.offsets_alone()[lines]
    found -= found.sum(axis=0) / max(len(lines), 1)
    for period in range(2, min(_LONGEST_PERIOD, len(lines) // 3) + 1):
        members = lines % period
        means = np.array([np.bincount(members, x, period) for x in found.T]).T
        left = found - (means / np.bincount(members, minlength=period).clip(1)[:, None])[members]
        gains = len(lines) * np.log(
            ((found**2).sum(axis=0) + 1e-30) / ((left**2).sum(axis=0) + 1e-30)
        )
        scores[period] = float(np.maximum(gains - (period + 3) * np.log(len(lines)), 0).sum())
    return max(scores, key=scores.__getitem__)


def without_shading(stripes: np.ndarray) -> np.ndarray:
    """Shading that runs the whole length of the lines is in both halves, and passes for stripes.

    It shows as power that rises steeply towards the lowest frequencies, above the level that the
    stripes keep elsewhere. Wiener's filter takes it out, averaged over how strong it may be.
    """
    terms = fft.dct(stripes, axis=0, norm="ortho")
    cycles = np.arange(len(terms)) / (2 * len(terms))
    low, middle = (cycles > 0) & (cycles < 1 / 10), (cycles > 1 / 40) & (cycles < 1 / 6)
    if middle.sum() < 4:
        return stripes - stripes.mean(axis=0)
    # The scene's power over the stripes', for each frequency at which the two may be equal.
    excess = (np.geomspace(1 / 400, 1 / 25, 24)[:, None] / cycles[low]) ** 4
    for column in terms.T:
        power = column[low] ** 2 / (np.mean(column[middle] ** 2) + 1e-30)
        chances = special.softmax(-(power / (1 + excess) + np.log1p(excess)).sum(axis=1) / 2)
        column[0], column[low] = 0, column[low] * (chances @ (1 / (1 + excess)))
    return fft.idct(terms, axis=0, norm="ortho")

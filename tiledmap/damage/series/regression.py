"""A date as a linear function of its guides, fitted on its own clear pixels.

The error of that function is smooth and heavy-tailed, as haze and shadow are. So the fit looks
mostly at detail within small patches, and weighs pixels as Student's t does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

PATCH = 8
_NEAR_GUIDES = 3  # whose neighbouring pixels count too, since dates are never quite aligned
_SHIFTS = ((0, 1), (2, 1), (1, 0), (1, 2))
_KEPT_MEAN = 0.3  # of each patch
_RIDGE = 10.0
_LEVEL_PATCHES = 0.5  # the level that was expected counts as much as this many patches


def terms_of(guides: np.ndarray) -> np.ndarray:
    """From (band, date, y, x), planes of: every guide, and the slopes around the nearest ones."""
    near = guides[:, :_NEAR_GUIDES]
    height, width = guides.shape[2:]
    padded = np.pad(near, ((0, 0), (0, 0), (1, 1), (1, 1)), "edge")
    count, extra = len(guides) * guides.shape[1], len(near) * near.shape[1]
    terms = np.empty((count + len(_SHIFTS) * extra, height, width), np.float32)
    terms[:count] = guides.reshape(count, height, width)
    for planes, (y, x) in zip(terms[count:].reshape(-1, *near.shape), _SHIFTS, strict=True):
        np.subtract(padded[:, :, y : y + height, x : x + width], near, out=planes)
    return terms


@dataclass(frozen=True)
class Examples:
    """Patches with clear pixels, as (plane, patch, pixel)."""

    terms: np.ndarray
    values: np.ndarray
    clear: np.ndarray  # (patch, pixel)

    @classmethod
    def of(cls, terms: np.ndarray, values: np.ndarray, clear: np.ndarray, most: int) -> Examples:
        def patches(planes: np.ndarray) -> np.ndarray:
            shape = (len(planes), -1, PATCH, planes.shape[2] // PATCH, PATCH)
            return planes.reshape(shape).swapaxes(2, 3)

        rows, columns = np.nonzero(patches(clear[None])[0].any((2, 3)))
        chosen = np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)
        terms, values, clear = (
            np.ascontiguousarray(patches(x)[:, rows[chosen], columns[chosen]]).reshape(
                len(x), -1, PATCH**2
            )
            for x in (terms, values, clear[None])
        )
        return cls(terms, values, clear[0])


@dataclass(frozen=True)
class Regression:
    slopes: np.ndarray  # (band, term)
    levels: np.ndarray  # (band,)

    def __call__(self, terms: np.ndarray) -> np.ndarray:
        flat = self.slopes @ terms.reshape(len(terms), -1) + self.levels[:, None]
        return flat.reshape(-1, *terms.shape[1:])

    def refitted(self, examples: Examples, firmness: float, passes: int) -> Regression:
        """The posterior mean, with this as the prior's. `firmness` scales the prior's precision."""
        if not examples.clear.any():
            return self
        fit, errors = self, examples.values - self(examples.terms)
        for turn in range(passes):
            left = examples.values - fit(examples.terms) if turn else errors
            weights, variances = _weighed(left, examples.clear)
            ridges = firmness * _RIDGE * len(examples.terms) * variances
            slopes = self.slopes + _ridge_fit(examples.terms, errors, weights, ridges)
            fit = Regression(slopes, self.levels)
        left = examples.values - fit(examples.terms)
        weights = _weighed(left, examples.clear)[0]
        shift = (left * weights).sum((1, 2)) / (
            weights.sum() + firmness * _LEVEL_PATCHES * PATCH**2
        )
        return Regression(fit.slopes, (self.levels + shift).astype(np.float32))


def _weighed(errors: np.ndarray, clear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A weight for each pixel, and each band's usual squared error."""
    found = errors[:, clear]
    found = found[:, :: found.shape[1] // 1000 | 1]
    centres = np.median(found, 1, keepdims=True)
    variances = (1.48 * np.median(np.abs(found - centres), 1)) ** 2 + 1e-8
    squares = ((errors - centres[:, :, None]) ** 2 / variances[:, None, None]).mean(0)
    return clear / (1 + squares / 16) ** 2, variances


def _ridge_fit(
    terms: np.ndarray, errors: np.ndarray, weights: np.ndarray, ridges: np.ndarray
) -> np.ndarray:
    rows = np.concatenate([terms, errors])
    totals = weights.sum(1) + 1e-20
    means = np.einsum("tpx,px->tp", rows, weights) / totals
    overall = means @ totals / totals.sum()
    rows -= (means - _KEPT_MEAN * (means - overall[:, None]))[:, :, None]
    rows *= np.sqrt(weights)
    rows = rows.reshape(len(rows), -1)
    moments, count = (rows @ rows.T).astype(float), len(terms)
    gram = moments[:count, :count]
    # The least ridge covers the rounding of sums in single precision.
    systems = gram + (ridges[:, None, None] + 1e-5 * np.diag(gram)) * np.eye(count)
    return np.linalg.solve(systems, moments[count:, :count, None])[..., 0].astype(np.float32)

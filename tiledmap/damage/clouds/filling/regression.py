"""A date as a linear function of its guides, fitted on its own clear pixels.

The error of that function is smooth and heavy-tailed, as haze and shadow are. So the fit looks
mostly at detail within small patches, and weighs pixels as Student's t does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....kernels.blending import BANDS, blend_fits
from ....kernels.patches import centre_patches, credence, cut_terms

PATCH = 8
_NEAR_GUIDES = 3  # whose neighbouring pixels count too, since dates are never quite aligned
_KEPT_MEAN = 0.3  # the part of each patch's mean that the fit still sees
_RIDGE = 5.0  # pixels for each term that it takes to move the slopes
_LEVEL_PIXELS, _VARIANCE_PIXELS = 32, 32  # what the prior's level and variance are worth
_LOCAL_FIRMNESS, _PASSES = 4.0, 3
_GROSS = 4.0  # times the usual variance, which the errors of one place may well have
_TAILS = 16.0  # an error of 4 standard deviations has a quarter of the weight


@dataclass(frozen=True)
class Terms:
    """Of each pixel: every guide, and the steps to its four neighbours in the nearest guides."""

    guides: np.ndarray  # (band, date, y, x)
    offsets: np.ndarray  # of each term's sample in the flat `guides`
    bases: np.ndarray  # for each step, the term from which it starts

    @classmethod
    def of(cls, guides: np.ndarray, shown: np.ndarray) -> Terms:
        """The nearest guides are changed, so as to have no step where all guides end."""
        bands, dates, height, width = guides.shape
        planes = np.arange(bands * dates).reshape(bands, dates)
        near, shifts = planes[:, :_NEAR_GUIDES].ravel(), (-width, width, -1, 1)
        flat, shown = guides.reshape(bands * dates, -1), shown.ravel()
        for shift in () if shown.all() else shifts:
            beyond = np.flatnonzero(np.roll(shown, shift) > shown)
            flat[near[:, None], beyond] = flat[near[:, None], (beyond - shift) % len(shown)]
        steps = np.add.outer(shifts, near * height * width)
        return cls(guides, np.append(planes * height * width, steps), np.tile(near, len(shifts)))

    def at(self, places: np.ndarray) -> np.ndarray:
        """The `places` come in runs of a patch's width."""
        starts = places.ravel()[::PATCH].copy()
        terms = np.empty((len(self.offsets), len(starts), PATCH), np.float32)
        cut_terms(self.guides, self.offsets, self.bases, starts, terms)
        return terms.reshape(len(terms), *places.shape)

    def blended(
        self, fits: dict[tuple[int, int], Regression], down: np.ndarray, across: np.ndarray
    ) -> np.ndarray:
        """What `fits` foretell. Each has its row of shares along each axis, and those of `down`
        keep clear of the first and last two rows.
        """
        bands, count = len(self.guides), len(self.offsets)
        weights = np.zeros((len(down), len(across), count + 1, BANDS), np.float32)
        for place, fit in fits.items():
            weights[place][:, :bands] = np.vstack([fit.slopes.T, fit.levels])
        for steps in np.split(np.arange(count - len(self.bases), count), 4):
            weights[:, :, self.bases[: len(steps)]] -= weights[:, :, steps]
        used = np.flatnonzero(weights[:, :, :-1].any(axis=(0, 1, 3)))
        weights = np.ascontiguousarray(weights[:, :, np.append(used, count)])
        result = np.zeros((BANDS, *self.guides.shape[2:]), np.float32)
        blend_fits(self.guides, self.offsets[used], weights, down, across, result)
        return result[:bands]


@dataclass(frozen=True)
class Examples:
    """Patches with clear pixels. The last two axes are (patch, pixel)."""

    terms: np.ndarray
    values: np.ndarray
    clear: np.ndarray
    places: np.ndarray  # in a flat plane
    plain: int  # so many of the first terms are the guides themselves

    @classmethod
    def of(
        cls, terms: Terms, own: np.ndarray, clear: np.ndarray, part: tuple[slice, slice], most: int
    ) -> Examples:
        """At most `most` patches, spread evenly over those in `part` that are of any use."""
        cut, width = clear[part], clear.shape[1]
        useful = cut.reshape(len(cut) // PATCH, PATCH, -1).max(1)
        rows, columns = np.nonzero(useful.reshape(len(useful), -1, PATCH).any(2))
        corners = (part[0].start + PATCH * rows) * width + part[1].start + PATCH * columns
        corners = corners[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]
        within = np.add.outer(np.arange(PATCH) * width, np.arange(PATCH)).ravel()
        places = np.add.outer(corners, within)
        values = own.reshape(len(own), -1).take(places, 1)
        return cls(
            terms.at(places),
            values,
            clear.take(places),
            places,
            len(terms.offsets) - len(terms.bases),
        )


@dataclass(frozen=True)
class Regression:
    slopes: np.ndarray  # (band, term)
    levels: np.ndarray  # (band,)
    variances: np.ndarray  # of each band's usual errors

    def foretell(self, terms: np.ndarray) -> np.ndarray:
        flat = self.slopes @ terms.reshape(len(terms), -1) + self.levels[:, None]
        return flat.reshape(len(flat), *terms.shape[1:])

    def errors(self, examples: Examples) -> np.ndarray:
        return np.asarray(examples.values - self.foretell(examples.terms))

    def raised(self, by: np.ndarray) -> Regression:
        return replace(self, levels=(self.levels + by).astype(np.float32))

    def plausibility(self, errors: np.ndarray) -> np.ndarray:
        """How far errors may be the ground's own, as places differ, rather than haze or shadow."""
        return _credence(errors, _GROSS * self.variances)

    def fitted(self, examples: Examples) -> Regression:
        """The posterior mean, with this as the prior's."""
        trust = examples.clear.astype(np.float32)
        return self._refitted(
            examples, self.errors(examples), trust, 1.0, _PASSES, len(examples.terms)
        )

    def adapted(self, examples: Examples) -> Regression:
        """As `fitted`, for one place. This prior is firmer, since a whole place may lie in haze.

        How the dates are misaligned changes little from place to place, so that part stays.
        """
        trust = examples.clear * self.plausibility(errors := self.errors(examples))
        return self._refitted(examples, errors, trust, _LOCAL_FIRMNESS, 1, examples.plain)

    def _refitted(
        self,
        examples: Examples,
        errors: np.ndarray,
        trust: np.ndarray,
        firmness: float,
        passes: int,
        count: int,
    ) -> Regression:
        """Only the slopes of the first `count` terms move."""
        left, slopes, terms = errors, self.slopes.copy(), examples.terms[:count]
        for _ in range(passes):
            weights, variances = self._weighed(left, trust)
            ridges = firmness * _RIDGE * len(examples.terms) * variances
            moved = _ridge_fit(terms, errors, weights, ridges)
            left = errors - (moved @ terms.reshape(count, -1)).reshape(errors.shape)
        slopes[:, :count] += moved
        weights, variances = self._weighed(left, trust)
        shift = (left * weights).sum((1, 2)) / (weights.sum() + firmness * _LEVEL_PIXELS)
        return Regression(slopes, self.levels, variances).raised(shift)

    def _weighed(self, errors: np.ndarray, trust: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A weight for each pixel, and each band's usual squared error."""
        found = errors[:, trust >= trust.max() / 10]
        found = np.sort(found[:, :: found.shape[1] // 1000 | 1])
        count = found.shape[1]
        centres = found[:, count // 2, None]
        measured = (1.48 * np.sort(np.abs(found - centres))[:, count // 2]) ** 2
        variances = (count * measured + _VARIANCE_PIXELS * self.variances) / (
            count + _VARIANCE_PIXELS
        )
        return trust * _credence(errors - centres[:, :, None], variances), variances


def _credence(errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """From 1 to 0 as the errors of a pixel's bands, which are (band, y, x), grow gross."""
    gains = (1 / (_TAILS * len(errors) * variances)).astype(np.float32)
    return np.asarray(credence(np.ascontiguousarray(errors, np.float32), gains))


def _ridge_fit(
    terms: np.ndarray, errors: np.ndarray, weights: np.ndarray, ridges: np.ndarray
) -> np.ndarray:
    count, weights = len(terms), np.ascontiguousarray(weights, np.float32)
    rows = np.empty((count + len(errors), *weights.shape), np.float32)
    centre_patches(terms, weights, _KEPT_MEAN, rows[:count])
    centre_patches(np.ascontiguousarray(errors, np.float32), weights, _KEPT_MEAN, rows[count:])
    rows = rows.reshape(len(rows), -1)
    moments = (rows @ rows.T).astype(float)
    gram = moments[:count, :count]
    # The least ridge covers the rounding of sums in single precision.
    systems = gram + (ridges[:, None, None] + 1e-5 * np.diag(gram)) * np.eye(count)
    return np.linalg.solve(systems, moments[count:, :count, None])[..., 0].astype(np.float32)

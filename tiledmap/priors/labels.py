"""The prior for class maps, learned from the noisy map together with its error rates.

The chance of class c at a pixel, given the 24 labels around it, is

    p(c | neighbours) ∝ exp( Σⱼ pairs[ring of j, label of j, c] + shapes[pattern of c] )

where the pattern says which of the nearest eight neighbours have class c. Learning starts from a
Potts model, in which only equal labels attract, and maximises the pseudo-likelihood of the labels
seen. A `ClassModel` takes a map with its validity, and gives each pixel's likeliest class.

Besag, "On the Statistical Analysis of Dirty Pictures", 1986.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ..errors import UsageError
from ..kernels import contexts
from ..kernels.contexts import NEIGHBOURS, PATTERNS, REACH, RINGS

MOST_CLASSES = 256
Examples = tuple[np.ndarray, np.ndarray]  # the labels around some pixels, and their own
_EXAMPLES = 150_000
_WORK = 2_000_000  # examples times classes
_STIFFNESS = 4.0  # holds the potentials of rare pairs near those of a plain Potts model


@dataclass(frozen=True)
class ClassModel:
    classes: np.ndarray
    pairs: np.ndarray
    shapes: np.ndarray
    noise: np.ndarray
    frequencies: np.ndarray

    @property
    def rate(self) -> float:
        """The share of labels that are wrong."""
        return float(self.noise @ (1 - self.frequencies))

    def at_rate(self, rate: float) -> ClassModel:
        noise = self.noise if self.rate > 1e-4 else np.ones(len(self.classes))
        noise = noise * rate / (float(noise @ (1 - self.frequencies)) or 1)
        return replace(self, noise=noise / max(noise.sum() / 0.95, 1))

    @classmethod
    def start(
        cls, values: np.ndarray, valid: np.ndarray, random: np.random.Generator
    ) -> tuple[ClassModel, Examples]:
        """A Potts model with the map's own error rates, and examples to fit it to."""
        classes, counts = np.unique(values[valid], return_counts=True)
        count = len(classes)
        if count > MOST_CLASSES:
            raise UsageError(f"{count} values are too many for classes; choose another --noise")
        start, shapes = np.zeros((RINGS.max() + 2, count + 1, count)), np.zeros(PATTERNS.max() + 1)
        if count < 2:
            return cls(classes, start, shapes, np.zeros(count), np.ones(count)), (start, start)
        start[:2, :count] = np.multiply.outer([0.9, 0.4], np.eye(count))
        labels, places = _indexed(values, valid, classes), np.argwhere(valid) + REACH
        places = places[random.permutation(len(places))[: min(_EXAMPLES, 4 * _WORK // count)]]
        around = np.column_stack([labels[tuple((places + step).T)] for step in NEIGHBOURS])
        own = labels[tuple(places.T)]
        model = cls(
            classes, start, shapes, _noise_shares(around, own, count), counts / counts.sum()
        )
        return model, (around[: _WORK // count], own[: _WORK // count])

    def fitted(self, examples: Examples) -> ClassModel:
        """The potentials under which, with this noise, the labels are likeliest."""
        start, count, total = self.pairs, len(self.classes), len(examples[1])
        if count < 2:
            return self
        # Steps are scaled by how often a label occurs, or rare classes would take ages to settle.
        uses = np.bincount(examples[1], minlength=count + 1)
        pace = np.sqrt(total / (np.minimum.outer(uses, uses[:count]) + 20 * _STIFFNESS)) / 4

        def unpack(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return start + pace * point[: start.size].reshape(start.shape), 2 * point[start.size :]

        def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
            pairs, shapes = unpack(point)
            slopes = _STIFFNESS * (pairs - start), _STIFFNESS * shapes
            penalty = _STIFFNESS / 2 * (((pairs - start) ** 2).sum() + shapes @ shapes)
            value = penalty + contexts.misfit(*examples, pairs, shapes, self.noise, *slopes)
            return value / total, np.concatenate(
                [(pace * slopes[0]).ravel(), 2 * slopes[1]]
            ) / total

        origin = np.zeros(start.size + len(self.shapes))
        found = optimize.minimize(
            cost, origin, jac=True, method="L-BFGS-B", options={"maxiter": 40}
        )
        pairs, shapes = unpack(found.x)
        return replace(self, pairs=pairs, shapes=shapes)

    def __call__(
        self, values: np.ndarray, valid: np.ndarray, doubts: np.ndarray | None = None
    ) -> np.ndarray:
        """If `doubts` is given, the chance that each result is wrong is written into it."""
        if len(self.classes) < 2:
            return values
        labels, result = _indexed(values, valid, self.classes), np.empty(values.shape, np.int16)
        doubts = np.empty((0, 0)) if doubts is None else doubts
        contexts.relabel(labels, self.pairs, self.shapes, self.noise, result, doubts)
        return np.where(result < len(self.classes), self.classes.take(result, mode="clip"), values)


def numbered(values: np.ndarray, valid: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each label's place among the classes; -1 for no data, or a class that the sample missed."""
    index = np.searchsorted(classes, values).clip(max=len(classes) - 1)
    return np.where(valid & (classes[index] == values), index, -1).astype(np.int16)


def _indexed(values: np.ndarray, valid: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """As the kernels take them: with a border, and with no data as one more class."""
    labels = np.pad(numbered(values, valid, classes), REACH, constant_values=-1)
    return labels % np.int16(len(classes) + 1)


def _noise_shares(around: np.ndarray, own: np.ndarray, count: int) -> np.ndarray:
    """How often each class turns up alone, deep inside another: there it can only be an error."""
    rows = np.arange(len(own))[:, None] * (count + 1)
    near, every = (
        np.bincount((rows + part).ravel(), minlength=rows.size * (count + 1)).reshape(len(own), -1)[
            :, :count
        ]
        for part in (around[:, :8], around)
    )
    deep = every.max(axis=1) >= np.quantile(every.max(axis=1), 0.7)
    absent = deep[:, None] & (near == 0) & (every <= 4)
    seen, chances = np.bincount(own, absent[np.arange(len(own)), own], count), absent.sum(axis=0)
    # A class that is nearly everywhere gives few such chances, and borrows the others' share.
    shares = (seen + 100 * seen.sum() / max(chances.sum(), 1)) / (chances + 100)
    return shares / max(shares.sum() / 0.95, 1)

"""The pixels of `--uncertainty`, `--changes` and `--labels`, worked out while they are written."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...damage.judging import Judgement
from ...engine.layer import Planes, View
from ...engine.scene import Scene
from ...errors import UsageError
from ...geometry import Window
from ..survey import quality_bands
from . import Clean
from .side_layouts import CHANGES, NO_PROBABILITIES, labels_layout
from .stack import Stack

_ROUNDING_VARIANCE = 1 / 12
# A deviation is not known to 1%, and a file without the digits beyond that is far quicker to pack.
_DROPPED_BITS = 16


def probability_bands(method: Clean, judgements: list[Judgement]) -> list[int]:
    """Refuses `--labels` if there are none."""
    kinds = (judgement.verdict.noise for judgement in judgements)
    bands = [band for band, kind in enumerate(kinds) if kind == "probabilities"]
    if method.labels and not bands:
        raise UsageError(NO_PROBABILITIES)
    return bands


def side_layers(method: Clean, stack: Stack, date: int) -> dict[str, Planes]:
    given, result = stack.given[date].scene, stack.dates[date].scene
    info, layer, count = result.info, result.layer, len(result.info.data_bands)
    layers = dict(stack.side_layers[date])
    view = partial(View, layer.url, layer.grid)
    if method.uncertainty:
        layers[method.uncertainty] = view(count, partial(_uncertainty, result, stack.class_bands))
    if method.changes and stack.periods:
        layers[method.changes] = view(count, partial(_seen, stack.sources[date], result))
    elif method.changes:
        layers[method.changes] = view(count, partial(_changes, given, result))
    if method.labels:
        bands, dtype = probability_bands(method, stack.judgements), labels_layout(info).dtype
        layers[method.labels] = view(1, partial(_labels, result, bands, dtype))
    return layers


def _uncertainty(result: Scene, classes: Sequence[int], window: Window) -> np.ndarray:
    assert result.variance
    variance = result.variance.read(window)
    chances = np.minimum(variance[list(classes)], 1)
    if result.info.is_integer:
        # Rounding adds its own error, except to a sample that hardly moved from a whole number.
        variance += np.minimum(variance, _ROUNDING_VARIANCE)
    with np.errstate(over="ignore"):
        deviations = np.sqrt(variance).astype(np.float32, copy=False)
    deviations[list(classes)] = chances
    bits = deviations.view(np.uint32)
    bits += 1 << _DROPPED_BITS - 1
    bits &= 2**32 - 2**_DROPPED_BITS
    deviations[~result.read(window).valid] = np.nan
    return deviations


def _changes(given: Scene, result: Scene, window: Window) -> np.ndarray:
    """A flag, such as a code for water, is no gap, so it counts as kept."""
    before, after = given.read(window), result.read(window)
    changes = (before.valid & (before.pixels != after.pixels)).astype(np.uint8)
    changes[after.valid & ~before.valid] = CHANGES.index("filled")
    changes[~after.valid & ~after.flagged] = CHANGES.index("left missing")
    return changes


def _seen(dates: Sequence[Scene], result: Scene, window: Window) -> np.ndarray:
    """A period counts as restored where one of its own dates shows the ground."""
    valid = result.read(window).valid
    changes = np.where(valid, *map(CHANGES.index, ("filled", "left missing"))).astype(np.uint8)
    images = sorted(
        set(range(len(valid)))
        - set(flags := [result.info.data_bands.index(x) for x in quality_bands(result.info)])
    )
    for date in dates:
        seen = date.read(window).valid
        seen[flags] &= seen[images].any(axis=0) | (not images)
        changes[seen & valid] = CHANGES.index("restored")
    return changes


def _labels(result: Scene, bands: list[int], dtype: str, window: Window) -> np.ndarray:
    """A pixel in which every class has a probability of 0 was never classified."""
    patch = result.read(window)
    chances = np.where(patch.valid[bands], patch.pixels[bands], 0)
    numbers = (np.array(bands) + 1).astype(dtype)
    return np.asarray(numbers[chances.argmax(axis=0)] * (chances > 0).any(axis=0))[None]

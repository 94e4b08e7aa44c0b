"""One step on one window, in such a way that the result does not depend on the window."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from ...damage.base import OnBlocks
from ...engine.process import one_blas_thread
from ...geometry import TileGrid, Window
from ...priors.images import Bands, some_bands
from ...raster.patch import Patch
from .stage import Step

BLOCK = 256
_MOST_KEPT = 96  # planes
Dated = tuple[Patch, np.ndarray | None]  # with the variance, if that is asked for
Read = Callable[[int, Window], Dated]


class Kept(dict[tuple[Any, ...], Bands]):
    """Other dates that a task has read and may need again. A key starts with the date."""

    def offer(self, key: tuple[Any, ...], bands: Bands) -> None:
        if sum(len(x.values) for x in self.values()) < _MOST_KEPT:
            self[key] = bands

    def only(self, dates: set[int]) -> None:
        for key in [key for key in self if key[0] not in dates]:
            del self[key]


@dataclass(frozen=True)
class _Link:
    """Any kind of operator, as a function of the dates that it reads."""

    operator: Any
    block: int  # the side of the blocks, fixed to the raster, that it solves whole; or 0

    @classmethod
    def of(cls, operator: Any) -> _Link:
        if isinstance(operator, OnBlocks):
            return cls(operator.step, BLOCK)
        return cls(operator, operator.block if hasattr(operator, "reads") else 0)

    def needs(self, window: Window, bounds: Window) -> Window:
        return window.snapped(self.block or 1).grown(self.operator.reach) & bounds

    def __call__(
        self, data: list[Bands], given: Window, wanted: Window, bounds: Window
    ) -> list[Bands]:
        if not self.block:
            return self._solved(data, given, wanted)
        results = None
        for block in TileGrid(bounds, self.block, self.block).touching(wanted):
            window, part = self.needs(block.window, bounds), block.window & wanted
            pieces = [x.cropped(window.inside(given)) for x in data]
            if part == wanted:
                return self._solved(pieces, window, part)
            if pieces[0].gaps is not None and not pieces[0].gaps[part.inside(window)].any():
                continue
            solved = self._solved(pieces, window, part)
            results = results or [
                _copied(x.cropped(wanted.inside(given))) for x in data[: len(solved)]
            ]
            for result, piece in zip(results, solved, strict=True):
                for name in ("values", "valid", "variance", "distrusted"):
                    if (planes := getattr(piece, name)) is not None:
                        getattr(result, name)[part.inside(wanted)] = planes
        assert results
        return results

    def _solved(self, data: list[Bands], given: Window, wanted: Window) -> list[Bands]:
        data = [replace(x.compact(), corner=given[:2]) for x in data]
        results = self.operator(data) if hasattr(self.operator, "reads") else [self.operator(*data)]
        pairs = zip(results, data, strict=False)
        return [new.inheriting(old).cropped(wanted.inside(given)) for new, old in pairs]


def _copied(data: Bands) -> Bands:
    variance = None if data.variance is None else data.variance.copy()
    values, valid = data.values.copy(), data.valid.copy()
    return Bands(values, valid, variance=variance, distrusted=np.zeros_like(valid))


def _windows(step: Step, core: Window, bounds: Window) -> list[Window]:
    """What each operator is given, and last the core itself."""
    windows = [core]
    for link in map(_Link.of, reversed(step.operators)):
        windows.insert(0, link.needs(windows[0], bounds))
    return windows


@dataclass(frozen=True)
class Together:
    """Steps for different bands of the same dates. For one date it is a round of a lazy array."""

    steps: Sequence[Step]

    @property
    def block(self) -> int:
        return (
            max((_Link.of(x).block for step in self.steps for x in step.operators), default=0) or 1
        )

    def reads(self, window: Window, bounds: Window) -> Window:
        return reduce(or_, (_windows(step, window, bounds)[0] for step in self.steps), window)

    def __call__(self, patch: Patch, window: Window) -> tuple[np.ndarray, object]:
        return self.solve({self.steps[0].dates[0]: (patch, None)}, window)[0]

    def solve(
        self,
        own: Mapping[int, Dated],
        window: Window,
        read: Read | None = None,
        kept: Kept | None = None,
    ) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """The planes and the variance of each date in `own`, which holds all that `reads` names."""
        cores = [patch.cropped(window) for patch, _ in own.values()]
        variances = [x if x is None else x[window.inside(p.window)].copy() for p, x in own.values()]
        samples: list[dict[int, tuple[np.ndarray, np.ndarray]]] = [{} for _ in own]
        lost: list[dict[int, np.ndarray]] = [{} for _ in own]
        for step in self.steps:
            wanted = [_wanted(step, core) for core in cores]
            if not step.operators or not any(x.any() for x in wanted):
                continue
            with one_blas_thread():
                results = _through(step, own, read, window, Kept() if kept is None else kept)
            for at, result in enumerate(results):
                usable = wanted[at] & np.isfinite(result.values)
                usable &= result.valid if step.gaps else True
                samples[at] |= zip(step.bands, zip(result.values, usable, strict=True), strict=True)
                if result.distrusted is not None:
                    lost[at] |= zip(step.bands, result.distrusted & wanted[at], strict=True)
                if (variance := variances[at]) is not None:
                    variance[step.bands] = result.variance
        patches = [
            replace(x, planes=x.with_samples(y)) for x, y in zip(cores, samples, strict=True)
        ]
        for patch, bands in zip(patches, lost, strict=True):
            for band, where in bands.items():
                patch.distrust(band, where)
        return [(patch.planes, x) for patch, x in zip(patches, variances, strict=True)]


def _wanted(step: Step, patch: Patch) -> np.ndarray:
    """The samples that it may change. A flag, such as a code for water, is not a gap."""
    taken = patch.valid[step.bands]
    if step.gaps is None:
        return taken
    if any(band.valid_range for band in patch.info.bands):
        taken |= patch.flagged[step.bands]
    return np.asarray(np.greater(step.gaps(patch.window), taken, out=taken))


def _through(
    step: Step, own: Mapping[int, Dated], read: Read | None, core: Window, kept: Kept
) -> list[Bands]:
    bounds = next(iter(own.values()))[0].info.bounds
    windows, data = _windows(step, core, bounds), []
    for date in getattr(step.operators[0], "reads", step.dates):
        key = date, windows[0], step.valid_with, *step.bands
        if date not in own and key in kept:
            data.append(kept[key])
            continue
        patch, variance = own[date] if date in own or not read else read(date, windows[0])
        inside = windows[0].inside(patch.window)
        variance = some_bands(some_bands(variance, inside), step.bands)
        valid = patch.valid[inside][step.bands]
        if step.valid_with is not None and date not in own:
            valid &= patch.valid[inside][step.valid_with]
        pixels = patch.pixels[inside][step.bands]
        if step.gaps and date not in own:
            kept.offer(key, bands := Bands(pixels, valid))
        else:
            gaps = _wanted(step, patch.cropped(windows[0])) if step.gaps else None
            bands = replace(Bands.of(pixels, valid, variance), gaps=gaps)
        data.append(bands)
    for operator, given, wanted in zip(step.operators, windows, windows[1:], strict=False):
        data = _Link.of(operator)(data, given, wanted, bounds)
    return data

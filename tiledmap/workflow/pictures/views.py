"""Small copies of a run's rasters, before and after. Their size does not grow with the run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from ...engine.bundles import run_in_order
from ...engine.job import Job
from ...engine.layer import Planes
from ...geometry import TileGrid, Window
from ...raster.patch import Patch
from ...raster.selection import Selection
from ...raster.series.framing import Framed

PLACE, _PLACES = 256, 3  # the side of those that are shown at full size, and their number
_ALL_PIXELS, _LONGEST = 4e6, 1024  # of all the small copies together; and of one side
_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class View:
    """The shown bands as float32, with NaN for no data."""

    title: str
    before: np.ndarray
    after: np.ndarray
    sky: np.ndarray | None = None  # the codes of `--cloud-mask`
    deviations: np.ndarray | None = None  # of the first band


@dataclass(frozen=True)
class Shown:
    """A staged or restored date, with what lies under its mask."""

    layer: Planes
    date: Selection
    bands: list[int]

    def read(self, window: Window, step: int = 1) -> np.ndarray:
        planes, info = thinned(self.layer.read(window), window, step), self.date.info
        is_outside = np.zeros(window.shape, bool)
        if isinstance(self.date, Framed):
            planes, info = self.date.frame.unframed(planes), self.date.frame.own
            is_outside[:] = True
            if (part := window & self.date.frame.window).area:
                is_outside[part.inside(window)] = False
        return floats(Patch.anywhere(info, planes), self.bands, thinned(is_outside, window, step))


def floats(patch: Patch, bands: list[int], hidden: np.ndarray | bool = False) -> np.ndarray:
    values = patch.pixels[bands].astype(float).clip(-_LARGEST, _LARGEST)
    return np.where(patch.valid[bands] & ~np.asarray(hidden), values, np.nan).astype(np.float32)


def thinned(planes: np.ndarray, window: Window, step: int) -> np.ndarray:
    """Every so many pixels, counted from the raster's corner."""
    return planes[..., -window.top % step :: step, -window.left % step :: step]


@dataclass(frozen=True)
class Pair:
    """One date or period."""

    title: str
    before: Shown
    after: Shown
    sky: Planes | None
    deviations: Planes | None

    def view(self, window: Window, step: int = 1) -> View:
        sky, deviations = (
            None if x is None else thinned(x.read(window)[band], window, step)
            for x, band in ((self.sky, 0), (self.deviations, self.after.bands[0]))
        )
        return View(
            self.title,
            self.before.read(window, step),
            self.after.read(window, step),
            sky,
            deviations,
        )


def gather(job: Job, pairs: Sequence[Pair]) -> tuple[list[View], list[View], int]:
    """Each pair whole; the places that changed most; and every how many pixels the former hold."""
    bounds = job.grid.bounds
    step = max(
        -(-max(bounds.shape) // _LONGEST),
        int(np.ceil((bounds.area * len(pairs) / _ALL_PIXELS) ** 0.5)),
    )
    parts = list(product(range(len(pairs)), (tile.window for tile in job.grid)))
    views = [_Whole(x, bounds, step) for x in pairs]
    waiting = iter(parts)

    def take(part: View) -> None:
        date, window = next(waiting)
        views[date].put(part, window)

    run_in_order(job.executor, partial(_view, pairs, step), parts, take=take)
    wholes = [x.view for x in views]
    places = _most_changed(wholes, bounds, step) if step > 1 else []
    found = run_in_order(job.executor, partial(_view, pairs, 1), places) if places else []
    titles = (f"{pairs[at].title} row {x.top}, column {x.left}".strip() for at, x in places)
    return (
        wholes,
        [View(title, x.before, x.after, x.sky) for title, x in zip(titles, found, strict=True)],
        step,
    )


def _view(pairs: Sequence[Pair], step: int, part: tuple[int, Window]) -> View:
    view = pairs[part[0]].view(part[1], step)
    sides = (None if x is None else x.copy() for x in (view.sky, view.deviations))
    return View(view.title, view.before, view.after, *sides)


class _Whole:
    def __init__(self, pair: Pair, bounds: Window, step: int) -> None:
        shape, self.step = tuple(-(-side // step) for side in bounds.shape), step
        before, after = np.empty((2, len(pair.after.bands), *shape), np.float32)
        sky, deviations = (
            None if x is None else np.empty(shape, kind)
            for x, kind in ((pair.sky, "u1"), (pair.deviations, "f4"))
        )
        self.view = View(pair.title, before, after, sky, deviations)

    def put(self, part: View, window: Window) -> None:
        place = Window(*(-(-edge // self.step) for edge in window)).inside(Window(0, 0, 0, 0))
        for name in ("before", "after", "sky", "deviations"):
            if (planes := getattr(self.view, name)) is not None:
                planes[place] = getattr(part, name)


def _most_changed(views: Sequence[View], bounds: Window, step: int) -> list[tuple[int, Window]]:
    """On different dates and in different places. A place that changed all over shows no edge of
    the change, so it counts for less.
    """
    side, found = max(PLACE // step, 1), []
    for at, view in enumerate(views):
        with np.errstate(all="ignore"):
            sizes = np.abs(view.after[0].astype(float) - view.before[0])
        known = np.isfinite(sizes)
        filled = (sizes[known].mean() if known.any() else 0) or 1
        sizes = np.where(known, sizes, filled * np.isfinite(view.after[0]))
        for tile in TileGrid.square(Window(0, 0, *sizes.shape), side):
            own = sizes[tile.window.inside(Window(0, 0, 0, 0))]
            if own.any():
                weight = min(own.size / side**2, 1) * (1.05 - (own > 0).mean() * (len(views) > 1))
                found.append(
                    (
                        -float(own.mean() * weight),
                        at,
                        tile.window.top * step,
                        tile.window.left * step,
                    )
                )
    chosen: list[tuple[int, Window]] = []
    for _, at, top, left in sorted(found) or [(0.0, 0, bounds.bottom // 2, bounds.right // 2)]:
        top, left = (
            max(min(x, end - PLACE), 0) for x, end in zip((top, left), bounds.shape, strict=True)
        )
        window = Window(top, left, top + PLACE, left + PLACE) & bounds
        if not any(
            (window & x).area or (at == date and len(views) > _PLACES) for date, x in chosen
        ):
            chosen.append((at, window))
        if len(chosen) == _PLACES:
            break
    return chosen

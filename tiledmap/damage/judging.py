"""What each band of a raster is, and which damage it has."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..options import for_each_band
from ..priors.images import Cells
from .base import Damage, NoiseModel
from .recognition.odds import UNSEEN
from .recognition.verdicts import Verdict, choose, pooled
from .registry import KINDS, PARAMETERS, OfferedBy
from .resolution import CoarseGrid, find_grid
from .roles import restored_bands
from .sample import SceneSample
from .speckle import likeliest_scales

# What is assumed if options are given and the pixels show none of the kinds that take them.
_ASSUMED = ("gaussian", "poisson", "speckle", "impulse")
_LEAST_COARSE_PIXELS = 1000  # fewer say too little to set a band apart from the finer ones


@dataclass(frozen=True)
class Judgement:
    """Of one band."""

    verdict: Verdict
    is_image: bool = True  # and not flags, classes, angles or the like beside the file's images
    categorical: bool = False
    grid: CoarseGrid | None = None  # if it was enlarged from a coarser one
    sar_scale: str | None = None


class Views:
    """The sample of any bands, at the resolution that they were made at."""

    def __init__(self, sample: SceneSample, wider: Callable[[int], Cells]) -> None:
        """`wider` samples the raster again, with cells so many times as wide."""
        self.sample, self._wider = sample, wider
        self._made: dict[tuple[CoarseGrid | None, tuple[int, ...]], SceneSample] = {
            (None, tuple(range(len(sample.cells.pixels)))): sample
        }

    def of(self, bands: list[int], grid: CoarseGrid | None = None) -> SceneSample:
        if (key := (grid, tuple(bands))) not in self._made:
            cells = (self._wider(grid.factor) if grid else self.sample.cells).only(bands)
            metadata = tuple(self.sample.encoding.bands[band] for band in bands)
            encoding = replace(self.sample.encoding, bands=metadata)
            cells = grid.shrink_cells(cells) if grid else cells
            self._made[key] = SceneSample.of(cells, encoding, self.sample.seed)
        return self._made[key]


def judge(views: Views, given: NoiseModel) -> list[Judgement]:
    sample, count = views.sample, len(views.sample.cells.pixels)
    asked = for_each_band("noise", given.noise, count)
    if given.noise == "none" and not given.max_gap:
        return [Judgement(Verdict("none"))] * count
    # A blur is given in the raster's own pixels, so it is undone there.
    grids = [find_grid(sample.cells, i) if given.psf is None else None for i in range(count)]
    kinds = {name: KINDS[name].load() for name in OfferedBy("clean")}
    odds, scales = _weigh(views, grids, kinds, given)

    alone = special.softmax(odds, axis=1)
    categorical = alone[:, [kind.categorical for kind in kinds.values()]].sum(axis=1) > 0.5
    varied = np.array(
        [len(x) and x.min() < x.max() for x in map(sample.cells.values, range(count))], bool
    )
    is_image, has_images = restored_bands(sample, categorical, varied)
    chances = alone.copy()
    chances[is_image & varied] = pooled(odds[is_image & varied])

    strengths = {name: kind.strength for name, kind in kinds.items()}
    found = []
    for band, name in enumerate(asked):
        is_told = name != "auto" and (isinstance(given.noise, tuple) or not has_images)
        if is_told or (is_image[band] and name != "auto"):
            verdict = Verdict(name)
        elif is_image[band]:
            by_kind = dict(zip(kinds, map(float, chances[band]), strict=True))
            verdict = choose(_allowed(by_kind, given.only([band], count)), strengths)
        else:
            verdict = Verdict("none")
        facts = bool(is_image[band] or is_told), bool(categorical[band]), grids[band]
        found.append(
            Judgement(verdict, *facts, scales[band] if verdict.noise == "speckle" else None)
        )
    return found


def _weigh(
    views: Views, grids: list[CoarseGrid | None], kinds: dict[str, type[Damage]], given: NoiseModel
) -> tuple[np.ndarray, list[str]]:
    """The log odds of (band, kind), and the scale that each band would have if it were SAR."""
    by_grid = defaultdict(list)
    for band, grid in enumerate(grids):
        by_grid[grid].append(band)
    odds, scales = np.zeros((len(grids), len(kinds))), np.empty(len(grids), object)
    for grid, bands in by_grid.items():
        view = views.of(bands, grid)
        for column, kind in enumerate(kinds.values()):
            odds[bands, column] = kind(view).weigh()
        if grid and np.count_nonzero(view.cells.valid[0]) < _LEAST_COARSE_PIXELS:
            odds[bands] = np.where([name == "none" for name in kinds], 0, odds[bands] + UNSEEN)
        scales[bands] = given.sar_scale or likeliest_scales(view)
    return odds, list(scales)


def _allowed(chances: dict[str, float], given: NoiseModel) -> dict[str, float]:
    """Options rule out the kinds that do not take them. Their chances go to one that does."""
    named = {name for name in PARAMETERS if getattr(given, name) is not None}
    named |= {"sigma"} if given.psf is not None else set()
    allowed = {x: chance for x, chance in chances.items() if named <= set(KINDS[x].clean or ())}
    if "sigma" in named and not named & {"gain", "offset"}:
        allowed.pop("poisson", None)  # a sigma alone says that the noise does not grow
    if not allowed:  # the options suit no one kind, so each band takes those of its own
        return chances
    assumed = next((name for name in _ASSUMED if name in allowed), next(iter(allowed)))
    allowed[assumed] += max(1 - sum(allowed.values()), 0)
    return allowed

"""What is the same all over a series: the bands in which cloud shows, and their units.

No order or scale of the bands is assumed. Reflectances are counted from just below black, in units
of the ground's usual level, and a vegetation index in units of its highest usual value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....priors.images import working_type
from ...across_dates import SeriesSample
from ...recognition.metadata import BandMetadata
from ...recognition.names import mentions
from .cells import Looks, pooled, texture_of
from .optics import INDICES, REFLECTANCES

_MOST_BANDS, _MOST_DATES = 6, 32
# Logarithms are taken of the value plus this, as the atmosphere errs by a sum and not by a factor.
FLOOR = 0.3
_USUAL_WHITE = 7.0
_USUAL_ROUGHNESS = 0.03  # of cloud in pixels of 10 m
_LEAST_CELLS = 30
_COARSE_METRES = 45


@dataclass(frozen=True)
class Scenery:
    bands: list[int]  # among those of the sample, the darkest ground first
    unit: float  # in the bands' declared units
    gains: np.ndarray  # these two bring each into the units, as (band, 1, 1)
    offsets: np.ndarray
    is_index: bool  # cloud draws it towards 0, and not towards white
    ground: np.ndarray  # the usual value of each band
    white: np.ndarray  # and that of thick cloud
    roughness: float  # a cloud's texture, for each unit by which it changes a pixel
    cell: int  # its side in pixels

    @property
    def telling(self) -> slice:
        """The bands in which cloud stands out best, which over land are the visible ones."""
        return slice(max(len(self.bands) // 2, 1))

    @property
    def fringe(self) -> float:
        """How many cells a cloud takes to thin out. The smoother it is, the more."""
        return float(np.clip(0.6 / self.roughness, 2, 20)) / self.cell

    def looks(self, pixels: np.ndarray, valid: np.ndarray, masked: np.ndarray) -> Looks:
        """Of a date's `bands`. Pixels under the given mask are `valid` too."""
        with np.errstate(over="ignore", invalid="ignore"):
            values: np.ndarray = pixels.astype(working_type(pixels.dtype))
            values *= self.gains.astype(values.dtype)
            values += self.offsets.astype(values.dtype)
            values = values.clip(-3, 100, out=values).astype(np.float32, copy=False)
        if not valid.all():
            np.copyto(values, 0, where=~valid)
        return Looks.of(values, self.telling, valid, masked, self.cell)

    @classmethod
    def learn(cls, sample: SeriesSample, metres: float | None) -> Scenery | None:
        """`metres` is the size of a pixel. None if there is nothing to compare."""
        said, cell = sample.encoding.bands, 2 if metres and metres > _COARSE_METRES else 4
        indices = [at for at, x in enumerate(said) if mentions(INDICES, x.name)]
        bands = [at for at in range(len(said)) if at not in indices] or indices[:1]
        pixels, valid = _mosaics(sample, bands)
        usable = np.flatnonzero(2 * valid.sum(axis=(0, 2, 3)) >= valid.any(1).sum())
        if not len(usable):
            return None
        bands, pixels = [bands[at] for at in usable], pixels[:, usable]
        valid = np.asarray(valid[:, usable].all(axis=1))
        means, seen = (
            np.array(x) for x in zip(*map(pooled, pixels, valid, [cell] * len(valid)), strict=True)
        )
        means = np.where(seen[:, None] > 0, means, np.nan)[..., (seen > 0).sum(axis=0) > 1]
        if not means.size or not np.nanmax(means) > np.nanmin(means):
            return None
        is_index = len(bands) == 1 and (bands[0] in indices or _dips(means[:, 0], said[bands[0]]))
        chosen, black, level = ([0], 0.0, _top(means)) if is_index else _units(means)
        cells = (means[:, chosen] - black) / level
        ground = np.nanquantile(cells, 0.8 if is_index else 0.2, axis=(0, 2))
        rises = cells - _over_dates(cells, 0.75 if is_index else 0.25)
        lit = slice(max(len(chosen) // 2, 1))
        change = rises[:, lit].mean(axis=1) * (-1 if is_index else 1)
        is_thick = change > (0.5 if is_index else 1)
        textures = [
            texture_of(x[chosen][lit].mean(axis=0) / level, ok, cell)
            for x, ok in zip(pixels, valid, strict=True)
        ]
        # Snow looks the same on the next date, and a cloud does not.
        lasts = np.pad(np.abs(np.diff(change, axis=0)) < 0.2 * change[1:], ((1, 1), (0, 0)))
        passing = is_thick & ~lasts[1:] & ~lasts[:-1]
        ratios = np.array(textures)[:, (seen > 0).sum(axis=0) > 1][passing] / change[passing]
        # Snow is rougher than cloud at a given resolution, and must not set the measure.
        most = 0.004 * max(metres or 0, 15)
        usual = _USUAL_ROUGHNESS * max((metres or 0) / 10, 1) if cell == 2 else _USUAL_ROUGHNESS
        smooth = ratios[ratios < 1.5 * most]
        roughness = np.median(smooth) if len(smooth) > max(_LEAST_CELLS, len(ratios) / 3) else usual
        white = (
            np.zeros(1) if is_index else _white(cells, is_thick & (rises.min(axis=1) > 0.3), ground)
        )
        scales, offsets = (
            np.array([getattr(said[bands[at]], x) for at in chosen]) for x in ("scale", "offset")
        )
        return cls(
            [bands[at] for at in chosen],
            level,
            (scales / level)[:, None, None],
            ((offsets - black) / level)[:, None, None],
            is_index,
            ground.clip(0.1),
            white,
            float(np.clip(roughness, 0.01, most)),
            cell,
        )


def _mosaics(sample: SeriesSample, bands: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Some dates' cells one below another, as (date, band, y, x) in the declared units."""
    # Dates that a mask hides whole count too, as they show best what cloud is like.
    dates = np.linspace(0, len(sample.days) - 1, min(_MOST_DATES, len(sample.days))).astype(int)
    said, pixels, valid = [sample.encoding.bands[band] for band in bands], [], []
    for cells in map(sample.cells, dates.tolist()):
        step = -(-cells.pixels.shape[1] // 16)
        own, ok = (
            x[list(bands), ::step].reshape(len(bands), -1, x.shape[-1])
            for x in (cells.pixels, cells.valid)
        )
        pixels.append(
            [
                band.clip(-1e30, 1e30) * x.scale + x.offset
                for band, x in zip(own.astype(float), said, strict=True)
            ]
        )
        valid.append(ok)
    return np.array(pixels, np.float32), np.array(valid)


def _dips(values: np.ndarray, said: BandMetadata) -> bool:
    """Whether the outliers of a lone band, as (date, cell), lie below the rest."""
    if mentions(REFLECTANCES, said.name):
        return False
    low, middle, high = (_over_dates(values, x).mean() for x in (0.03, 0.5, 0.97))
    return bool(middle - low > high - middle)


def _over_dates(values: np.ndarray, share: float) -> np.ndarray:
    """As `np.nanquantile` along the first axis, which would loop in Python."""
    ordered, ranks = (
        np.sort(values, axis=0),
        share * (np.isfinite(values).sum(0, keepdims=True) - 1),
    )
    low, high = (np.take_along_axis(ordered, x(ranks).astype(int), 0) for x in (np.floor, np.ceil))
    return np.asarray(low + (high - low) * (ranks % 1))[0]


def _top(means: np.ndarray) -> float:
    return float(np.nanquantile(np.abs(means), 0.98)) or 1.0


def _units(means: np.ndarray) -> tuple[list[int], float, float]:
    """The bands to look at, and the value and the step that are to count as 0 and 1."""
    darkest, ground, brightest = np.nanquantile(means, [0.005, 0.2, 0.99], axis=(0, 2))
    # Bands in which the atmosphere absorbs, such as that for cirrus, show neither ground nor cloud.
    ranges = brightest - darkest.min()
    bands = [at for at in np.argsort(ground).tolist() if ranges[at] >= 0.4 * np.median(ranges)]
    bands = [bands[round(x)] for x in np.linspace(0, len(bands) - 1, min(_MOST_BANDS, len(bands)))]
    black = float(darkest[bands].min())
    # Where all is bright, as in a desert, the darkest ground is far from black.
    level = max(float(ground[bands].mean()) - black, 0.4 * abs(black))
    # And where all the bands are dark, as the visible ones are, white gives the measure.
    level = max(level, float(ranges[bands].min()) / 12, 1e-3 * float(ranges.max()))
    return bands, black - FLOOR * level, level


def _white(cells: np.ndarray, is_thick: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """The colour of the brighter clouds. It is taken to be even where the series shows none."""
    thick = np.moveaxis(cells, 1, 0)[:, is_thick]
    if thick.shape[1] < _LEAST_CELLS:
        return np.maximum(np.full(len(ground), _USUAL_WHITE), 1.5 * ground)
    white = np.median(thick[:, thick.mean(axis=0) >= np.quantile(thick.mean(axis=0), 0.7)], axis=1)
    # If all are thin, then white lies further on the same way.
    return np.asarray(
        ground
        + (white - ground).clip(0.3) * max((_USUAL_WHITE - ground[0]) / (white[0] - ground[0]), 1)
    )

"""Finding the direction of stripes: roughly from the sample's spectra, then along longer lines.

Parallel lines put a narrow ridge through the origin of an image's spectrum. A road or a field of
row crops does so too, but only in the few cells that it crosses, and stripes cross them all.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import fft, ndimage, sparse

from ...geometry import Window
from ...priors.images import Cells
from .lines import Lines

_SIDE, _MOST_CELLS = 64, 16
_DEGREES = np.arange(-45, 135)
_RIDGE = 1.7  # its power over that beside it, in the middle cell
Strip = tuple[Window, np.ndarray]


def fine_detail(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Brought to one strength everywhere, so that faint stripes count as much as strong edges."""
    size = (1,) * (values.ndim - 2) + (3, 3)
    scaled = (values / (np.abs(values).max(initial=0) or 1.0)).astype(np.float32)
    detail = (scaled - ndimage.uniform_filter(scaled, size)) * ndimage.minimum_filter(valid, size)
    strength = ndimage.uniform_filter(np.abs(detail), (*size[:-2], 7, 7))
    return detail / (strength + np.float32(1e-3) * strength.mean() + np.float32(1e-20))


def rough_directions(cells: Cells) -> list[tuple[float, float] | None]:
    """For each band, the strength of its strongest ridge and the degrees of that; or None."""
    fullest = np.argsort(-cells.valid[:, : 3 * _MOST_CELLS].sum(axis=(0, 2, 3)), kind="stable")
    chosen, found = fullest[:_MOST_CELLS], []
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in cells.pixels.shape[2:]))
    for values, valid in zip(cells.pixels[:, chosen], cells.valid[:, chosen], strict=True):
        full = valid.sum(axis=(1, 2)) > max(valid.sum(axis=(1, 2)).max() // 4, 400)
        detail = (
            fine_detail(values[full], valid[full]) if full.any() else np.zeros((0, *taper.shape))
        )
        detail = detail[detail.any(axis=(1, 2))] * taper.astype(np.float32)
        power = np.abs(fft.fft2(detail, (_SIDE, _SIDE))).reshape(len(detail), _SIDE * _SIDE) ** 2
        on, beside = (rays @ power.T for rays in _rays())
        ratios = np.median(on / (beside + 1e-20), axis=1) if len(detail) else np.zeros(1)
        # The median of few cells is less steady.
        is_plain = ratios.max() > _RIDGE + 3 / max(len(detail), 1)
        found.append((float(ratios.max()), float(_DEGREES[ratios.argmax()])) if is_plain else None)
    return found


@cache
def _rays() -> tuple[sparse.csr_array, sparse.csr_array]:
    """For each direction, the mean over its ridge, and over two lines that run beside that."""
    angles, radii = np.radians(_DEGREES)[:, None, None], np.arange(5, 32.1, 0.5)[:, None]

    def means(aside: list[float]) -> sparse.csr_array:
        down = np.rint(np.cos(angles) * aside - np.sin(angles) * radii).astype(int) % _SIDE
        across = np.rint(np.sin(angles) * aside + np.cos(angles) * radii).astype(int) % _SIDE
        rows, count = np.indices(down.shape)[0].ravel(), down[0].size
        entries = np.full(len(rows), 1 / count), (rows, (down * _SIDE + across).ravel())
        return sparse.csr_array(entries, shape=(len(_DEGREES), _SIDE * _SIDE))

    return means([0]), means([-4, -3, 3, 4])


def sharpened(lines: Lines, strips: list[Strip], doubt: float, length: int) -> Lines:
    """The lines, within `doubt` of their slope, along which the strips' fine detail adds up most.

    The strips span `length` along the lines, so the slope is found to a fraction of 1 / length.
    """
    crossing = lines.crossing(strips[len(strips) // 2][0])
    rows = [
        (lines.turned(window), detail.swapaxes(1, 2) if lines.level else detail)
        for window, detail in strips
    ]
    pivot = np.mean([window.top + window.bottom for window, _ in rows]) / 2

    def strength(tried: Lines) -> float:
        upright = replace(tried, level=False)
        sums = sum(upright.upright(detail, window, crossing).sum(axis=1) for window, detail in rows)
        return float(np.square(sums, dtype=float).sum())

    def around(best: Lines, slopes: np.ndarray, phases: np.ndarray) -> Lines:
        tried = (
            replace(
                best, slope=best.slope + x, phase=(best.phase - x * pivot + phase + 0.5) % 1 - 0.5
            )
            for x in slopes
            for phase in phases
        )
        return max(tried, key=strength)

    steps = int(np.ceil(1.5 * doubt * length))
    best = around(lines, np.linspace(-doubt, doubt, 2 * steps + 1), np.zeros(1))
    for size in (1 / 4, 1 / 12, 1 / 36, 1 / 100):
        best = around(
            best, np.array([0, -1, 1]) * size / length * 1.5, np.array([0, -1, 1, -2, 2]) * size
        )
    square = Lines(lines.level)
    return (
        square if abs(best.slope) < 2 * doubt and strength(square) > 0.9 * strength(best) else best
    )

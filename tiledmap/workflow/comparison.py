"""How far one raster is from another, measured strip by strip."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..damage.labels import looks_like_classes
from ..engine.destination import check_distinct, claim
from ..errors import UsageError
from ..geometry import TileGrid, Window
from ..priors.labels import MOST_CLASSES
from ..raster.formats.registry import open_source
from ..raster.patch import Patch
from ..raster.source import Source
from ..raster.storage.locations import extension, normalised
from .pictures.colouring import Choice, Colouring
from .pictures.sheet import PANEL_SIDE, Panel, sheet
from .resources import storage_errors

FORMAT_VERSION = 1
_SSIM_SIDE = 7
_STRIP_SAMPLES = 4_000_000


@dataclass(frozen=True)
class Comparison:
    """Scores over the samples that are valid in both rasters. None means nothing to measure."""

    psnr: float | None
    ssim: float | None
    rmse: float | None
    peak: float
    changed_pixels: int
    pixels: int
    samples_in_one_only: int
    wrong_labels: float | None  # their share, if the reference is a class map
    format_version: int = FORMAT_VERSION


def compare(
    reference: str, other: str, png: str | None = None, overwrite: bool = False
) -> Comparison:
    sources = open_source(reference), open_source(other)
    sizes = [f"{s.info.width} x {s.info.height} x {len(s.info.data_bands)}" for s in sources]
    if sizes[0] != sizes[1]:
        raise UsageError(
            f"{reference} is {sizes[0]} but {other} is {sizes[1]}; compare equal sizes"
        )
    if png is None:
        return _measure(*sources)
    if extension(png) != ".png":
        raise UsageError(f"the picture is a PNG; end {png} in .png")
    check_distinct([normalised(png)], [file for source in sources for file in source.files])
    with storage_errors(), claim(normalised(png), overwrite) as destination:
        result = _measure(*sources)
        Path(destination.draft).write_bytes(sheet(_panels(*sources)))
        destination.publish()
    return result


def _strips(*sources: Source, margin: int = 0) -> Iterator[tuple[Window, list[Patch]]]:
    """Cut the raster into strips of whole rows, which every file layout reads quickly."""
    info = sources[0].info
    rows = max(_STRIP_SAMPLES // (info.width * len(info.data_bands)), 16)
    with ExitStack() as stack:
        readers = [(source.info, stack.enter_context(source.open())) for source in sources]
        for strip in TileGrid(info.bounds, rows, info.width):
            window = strip.window.grown(margin) & info.bounds
            yield strip.window, [Patch(own, window, read(window)) for own, read in readers]


def _peak(source: Source) -> float:
    """The full scale of data up to 8 bits or with a stated maximum; else the reference's range."""
    info = source.info
    if info.maximum or (info.is_integer and info.bit_depth <= 8):
        return info.limits[1] - info.limits[0]
    low, high = math.inf, -math.inf
    for _, (patch,) in _strips(source):
        if len(values := patch.pixels[patch.valid]):
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    return high - low if high > low else 1.0


def _is_class_map(source: Source) -> bool:
    """Tell a class map by its colour table, or else by how most of its varied strips look."""
    if source.info.has_palette:
        return True
    votes = 0
    for _, (patch,) in _strips(source):
        for band, valid in zip(patch.pixels, patch.valid, strict=True):
            values = band[valid]
            if len(np.unique(values[:: len(values) // 4096 + 1])) > MOST_CLASSES:
                return False
            if (values != values[:1]).any():
                votes += len(values) if looks_like_classes(band, valid) else -len(values)
    return votes > 0


def _measure(reference: Source, other: Source) -> Comparison:
    peak = _peak(reference)
    squares = similarity = 0.0
    samples = windows = changed = pixels = lonely = wrong = 0
    for window, (one, two) in _strips(reference, other, margin=_SSIM_SIDE // 2):
        core, both = window.inside(one.window), one.valid & two.valid
        for valid, *pair in zip(both, one.pixels, two.pixels, strict=True):
            x, y = (np.where(valid, band, 0) / np.float64(peak) for band in pair)
            squares += float(((x - y)[core] ** 2).sum())
            whole = ndimage.minimum_filter(valid, _SSIM_SIDE, mode="constant")[core]
            similarity += float(_ssim_map(x, y)[core][whole].sum())
            windows += int(whole.sum())
        samples += int(both[core].sum())
        pixels += int(both[core].any(axis=0).sum())
        differs = (both & (one.pixels != two.pixels))[core]
        changed, wrong = changed + int(differs.any(axis=0).sum()), wrong + int(differs.sum())
        lonely += int((one.valid != two.valid)[core].sum())
    psnr = 10 * math.log10(samples / squares) if squares else math.inf if samples else None
    rmse = peak * math.sqrt(squares / samples) if samples else None
    ssim = similarity / windows if windows else None
    share = wrong / samples if samples and _is_class_map(reference) else None
    return Comparison(psnr, ssim, rmse, peak, changed, pixels, lonely, share)


def _ssim_map(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Compute Wang and others' SSIM over uniform windows, for a peak of 1."""
    moments = x, y, x * x, y * y, x * y
    mx, my, xx, yy, xy = (ndimage.uniform_filter(z, _SSIM_SIDE) for z in moments)
    unbiased = _SSIM_SIDE**2 / (_SSIM_SIDE**2 - 1)
    variances, covariance = unbiased * (xx + yy - mx * mx - my * my), unbiased * (xy - mx * my)
    light = (2 * mx * my + 0.01**2) / (mx * mx + my * my + 0.01**2)
    return light * (2 * covariance + 0.03**2) / (variances + 0.03**2)


def previews(source: Source, bands: list[int]) -> list[np.ndarray]:
    """Every nth pixel of the bands to show, as averaging would hide the noise.

    If that leaves pixels out, then also the middle of the raster with all of its own.
    """
    height, width = source.info.bounds.shape
    step = -(-max(height, width) // PANEL_SIDE)
    rows, columns = -(-height // step), -(-width // step)
    top, left = (height - rows) // 2, (width - columns) // 2
    middle = Window(top, left, top + rows, left + columns)
    overview, detail = [], []

    def shown(patch: Patch, down: slice, across: slice) -> np.ndarray:
        chosen = bands, down, across
        return np.where(patch.valid[chosen], patch.pixels[chosen].astype(float), np.nan)

    for window, (patch,) in _strips(source):
        kept_rows = slice(-window.top % step, None, step)
        overview.append(shown(patch, kept_rows, slice(None, None, step)))
        if (middle & window).area:
            detail.append(shown(patch, *(middle & window).inside(window)[1:]))
    return [np.concatenate(parts, axis=1) for parts in (overview, detail)[: 1 + (step > 1)]]


def _panels(reference: Source, other: Source) -> list[list[Panel]]:
    names = os.path.basename(reference.name), os.path.basename(other.name)
    choice, rows = Choice.of(reference.info), []
    wholes, others = (previews(x, choice.bands) for x in (reference, other))
    colouring = Colouring.learn(reference.info, choice, wholes[:1], wholes[-1])
    for part, *pair in zip(("", ", middle"), wholes, others, strict=False):
        difference, words = colouring.removed(*reversed(pair))
        shown = [(name + part, colouring(x)) for name, x in zip(names, pair, strict=True)]
        rows.append([*shown, (f"difference: {words}", difference)])
    return rows

"""Rasters side by side in a PNG."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..raster.info import RasterInfo

Panel = tuple[str, np.ndarray]  # a caption, and colours as (y, x, 3)
PANEL_SIDE = 640
_GAP, _CAPTION = 6, 24
_NO_DATA = (70, 0, 90)


def shown_bands(info: RasterInfo) -> list[int]:
    """Choose the bands to show: red, green and blue if named, else the third to the first."""
    colours = [info.bands[band].colour for band in info.data_bands]
    if {"red", "green", "blue"} <= set(colours):
        return [colours.index(name) for name in ("red", "green", "blue")]
    return [2, 1, 0] if len(colours) >= 3 else [0, 0, 0]


def _stretch(pixels: np.ndarray, like: np.ndarray) -> np.ndarray:
    shades = []
    for band, model in zip(pixels, like, strict=True):
        values = model[np.isfinite(model)]
        low, high = np.percentile(values, (1, 99)) if len(values) else (0, 1)
        low, high = (low, high) if high > low or not len(values) else (values.min(), values.max())
        shades.append(np.clip((band - low) / ((high - low) or 1), 0, 1) ** 0.8)
    return 255 * np.stack(shades, axis=-1)


def render(pixels: np.ndarray, like: np.ndarray, info: RasterInfo) -> np.ndarray:
    """Three float bands, NaN without data, in the colours that suit `like`."""
    palette = np.array(info.bands[info.data_bands[0]].palette)
    if len(palette):
        entries = np.clip(np.nan_to_num(pixels[0]), 0, len(palette) - 1).astype(int)
        return palette[entries, :3] + 0 * pixels[0, ..., None]  # the product keeps NaN as NaN
    return _stretch(pixels, like)


def render_difference(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, float]:
    """Draw the difference, grey where there is none. Also give the size that is black or white."""
    difference = np.moveaxis(other - one, 0, -1)
    sizes = np.abs(difference[np.isfinite(difference) & (difference != 0)])
    reach = float(np.percentile(sizes, 99)) if len(sizes) else 1.0
    return 127.5 * (1 + np.clip(difference / reach, -1, 1)), reach


def save_panels(rows: Sequence[Sequence[Panel]], path: str) -> None:
    height, width, _ = rows[0][0][1].shape
    zoom = max(PANEL_SIDE // 2 // max(height, width), 1)
    across, down = max(width * zoom, 220) + _GAP, height * zoom + _CAPTION
    page = Image.new("RGB", (len(rows[0]) * across - _GAP, len(rows) * down), "white")
    for row, column in np.ndindex(len(rows), len(rows[0])):
        (caption, colours), left, top = rows[row][column], column * across, row * down
        filled = np.where(np.isnan(colours).any(axis=-1, keepdims=True), _NO_DATA, colours)
        image = Image.fromarray(filled.astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1))
        page.paste(image, (left, top + _CAPTION))
        ImageDraw.Draw(page).text((left + 2, top + 3), caption, "black", ImageFont.load_default(15))
    page.save(path, "PNG")

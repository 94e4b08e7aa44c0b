"""Panels side by side in a PNG."""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

Panel = tuple[str, np.ndarray]  # a caption, and bytes as (y, x, 3)
PANEL_SIDE = 640
_GAP, _CAPTION, _NARROWEST = 6, 24, 220


def sheet(rows: Sequence[Sequence[Panel]]) -> bytes:
    """Small panels are enlarged a whole number of times, so that their pixels stay square."""
    side = max(PANEL_SIDE // 2, *(max(row[0][1].shape[:2]) for row in rows))
    zooms = [side // max(row[0][1].shape[:2]) for row in rows]
    heights, widths = np.transpose(
        [np.multiply(row[0][1].shape[:2], x) for row, x in zip(rows, zooms, strict=True)]
    )
    across, tops = (
        max(int(widths.max()), _NARROWEST) + _GAP,
        np.cumsum([0, *heights + _CAPTION]).tolist(),
    )
    page = Image.new("RGB", (len(rows[0]) * across - _GAP, tops[-1]), "white")
    for row, zoom, top in zip(rows, zooms, tops, strict=False):
        for column, (caption, colours) in enumerate(row):
            label = Image.new("RGB", (across, _CAPTION), "white")
            ImageDraw.Draw(label).text(
                (2, 3), " ".join(caption.split()), "black", ImageFont.load_default(15)
            )
            page.paste(label, (column * across, top))
            page.paste(
                Image.fromarray(colours.repeat(zoom, 0).repeat(zoom, 1)),
                (column * across, top + _CAPTION),
            )
    page.save(content := io.BytesIO(), "PNG")
    return content.getvalue()

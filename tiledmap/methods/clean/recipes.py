"""Applying a group's steps to a window so that the result does not depend on the window."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...geometry import TileGrid, Window
from ...raster.patch import Patch
from ..shared.sheets import Sheet, Step

BLOCK = 256


@dataclass(frozen=True)
class OnBlocks:
    """Marks a step that solves for a whole sheet at once, by FFT or by conjugate gradients.

    It runs on blocks fixed to the raster, each with a margin of its `reach`.
    """

    step: Step


@dataclass(frozen=True)
class Recipe:
    bands: slice
    steps: list[Step | OnBlocks]

    def windows(self, core: Window, bounds: Window) -> list[Window]:
        """What each step is given, and last the core itself."""
        windows = [core]
        for step in reversed(self.steps):
            block, reach = (
                (BLOCK, step.step.reach) if isinstance(step, OnBlocks) else (1, step.reach)
            )
            windows.insert(0, windows[0].snapped(block).grown(reach) & bounds)
        return windows

    def __call__(self, patch: Patch, core: Window) -> Sheet:
        bounds = patch.info.bounds
        windows = self.windows(core, bounds)
        inside = windows[0].inside(patch.window)
        sheet = Sheet.of(patch.pixels[self.bands][inside], patch.valid[self.bands][inside])
        for step, given, wanted in zip(self.steps, windows, windows[1:], strict=False):
            if isinstance(step, OnBlocks):
                sheet = _by_blocks(step.step, sheet, given, wanted, bounds)
            else:
                sheet = step(sheet.compact()).cropped(wanted.inside(given))
        return sheet


def _by_blocks(step: Step, sheet: Sheet, given: Window, wanted: Window, bounds: Window) -> Sheet:
    shape = (len(sheet.values), *wanted.shape)
    result = Sheet(np.empty(shape, sheet.values.dtype), np.empty(shape, bool))
    for block in TileGrid(bounds, BLOCK, BLOCK).touching(wanted):
        window, part = block.window.grown(step.reach) & bounds, block.window & wanted
        solved = step(sheet.cropped(window.inside(given)).compact()).cropped(part.inside(window))
        result.values[part.inside(wanted)] = solved.values
        result.valid[part.inside(wanted)] = solved.valid
    return result

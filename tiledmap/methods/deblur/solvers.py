"""The work of one tile, for each solver."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...damage.blur.psf import margin_for
from ...engine.layer import Layer
from ...engine.scene import Scene
from ...geometry import Tile, TileGrid, Window
from ...kernels.deconvolution import anneal_blocks, minimise_dual
from ...kernels.lattice import random_key
from ...kernels.schedule import Schedule
from ...kernels.simd import aligned
from ...raster.patch import Patch
from .canvas import BandSetting, Canvas

BLOCK = 256  # the side of the dual solver's blocks, which are fixed to the raster
_STEPS = 10  # conjugate-gradient steps between updates of the bond strengths
_GENTLE_WEIGHT = 1.0  # λ · Δ in grey levels, up to which conjugate gradients converge quickly
_ROUNDING = (0.3, 0.01)  # how far the potential's corner is rounded at first and at last, in Δ


def block_schedule(kernel: np.ndarray) -> Schedule:
    reach = max(max(kernel.shape) - 1, 3)  # sites meet through the data that both of them reach
    return Schedule(max(reach, 32), reach)


@dataclass(frozen=True)
class Deconvolution:
    scene: Scene
    kernel: np.ndarray
    bands: list[BandSetting]

    @property
    def reach(self) -> tuple[int, int]:
        return self.kernel.shape[0] // 2, self.kernel.shape[1] // 2

    @property
    def lattice(self) -> Window:
        """The bounds of S₀."""
        return self.scene.info.bounds.grown(*self.reach)

    def canvas(self, patch: Patch, band: int, valid: np.ndarray | None = None) -> Canvas:
        valid = patch.valid[band] if valid is None else valid
        return Canvas(self.bands[band].to_levels(patch.pixels[band], valid), valid, self.kernel)

    def write(
        self,
        core: Patch,
        levels: np.ndarray,
        bonds: np.ndarray,
        outputs: tuple[Layer, Layer | None],
        tile: Tile,
    ) -> None:
        values = [
            band.centre + band.level * x.astype(float)
            for band, x in zip(self.bands, levels, strict=True)
        ]
        outputs[0].write(tile, core.with_values(np.array(values)))
        if outputs[1]:
            outputs[1].write(tile, np.where(core.valid, bonds, np.nan))

    def solve_dual(self, steps: int, outputs: tuple[Layer, Layer | None], tile: Tile) -> None:
        """Each block is a problem of its own, on the data within a margin and on their S₀."""
        bounds, margin = self.scene.info.bounds, margin_for(self.kernel)
        blocks_with_margin = tile.window.snapped(BLOCK).grown(margin) & bounds
        patch = self.scene.read(blocks_with_margin.grown(*self.reach))
        levels, bonds = np.zeros((2, len(self.bands), *tile.window.shape), np.float32)
        for block in TileGrid(bounds, BLOCK, BLOCK).touching(tile.window):
            seen = block.window.grown(margin) & bounds
            own, part = patch.cropped(seen.grown(*self.reach)), block.window & tile.window
            in_sight = np.zeros(own.window.shape, bool)
            in_sight[seen.inside(own.window)] = True
            source, target = part.inside(own.window), part.inside(tile.window)
            for band, setting in enumerate(self.bands):
                if own.valid[band][source].any():
                    canvas = self.canvas(own, band, own.valid[band] & in_sight)
                    image = _minimise(canvas, setting, steps)
                    levels[band][target] = canvas.image(image)[source]
                    if outputs[1]:
                        strengths = canvas.bond_strengths(image, setting.stages[-1])
                        bonds[band][target] = strengths[source]
        self.write(patch.cropped(tile.window), levels, bonds, outputs, tile)

    def anneal(
        self,
        stage: int,
        number: int,
        temperatures: np.ndarray,
        seed: int,
        before: Layer | None,
        after: Layer,
        tile: Tile,
    ) -> None:
        """One round of one order: every block has its turn."""
        schedule = block_schedule(self.kernel).shifted(seed, number)
        turns, needed = schedule.turns(tile.window, 1)
        # The start of a site is a mean of data that lie a little farther out.
        patch = self.scene.read(needed.grown(*self.reach) & self.lattice)
        held = None if before is None else before.read(patch.window)
        result = []
        for band, setting in enumerate(self.bands):
            canvas = self.canvas(patch, band)
            initial = np.rint(canvas.image(canvas.start())) if held is None else held[band]
            image = canvas.flat(initial)
            site, key = canvas.site(image, setting.stages[stage]), random_key(seed, band, number)
            geometry = schedule.block, np.array(patch.window), canvas.origin
            anneal_blocks(site, canvas.width, temperatures, key, turns, *geometry)
            result.append(canvas.image(image)[tile.window.inside(patch.window)])
        after.write(tile, np.array(result))

    def finish_annealing(
        self, state: Layer, outputs: tuple[Layer, Layer | None], tile: Tile
    ) -> None:
        patch = self.scene.read(tile.window.grown(3).grown(*self.reach))
        levels, core = state.read(patch.window), tile.window.inside(patch.window)
        bonds = np.zeros_like(levels)
        for band, setting in enumerate(self.bands if outputs[1] else ()):
            canvas = self.canvas(patch, band)
            bonds[band] = canvas.bond_strengths(canvas.flat(levels[band]), setting.stages[-1])
        self.write(patch.cropped(tile.window), levels[core], bonds[core], outputs, tile)


def solve_image(
    data: np.ndarray, valid: np.ndarray, kernel: np.ndarray, setting: BandSetting, sweeps: int
) -> np.ndarray:
    """The dual solver's result for one image, over all of its S₀."""
    rows, columns = (side // 2 for side in kernel.shape)
    padded, seen = (np.pad(x, ((rows, rows), (columns, columns))) for x in (data, valid))
    canvas = Canvas(setting.to_levels(padded, seen), seen, kernel)
    return setting.centre + setting.level * canvas.image(_minimise(canvas, setting, sweeps)).astype(
        float
    )


def _minimise(canvas: Canvas, setting: BandSetting, sweeps: int) -> np.ndarray:
    """The first order starts as a stiff total variation, which is convex and quick to settle.

    Later orders start concave, to keep the edges that were found.
    """
    image, updates = canvas.start(), max(sweeps // _STEPS, 1)
    steps = min(sweeps, _STEPS) * math.ceil(max(canvas.kernel.shape) / 12)  # wide blurs are slower
    later = np.linspace(1, 0, updates)[::-1]
    rounding = _ROUNDING[0] * (_ROUNDING[1] / _ROUNDING[0]) ** later
    for stage in setting.stages:
        cliques, present = canvas.cliques(stage.order)
        ripeness = np.minimum(2 * later, 1) if stage is setting.stages[0] else np.ones(updates)
        first_stiffness = max(stage.weight * stage.delta / _GENTLE_WEIGHT, 1)
        stiffness = first_stiffness ** (1 - np.minimum(1.25 * later, 1))
        work = aligned((6 + len(present), canvas.size), np.float32)
        unweighted = canvas.valid, canvas.curvature
        weights = (canvas.flat(canvas.image(x) * stage.weight) for x in unweighted)
        stages = np.column_stack([ripeness, rounding, stiffness])
        likelihood = canvas.data, *weights, canvas.blur
        prior = cliques, present, stage.delta
        minimise_dual(image, *likelihood, *prior, stages, steps, work, canvas.margin)
    return image

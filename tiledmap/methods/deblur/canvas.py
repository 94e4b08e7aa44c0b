"""One band's problem in kernel layout. Its unknowns, S₀, are all sites that blur into the data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...kernels.deconvolution import STRIDE, Site, Stencils, filter_image
from ...kernels.simd import LANES, aligned, round_up
from ...priors.edges import DIFFERENCES, bond_strength


@dataclass(frozen=True)
class OrderSetting:
    order: int
    delta: float
    weight: float  # λ


@dataclass(frozen=True)
class BandSetting:
    """The solvers work in grey levels: (value - centre) / level."""

    centre: float
    level: float
    stages: tuple[OrderSetting, ...]

    def to_levels(self, pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
        scaled = (np.where(valid, pixels, self.centre).astype(float) - self.centre) / self.level
        return np.clip(scaled, -1e7, 1e7).astype(np.float32)


def _factors(kernel: np.ndarray) -> list[np.ndarray]:
    """A row and a column if the kernel is their product, which is far cheaper to apply."""
    column = kernel.sum(axis=1, keepdims=True)
    row = kernel.sum(axis=0, keepdims=True) / kernel.sum()
    separable = np.allclose(column * row, kernel, rtol=0, atol=1e-7 * np.abs(kernel).max())
    return [column, row] if separable and min(kernel.shape) > 1 else [kernel]


class Canvas:
    """S₀ is every site that some valid pixel sees through the PSF's rectangle."""

    def __init__(self, data: np.ndarray, valid: np.ndarray, kernel: np.ndarray) -> None:
        self.shape, self.kernel = data.shape, kernel
        rows, columns = (max(side // 2, 3) for side in kernel.shape)
        self.width = round_up(data.shape[1] + columns)
        # Stencils are applied `margin` from the ends; the second blank band holds what spills.
        self.margin = round_up((rows + 1) * self.width + columns, STRIDE)
        self.origin = 2 * self.margin
        self.size = round_up(2 * self.origin + data.shape[0] * self.width, STRIDE)
        self.data, self.valid = self.flat(data * valid), self.flat(valid)
        self.active = self.flat(ndimage.maximum_filter(valid, kernel.shape, mode="constant"))

    def flat(self, image: np.ndarray) -> np.ndarray:
        flat = aligned((self.size,), np.float32)
        self.image(flat)[...] = image
        return flat

    def image(self, flat: np.ndarray) -> np.ndarray:
        rows = flat[self.origin : self.origin + self.shape[0] * self.width]
        return rows.reshape(-1, self.width)[:, : self.shape[1]]

    def stencils(self, tables: list[np.ndarray], *, convolving: bool) -> Stencils:
        """As convolutions about their middles, or else as sums from their top left corners."""
        offsets = []
        for table in tables:
            rows, columns = np.nonzero(table)
            middle = table.shape[0] // 2 * self.width + table.shape[1] // 2
            from_corner = rows * self.width + columns
            offsets.append(middle - from_corner if convolving else from_corner)
        weights = np.concatenate([table[table != 0] for table in tables]).astype(np.float32)
        return Stencils(np.cumsum([0, *map(len, offsets)]), np.concatenate(offsets), weights)

    def _filtered(
        self, stencils: Stencils, index: int, source: np.ndarray, sign: int = 1
    ) -> np.ndarray:
        result = aligned((self.size,), np.float32)
        filter_image(stencils, index, sign, source, result[:0], result, self.margin, False)
        return result

    def blurred(self, source: np.ndarray, kernel: np.ndarray, sign: int = 1) -> np.ndarray:
        stencils = self.stencils(_factors(kernel), convolving=True)
        for index in range(len(stencils.ends) - 1):
            source = self._filtered(stencils, index, source, sign)
        return source

    @cached_property
    def blur(self) -> Stencils:
        return self.stencils(_factors(self.kernel), convolving=True)

    @cached_property
    def curvature(self) -> np.ndarray:
        return self.blurred(self.valid, self.kernel**2, -1)

    def start(self) -> np.ndarray:
        """Start from the data; a site without data takes the mean of those within the PSF."""
        box = np.ones(self.kernel.shape)
        mean = self.blurred(self.data, box) / np.maximum(self.blurred(self.valid, box), 1)
        return self.flat(self.image(np.where(self.valid > 0, self.data, mean)))

    def cliques(self, order: int) -> tuple[Stencils, np.ndarray]:
        """Give each clique type's stencil, and a mask of where all its sites lie in S₀."""
        tables = DIFFERENCES[order]
        sums = self.stencils([np.ones(table.shape) for table in tables], convolving=False)
        present = aligned((len(tables), self.size), np.float32)
        for kind, table in enumerate(tables):
            present[kind] = self._filtered(sums, kind, self.active) == table.size
        return self.stencils(tables, convolving=False), present

    def site(self, image: np.ndarray, stage: OrderSetting) -> Site:
        rows, columns = self.kernel.shape
        padded = np.pad(self.kernel, ((0, 0), (0, -columns % LANES)))
        psf = padded.astype(np.float32).reshape(-1, LANES)
        starts = np.arange(0, columns, LANES) - columns // 2
        spans = np.add.outer((np.arange(rows) - rows // 2) * self.width, starts).ravel()
        misfit = (self.data - self.blurred(image, self.kernel)) * self.valid
        residual = self.flat(self.image(misfit))
        cliques, present = self.cliques(stage.order)
        masks = self.valid, self.active, self.curvature, present
        arrays = image, residual, self.data, *masks, spans, psf
        return Site(*arrays, cliques, stage.weight, stage.delta)

    def bond_strengths(self, image: np.ndarray, stage: OrderSetting) -> np.ndarray:
        """Give each site the weakest bond among the cliques that are centred on it."""
        cliques, present = self.cliques(stage.order)
        weakest = np.ones(self.size, np.float32)
        for kind, table in enumerate(DIFFERENCES[stage.order]):
            difference = self._filtered(cliques, kind, image) * present[kind]
            bonds = bond_strength(difference / stage.delta)
            rows, columns = ((side - 1) // 2 for side in table.shape)
            weakest = np.minimum(weakest, np.roll(bonds, rows * self.width + columns))
        return self.image(weakest)

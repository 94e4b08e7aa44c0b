"""One round of the chain on one tile."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...engine.layer import Layer
from ...engine.scene import Scene
from ...geometry import Tile, Window
from ...kernels import clusters, sites
from ...kernels.lattice import Lattice, halo_for, random_key
from ...kernels.schedule import Schedule
from ...kernels.simd import aligned
from ...raster.patch import Patch
from . import CLUSTER_SAMPLERS, SITE_SAMPLERS
from .band_model import BandModel

Moves = Iterator[tuple[np.ndarray, list[int]]]  # each band's new indices, and its energies
SWEEPS_PER_ROUND = 50
BLOCKS = Schedule(32)
HALO = max(halo_for(SWEEPS_PER_ROUND), BLOCKS.halo(1) + 1)
SWEEPS_PER_TURN = 10  # a block is swept this often while its neighbours stand still


def round_length(sampler: str) -> int:
    return SWEEPS_PER_TURN if sampler in CLUSTER_SAMPLERS else SWEEPS_PER_ROUND


@dataclass(frozen=True)
class Stores:
    """The chain between two rounds. None is its start: the data, and nothing counted."""

    state: Layer | None = None  # each band's indices into its labels
    counts: Layer | None = None  # how often each label was held, band after band


@dataclass(frozen=True)
class Chain:
    scene: Scene
    models: list[BandModel]
    sampler: str
    seed: int
    first_counted: int  # the first sweep after the burn-in

    def indices(self, state: Layer | None, patch: Patch) -> np.ndarray:
        if state is not None:
            return state.read(patch.window)
        return np.array([m.start(band) for m, band in zip(self.models, patch.pixels, strict=True)])

    def counts(self, layer: Layer | None, window: Window) -> list[np.ndarray]:
        ends = np.cumsum([len(model.labels) for model in self.models])
        counts = layer.read(window) if layer else np.zeros((ends[-1], *window.shape), np.uint16)
        return np.split(counts.astype(np.uint16, copy=False), ends[:-1])

    def advance(self, sweeps: range, before: Stores, after: Stores, tile: Tile) -> list[list[int]]:
        """For each band, the tile's energy at the start and after each sweep that ends in a state.

        In the middle of a round of cluster moves, blocks have had different numbers of sweeps.
        """
        counts = self.counts(before.counts, tile.window) if after.counts else None
        advance = self._move_clusters if self.sampler in CLUSTER_SAMPLERS else self._move_sites
        states, energies = zip(*advance(sweeps, before.state, counts, tile.window), strict=True)
        if after.state:
            after.state.write(tile, np.array(states))
        if after.counts and counts:
            after.counts.write(tile, np.concatenate(counts) if len(counts) > 1 else counts[0])
        return list(energies)

    def _planes(
        self, lattice: Lattice, patch: Patch, band: int, indices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        model = self.models[band]
        observed = lattice.split(model.observed(patch.pixels[band], patch.valid[band]), np.nan)
        held = lattice.split(indices, 0)
        values = sites.levels_of(held, observed, model.levels, aligned(held.shape, np.float32))
        return values, held, observed

    def _move_sites(
        self, sweeps: range, state: Layer | None, counts: list[np.ndarray] | None, core: Window
    ) -> Moves:
        lattice = Lattice(core, self.scene.info.bounds, len(sweeps))
        patch, sampler = self.scene.read(lattice.window), SITE_SAMPLERS.index(self.sampler)
        windows = lattice.frame, np.array(core)
        bands = zip(self.models, self.indices(state, patch), strict=True)
        for band, (model, indices) in enumerate(bands):
            values, held, observed = self._planes(lattice, patch, band, indices)
            energies = [sites.label_energy(values, observed, model.energy, *windows)]
            fresh = np.zeros((len(model.labels) if counts else 0, 4, *lattice.core_shape), np.uint8)
            for sweep, turns in zip(sweeps, lattice.turns, strict=True):
                key = random_key(self.seed, band, sweep, sampler)
                posterior = observed, model.levels, model.energy
                change = sites.sweep_labels(values, held, *posterior, sampler, key, turns, *windows)
                energies.append(energies[-1] + change)
                if counts and sweep >= self.first_counted:
                    sites.tally(held, lattice.core_corner, fresh)
            for total, more in zip(counts[band] if counts else (), fresh, strict=True):
                total += lattice.join_core(more)
            yield lattice.join(held), energies

    def _move_clusters(
        self, sweeps: range, state: Layer | None, counts: list[np.ndarray] | None, core: Window
    ) -> Moves:
        schedule = BLOCKS.shifted(self.seed, sweeps.start)
        lattice, bounds = Lattice(core, self.scene.info.bounds, 0), self.scene.info.bounds
        turns, needed = schedule.turns(core.grown(1), 1)
        patch = self.scene.read((needed & bounds.grown(1)) | lattice.window)
        near, inner = patch.cropped(lattice.window), lattice.window.inside(patch.window)
        sampler = CLUSTER_SAMPLERS.index(self.sampler)
        bands = zip(self.models, self.indices(state, patch), strict=True)
        for band, (model, indices) in enumerate(bands):
            labels = np.where(patch.valid[band], indices, np.int16(clusters.NO_DATA))
            observed, levels = model.observed(patch.pixels[band], patch.valid[band]), model.levels
            own = counts[band] if counts else np.zeros((0, 0, 0), np.uint16)
            timing = len(sweeps), self.first_counted - sweeps.start
            windows = map(np.array, (patch.window, bounds, core))
            energies = [self._energy(lattice, near, band, labels[inner])]
            key = random_key(self.seed, band, sweeps.start)
            posterior = observed, levels, model.energy
            updates = turns, schedule.block, *windows
            clusters.sweep_blocks(labels, *posterior, sampler, key, *timing, own, *updates)
            energies.append(self._energy(lattice, near, band, labels[inner]))
            yield labels[core.inside(patch.window)].clip(0).astype(np.uint8), energies

    def _energy(self, lattice: Lattice, patch: Patch, band: int, labels: np.ndarray) -> int:
        values, _, observed = self._planes(lattice, patch, band, labels.clip(0).astype(np.uint8))
        energy, core = self.models[band].energy, np.array(lattice.core)
        return sites.label_energy(values, observed, energy, lattice.frame, core)

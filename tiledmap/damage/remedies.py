"""Bands that have the same damage: measuring it, and learning the steps that undo it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .base import Damage, NoiseModel, OnBlocks, Step
from .gaps import Gaps
from .judging import Judgement, Views
from .registry import KINDS
from .resolution import CoarseGrid, OnCoarseGrid
from .sample import SceneSample, has_enough


@dataclass(frozen=True)
class Measured:
    """Bands that have the same damage, and so are restored together."""

    bands: list[int]
    model: NoiseModel  # with one value for each of those bands
    layers: list[Damage]  # in the order in which they are undone
    grid: CoarseGrid | None
    gaps: Gaps | None

    @property
    def groups(self) -> list[slice]:
        return self.layers[0].sample.groups

    def describe(self) -> str:
        return ", on top of ".join(filter(None, (x.describe(self.model) for x in self.layers)))

    def learn(self, group: int) -> list[Step | OnBlocks]:
        steps: list[Any] = []
        if has_enough(self.layers[0].sample.images[group]):
            steps = [step for layer in self.layers for step in layer.learn(self.model, group)]
        steps = [OnCoarseGrid(self.grid, steps)] if self.grid and steps else steps
        return steps + (self.gaps.learn(self.model, group) if self.gaps else [])


@dataclass(frozen=True)
class Claim:
    """A whole raster's damage, as found by a kind that takes a set of bands for one thing."""

    judgements: list[Judgement]
    measured: list[Measured]  # as they are reported
    remedies: list[Measured]  # as they are restored
    remark: str = ""


def measure(
    views: Views, bands: list[int], model: NoiseModel, grid: CoarseGrid | None, categorical: bool
) -> Measured:
    layers: list[Damage] = []
    found: tuple[str, SceneSample] | None = model.kind, views.of(bands, grid)
    while found:
        name, sample = found
        name = "blur" if name == "gaussian" and model.psf is not None else name
        layers.append(KINDS[name].load()(sample))
        model = layers[-1].measure(model)
        found = layers[-1].beneath(model)
    # Gaps are filled on the raster's own grid, with a prior that has seen no outliers if it can be.
    gaps = None
    if model.max_gap:
        is_classes = layers[0].categorical or (categorical and model.kind == "none")
        gaps = Gaps(views.of(bands).grouped(sample.groups) if grid else sample, is_classes)
    return Measured(bands, model, layers, grid, gaps)


def copied(views: Views, given: NoiseModel, restored: list[int]) -> list[Measured]:
    """All other bands, which stay as they are."""
    rest = sorted(set(range(len(views.sample.cells.pixels))) - set(restored))
    plain = NoiseModel("none", max_gap=given.max_gap)
    return [measure(views, rest, plain, None, categorical=True)] if rest else []

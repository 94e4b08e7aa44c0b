"""What a kind of damage is: the likelihood p(observed | scene), with the means to work with it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from ..geometry import Window
from ..options import PerBand, for_each_band, rounded
from ..priors.images import Bands
from .registry import PARAMETERS
from .sample import Encoding, SceneSample

PER_BAND = ("sigma", "looks", "gain", "offset")


@dataclass(frozen=True)
class NoiseModel:
    """The parameters of the damage, named as the options are. None means not yet known."""

    noise: str | tuple[str, ...] = "auto"
    sigma: PerBand = None
    rate: float | None = None
    looks: PerBand = None
    sar_scale: str | None = None
    gain: PerBand = None
    offset: PerBand = None
    correlation: PerBand = None
    psf: np.ndarray | None = None
    pattern: str | None = None  # of the gaps, clouds or stripes to make
    stripes: float | None = None  # their degrees
    max_gap: int = 0  # the widest gap to fill

    @property
    def kind(self) -> str:
        """Of bands that all have the same."""
        assert isinstance(self.noise, str)
        return self.noise

    @property
    def is_open(self) -> bool:
        """Whether nothing has been said of the damage, unless it is the kind of some bands."""
        said = (getattr(self, name) for name in (*PARAMETERS, "psf"))
        return "auto" in self.noise and all(x is None for x in said)

    def only(self, bands: list[int], count: int) -> NoiseModel:
        """For some of `count` bands. In a list, 0 stands for a band without that parameter."""
        own: dict[str, Any] = {}
        for name in PER_BAND:
            if isinstance(value := getattr(self, name), tuple):
                values = tuple(for_each_band(name, value, count)[band] for band in bands)
                is_set = all(values) if name == "looks" else any(values) or name == "sigma"
                own[name] = None if not is_set else values if len(values) > 1 else values[0]
        return replace(self, **own)

    def with_estimates(self, **estimates: Any) -> NoiseModel:
        """What was given stays. Estimates are rounded, so that printed ones repeat the run."""
        missing: dict[str, Any] = {}
        for name, value in estimates.items():
            if getattr(self, name) is None and isinstance(value, str):
                missing[name] = value
            elif getattr(self, name) is None:
                values = tuple(map(rounded, value if isinstance(value, Iterable) else [value]))
                missing[name] = values[0] if len(values) == 1 else values
        return replace(self, **missing)


class Step(Protocol):
    """One stage of a restoration: learned from the sample, and then applied to every tile."""

    @property
    def reach(self) -> int:
        """The result at a pixel depends only on pixels this near, so tiles read that much more."""

    def __call__(self, data: Bands) -> Bands: ...


@dataclass(frozen=True)
class OnBlocks:
    """Marks a step that solves for a whole image at once, by FFT or by conjugate gradients.

    It runs on blocks fixed to the raster, each with a margin of its `reach`, so that the result
    does not depend on the tiles.
    """

    step: Step


@dataclass(frozen=True)
class Block:
    """A square of one band that is to be damaged. It is fixed to the raster, not to a tile."""

    values: np.ndarray
    window: Window
    raster_width: int
    encoding: Encoding
    span: tuple[float, float]  # the band's least and greatest value
    classes: np.ndarray  # all its values, if the kind is `categorical`
    key: tuple[int, int]  # the seed and the band
    brightest: float | None  # of all the bands that measure light; None if this one does not

    def random(self) -> np.random.Generator:
        return np.random.default_rng((*self.key, self.window.top, self.window.left))


class Damage(Protocol):
    """A kind of damage, as a hypothesis about one sample of a raster.

    Subclass it and write the methods that apply. `weigh` sees every band. The others see only the
    bands that have the damage. They are called in the order in which they stand here, so one may
    keep its results for the next.
    """

    categorical: ClassVar[bool] = False  # the values are labels, which must never be averaged
    # How much its remedy would harm a band that lacks it. In doubt, the lower number is taken.
    strength: ClassVar[int] = 3
    takes_guides: ClassVar[bool] = (
        False  # it can leave the bands whose parameters are 0 as they are
    )
    sample: SceneSample

    def __init__(self, sample: SceneSample) -> None:
        self.sample = sample

    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        """Make it: the block's damaged values, as a masked array if some go missing."""
        return block.values

    @staticmethod
    def check(encoding: Encoding, *, restoring: bool) -> None:
        """Raise UsageError, before any work, if pixels stored like this cannot have it."""
        return

    def weigh(self) -> np.ndarray | float:
        """Weigh it: log P(this damage) / P(none), for each band of the sample or for all.

        The kinds that come with tiledmap lie between about -20 and 20.
        """
        return -math.inf

    def measure(self, model: NoiseModel) -> NoiseModel:
        """Measure it: the model with the parameters that were not given."""
        return model

    def beneath(self, model: NoiseModel) -> tuple[str, SceneSample] | None:
        """Some damage hides another, as wild samples hide sensor noise. If this kind can, give the
        name of the hidden kind, and the sample with this kind undone.
        """
        return None

    def describe(self, model: NoiseModel) -> str:
        """A few words that complete "Found ..."."""
        return ""

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        """Undo it: the steps for one of the sample's groups of bands."""
        return []


class NoDamage(Damage):
    strength = 0

    def weigh(self) -> float:
        return 0.0


def figures(value: Any) -> str:
    """A parameter in a few digits; of several bands, its range."""
    values = value if isinstance(value, tuple) else (value,)
    low, high = (f"{x:.3g}" if x < 1000 else f"{x:.0f}" for x in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def percent(rate: float | None) -> str:
    return f"{100 * (rate or 0):.2g}%"

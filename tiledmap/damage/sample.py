"""The sample: the cells of a raster from which the damage is judged and the prior is learned."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from ..options import PerBand, for_each_band
from ..priors.images import Bands, Cells, band_groups
from .measuring.measures import Measures
from .recognition.metadata import BandMetadata
from .recognition.names import Role
from .recognition.odds import Opinion

_LEAST_SAMPLES = 12


@dataclass(frozen=True)
class Encoding:
    """How a raster stores its values."""

    dtype: str
    limits: tuple[float, float]  # the least and the greatest value that it can hold
    bit_depth: int
    has_palette: bool = False
    bands: tuple[BandMetadata, ...] = ()

    @property
    def is_integer(self) -> bool:
        return np.dtype(self.dtype).kind in "iu"

    @property
    def has_bits(self) -> bool:
        """Whether its values are words as a downlink sends them, of 8 or 16 bits."""
        return self.is_integer and np.dtype(self.dtype).itemsize <= 2


@dataclass(frozen=True)
class SceneSample:
    """Bands are restored in `groups` that share cliques; `images` has the mosaic of each."""

    cells: Cells
    encoding: Encoding
    seed: int
    groups: list[slice]
    repaired: list[Bands] | None = None
    roles: list[Role] = field(default_factory=list, init=False)  # kept here by `roles.roles_of`

    @classmethod
    def of(cls, cells: Cells, encoding: Encoding, seed: int) -> SceneSample:
        count = len(cells.pixels)
        varied = [band.tobytes() for band in cells.pixels if band.min() < band.max()]
        # Copies of a band, as in grey stored as RGB, share their noise, which would pass for scene.
        has_copies = len(set(varied)) < len(varied)
        groups = [slice(i, i + 1) for i in range(count)] if has_copies else band_groups(count)
        return cls(cells, encoding, seed, groups)

    def __getstate__(self) -> dict[str, object]:
        """What was worked out from the cells is larger than they are, and stays behind."""
        return {x.name: getattr(self, x.name) for x in fields(self)}

    def grouped(self, groups: list[slice]) -> SceneSample:
        return replace(self, groups=groups, repaired=None)

    @cached_property
    def images(self) -> list[Bands]:
        return self.repaired or [Bands.mosaic(self.cells, group) for group in self.groups]

    def restored_as(self, images: list[Bands]) -> SceneSample:
        """The same cells, once some damage has been taken out of `images`."""
        values = np.concatenate([image.cells(self.cells).pixels for image in images])
        return replace(
            self, cells=self.cells.with_values(values, self.cells.valid), repaired=images
        )

    @cached_property
    def opinion(self) -> Opinion:
        return Opinion.of(self.cells, self.encoding.bands)

    @property
    def log_odds(self) -> dict[str, np.ndarray]:
        """Of the kinds of damage and the scales of SAR that `recognition.odds` knows."""
        return self.opinion.log_odds

    def random(self, group: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng((self.seed, group, purpose))

    def in_group(self, parameter: PerBand, group: int) -> tuple[float, ...]:
        """A parameter's value for each band of a group; 0 if it is not set."""
        return for_each_band("", parameter or 0.0, len(self.cells.pixels))[self.groups[group]]

    def measure(self, images: Iterable[Bands], limits: Iterable[float] = ()) -> Measures:
        """The noise in a version of `images`. Values at the `limits` count as clipped."""
        return Measures.of([image.cells(self.cells) for image in images], tuple(limits))

    @cached_property
    def noisy(self) -> list[Bands]:
        """Without the areas of one value, in which there is no noise to measure."""
        return [image.without_flat_areas() for image in self.images]

    @cached_property
    def measures(self) -> Measures:
        return self.measure(self.noisy, self.encoding.limits if self.encoding.is_integer else ())


def has_enough(data: Bands) -> bool:
    return bool(data.valid.sum() >= _LEAST_SAMPLES)

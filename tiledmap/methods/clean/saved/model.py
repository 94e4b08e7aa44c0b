"""What `clean` learns from a raster, and whether that suits another raster and other options."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import numpy as np

from ....damage.base import OnBlocks
from ....damage.gaps.fills import Fill, FillLabels
from ....damage.judging import Judgement
from ....damage.registry import PARAMETERS
from ....damage.resolution import OnCoarseGrid
from ....damage.sample import Encoding
from ....errors import UsageError
from ....options import flag_name
from ....priors.mixture import Clique
from ....raster.info import RasterInfo
from ...psf_option import load_psf
from ...survey import encoding_of
from .. import Clean
from ..stack import Stack
from ..stage import Step

SETTLED = ("noise", *PARAMETERS, "stripes", "psf")  # the options for which a model stands
_ANOTHER = "save a model from a raster like it, or drop --model"


@dataclass(frozen=True)
class Restorer:
    """What was learned for one group of bands."""

    bands: list[int]
    steps: list[Any]  # the operators of one `Step`
    fill: Fill | FillLabels | None = None  # it is applied once the holes are judged

    @classmethod
    def of(cls, bands: list[int], steps: list[Any]) -> Restorer:
        """Sets the step that fills apart from those before it."""
        last = steps[-1].step if steps and isinstance(steps[-1], OnBlocks) else None
        if isinstance(last, Fill | FillLabels):
            return cls(bands, steps[:-1], last)
        return cls(bands, steps)

    def step(self, date: int) -> Step:
        return Step(self.bands, [date], self.steps)


@dataclass(frozen=True)
class Model:
    """Everything that is needed to restore a raster without looking at its sample."""

    encoding: Encoding
    shape: tuple[int, int]
    asked: dict[str, Any]  # the settled options, as they were given
    used: dict[str, Any]  # and with the estimates filled in
    max_gap: int  # 0 if it has not learned to fill
    judgements: list[Judgement]
    destripers: list[Restorer]  # in their order; they hold only for the raster they came from
    restorers: list[Restorer]
    estimates: dict[str, Any]  # as reports give them
    summary: str
    fingerprint: str = ""  # of that raster, once the model is saved

    @classmethod
    def of(cls, stack: Stack, asked: Clean, used: Clean, estimates: dict[str, Any]) -> Model:
        own = [step for x in stack.findings if not x.is_general for step in x.steps]
        return cls(
            encoding=encoding_of(stack.info),
            shape=stack.info.bounds.shape,
            asked=settled_options(asked),
            used=settled_options(used),
            max_gap=asked.max_gap * asked.fill,
            judgements=stack.judgements,
            destripers=[Restorer(step.bands, list(step.operators)) for step in own],
            restorers=stack.restorers,
            estimates=estimates,
            summary=" ".join(filter(None, (x.sentence for x in stack.findings))),
            fingerprint=stack.take_fingerprint(),
        )

    def gap_to_fill(self, method: Clean) -> int:
        return method.max_gap if self.max_gap and method.has_max_gap else self.max_gap

    def as_options(self, method: Clean) -> Clean:
        """The method that does by its options what `method` does by this model."""
        gaps = {"fill": True, "max_gap": self.gap_to_fill(method)} if self.max_gap else {}
        options: dict[str, Any] = self.used | gaps
        return replace(method, model=None, **options)


def settled_options(method: Clean) -> dict[str, Any]:
    """A PSF is given by its values, as its file may not travel with the model."""
    options = {name: getattr(method, name) for name in SETTLED}
    return options | {"psf": method.psf and tuple(map(tuple, load_psf(method.psf).tolist()))}


def check_options(model: Model, method: Clean) -> None:
    """Options may repeat what the model was saved with, or what it found."""
    for name, value in settled_options(method).items():
        own = model.asked[name], model.used[name]
        if value not in (None, "auto") and _briefly(value) not in map(_briefly, own):
            raise UsageError(
                f"{flag_name(name)} contradicts the model {method.model}; "
                "drop it, or save another model with it"
            )
    if method.fill and not model.max_gap:
        raise UsageError(
            f"the model {method.model} has not learned to fill; save one with --fill=True"
        )


def _briefly(value: Any) -> Any:
    return value[0] if isinstance(value, tuple) and len(set(value)) == 1 else value


def check_raster(model: Model, info: RasterInfo, name: str) -> None:
    for wanted, found in _differences(model, info):
        raise UsageError(f"the model {name} is for {wanted}, and the raster {found}; {_ANOTHER}")


def _differences(model: Model, info: RasterInfo) -> Iterator[tuple[str, str]]:
    own, other = model.encoding, encoding_of(info)
    if (count := len(own.bands)) != len(other.bands):
        yield f"{count} band{'s' * (count > 1)}", f"has {len(other.bands)}"
    if own.dtype != other.dtype:
        yield own.dtype, f"holds {other.dtype}"
    if own.bit_depth != other.bit_depth and any(
        x.verdict.noise == "bitflip" for x in model.judgements
    ):
        yield f"words of {own.bit_depth} bits", f"has {other.bit_depth}"
    if other.has_palette and other.bit_depth > 1 and not own.has_palette:
        yield "plain values", "has a colour table"
    names, others = ([band.name.strip() for band in x.bands] for x in (own, other))
    if names != others and sorted(names) == sorted(others):
        yield "bands in another order", "needs --bands to match it"
    for one, another in zip(own.bands, other.bands, strict=True):
        # An array declares no units, and so contradicts none.
        units = (one.scale, one.offset), (another.scale, another.offset)
        if (1, 0) not in units and not np.allclose(*units, atol=0):
            yield "a scale and offset of {:g} and {:g}".format(*units[0]), "declares others"
    rows, columns = np.minimum(_widest_clique(model), model.shape)
    if info.height < rows or info.width < columns:
        yield f"at least {columns} x {rows} pixels", f"has {info.width} x {info.height}"


def _widest_clique(model: Model) -> np.ndarray:
    """Its rows and columns, in the raster's own pixels."""
    sides = [(1, 1)]
    for step in (x for restorer in model.restorers for x in (*restorer.steps, restorer.fill)):
        factor = step.grid.factor if isinstance(step, OnCoarseGrid) else 1
        sides += [(factor * x.rows, factor * x.columns) for x in _cliques_in(step)]
    return np.asarray(np.max(sides, axis=0))


def _cliques_in(value: Any) -> Iterator[Clique]:
    if isinstance(value, Clique):
        yield value
    elif is_dataclass(value) or isinstance(value, list | tuple):
        for part in vars(value).values() if is_dataclass(value) else value:
            yield from _cliques_in(part)

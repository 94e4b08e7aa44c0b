"""What a method is. Importing one loads nothing heavy: its rounds are imported when it runs."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, cast

from ..options import Options, command_line

if TYPE_CHECKING:
    from ..engine.job import Job
    from ..engine.layer import Layer
    from ..engine.planning import Footprint
    from ..engine.scene import Staged
    from ..raster.info import RasterInfo


@dataclass(frozen=True)
class Outcome:
    layer: Layer
    used: Method  # the method with its estimated options filled in
    estimates: dict[str, Any] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    diagnostics: dict[str, int] = field(default_factory=dict)
    side_layers: dict[str, Layer] = field(default_factory=dict)  # by the output's location
    categorical: bool = False


class Rounds(Protocol):
    def footprint(self, method: Any, info: RasterInfo) -> Footprint:
        """Refuse a raster that does not suit the method, or say what its tasks need."""

    def run(self, method: Any, job: Job, staged: Staged) -> Outcome:
        """Estimate, and run the rounds. It must do the same when it is called again."""


@dataclass(frozen=True)
class Method(Options):
    """Options as fields, and the hooks through which a run uses them. The hooks are not public."""

    _command: ClassVar[str]

    @property
    def _keeps_labels(self) -> bool:
        """Whether it suits a palette image, whose values are only names."""
        return False

    def _rounds(self) -> Rounds:
        """By default the module `rounds` of the method's package."""
        return cast("Rounds", import_module(f"{type(self).__module__}.rounds"))

    def _output_info(self, info: RasterInfo) -> RasterInfo:
        return info

    def _side_inputs(self) -> tuple[str, ...]:
        """Other files that the result depends on."""
        return ()

    def _side_outputs(self, info: RasterInfo) -> dict[str, RasterInfo]:
        return {}

    def _values(self) -> dict[str, Any]:
        return {declared.name: getattr(self, declared.name) for declared in fields(self)}

    def _given(self, trait: str) -> dict[str, Any]:
        """The options with this trait that differ from their defaults."""
        chosen = (
            f for f in fields(self) if f.metadata[trait] and getattr(self, f.name) != f.default
        )
        return {f.name: getattr(self, f.name) for f in chosen}

    def _flags(self) -> str:
        """Only the options that bear on the pixels, so that equal results carry equal tags."""
        return command_line(self._given("affects_pixels"), self._given("repeat"))

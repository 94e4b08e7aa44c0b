"""What a method is. Importing one loads nothing heavy: its rounds are imported when it runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar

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
    side_layers: dict[str, Layer] = field(default_factory=dict)  # by the output's location
    categorical: bool = False


@dataclass(frozen=True)
class Method(Options, ABC):
    """Options as fields, and the hooks through which a run uses them. The hooks are not public."""

    _command: ClassVar[str]

    @abstractmethod
    def _footprint(self, info: RasterInfo) -> Footprint:
        """Refuse a raster that does not suit the method, or say what its tasks need."""

    @abstractmethod
    def _run(self, job: Job, staged: Staged) -> Outcome:
        """Estimate, and run the rounds. It must do the same again when it is called again."""

    def _output_info(self, info: RasterInfo) -> RasterInfo:
        return info

    def _side_inputs(self) -> tuple[str, ...]:
        """Other files that the result depends on."""
        return ()

    def _side_outputs(self, info: RasterInfo) -> dict[str, RasterInfo]:
        return {}

    def _values(self) -> dict[str, Any]:
        return {declared.name: getattr(self, declared.name) for declared in fields(self)}

    def _flags(self) -> str:
        """The command-line options that differ from the defaults."""
        given = [f for f in fields(self) if getattr(self, f.name) != f.default]
        repeated = [f.name for f in given if f.metadata.get("repeat")]
        return command_line({f.name: getattr(self, f.name) for f in given}, repeated)

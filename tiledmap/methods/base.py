"""What a method is. Importing one loads nothing heavy: its rounds are imported when it runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from ..options import Options, command_line

if TYPE_CHECKING:
    from ..engine.job import Job
    from ..engine.layer import Layer, Planes
    from ..engine.planning import Footprint
    from ..engine.scene import Staged, StagedSeries
    from ..raster.info import RasterInfo

_RELEASED_NAMES = {"_rounds": "load_rounds"} | {
    f"_{name}": name
    for name in ("command", "keeps_labels", "output_info", "side_inputs", "side_outputs")
}


@dataclass(frozen=True)
class Outcome:
    """What a method's rounds hand back."""

    layer: Layer
    used: Method  # the method with its estimated options filled in
    estimates: dict[str, Any] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    diagnostics: dict[str, int] = field(default_factory=dict)
    side_layers: Mapping[str, Planes] = field(default_factory=dict)  # by the output's location
    categorical: bool = False
    documents: Mapping[str, bytes] = field(default_factory=dict)  # by their location
    class_bands: Sequence[int] = ()  # the data bands that hold labels, if only some do
    fingerprint: str = ""  # of the staged scene, if estimating has taken it on the way


class Rounds(Protocol):
    def footprint(self, method: Any, info: RasterInfo) -> Footprint:
        """Refuse a raster that does not suit the method, or say what its tasks need."""

    def run(self, method: Any, job: Job, staged: Staged) -> Outcome:
        """Estimate, and run the rounds. It must do the same when it is called again."""


class SeriesRounds(Protocol):
    """The same for several dates. `info` is that of any one of them."""

    def footprint(self, method: Any, info: RasterInfo, dates: int) -> Footprint: ...

    def run(self, method: Any, job: Job, series: StagedSeries) -> list[Outcome]:
        """One outcome for each date. Reports add up the counts, and give the first's estimates."""


class DateByDate:
    """Restores each date as a raster of its own."""

    @staticmethod
    def footprint(method: Method, info: RasterInfo, dates: int) -> Footprint:
        return method.load_rounds().footprint(method, info)

    @staticmethod
    def run(method: Method, job: Job, series: StagedSeries) -> list[Outcome]:
        outcomes = []
        for date, staged in enumerate(series.dates):
            with job.muted(date > 0):
                outcomes.append(method.load_rounds().run(method, job, staged))
        if len(outcomes) == 1:
            return outcomes
        job.note(f"Each of the {len(outcomes)} dates is taken alone; the figures are the first's.")
        return [replace(outcome, used=method) for outcome in outcomes]


@dataclass(frozen=True)
class Reading:
    """How a method wants its input to be read."""

    series: bool = False  # several rasters, or else the bands of one, are the dates of a series
    time_axis: bool = False  # bands that run along time are such dates, without being asked
    copies: int | None = None  # one raster stands for this many dates
    max_days: float | None = None
    mask: str | None = None
    mask_values: Sequence[float] = ()
    mask_bits: Sequence[int] = ()
    own_mask: bool = False  # without another, a product's quality layer is the mask
    distrusts: bool = False  # it may take samples of a series away, so each band needs a mask
    every: str | None = None  # these two are as the options of `clean`
    between: str | None = None

    @property
    def has_schedule(self) -> bool:
        """Whether other times are written than those that are read."""
        return bool(self.every or self.between)


@dataclass(frozen=True)
class Method(Options):
    """A frozen dataclass whose fields are its options. Every method sets `command` and writes
    `load_rounds`; the other extension points have defaults.
    """

    command: ClassVar[str]  # its name at the shell and in reports

    def __init_subclass__(cls) -> None:
        # Methods written for release 0.1.0 define the extension points under these names.
        for old, new in _RELEASED_NAMES.items():
            if old in vars(cls) and new not in vars(cls):
                setattr(cls, new, vars(cls)[old])

    @property
    def keeps_labels(self) -> bool:
        """Whether it suits a palette image, whose values are only names."""
        return False

    def check(self) -> None:
        """Refuse, once for a whole batch, what is wrong whatever the raster."""

    def is_local(self, dates: int) -> bool:
        """Whether, once it has estimated, a window of its result needs only the pixels around."""
        return False

    def load_rounds(self) -> Rounds:
        """The code that runs it. Import that in here, so that `--help` does not load it."""
        raise NotImplementedError

    def load_series_rounds(self) -> SeriesRounds:
        """The code that runs it on several dates."""
        return DateByDate()

    def how_to_read(self) -> Reading:
        return Reading()

    def output_info(self, info: RasterInfo) -> RasterInfo:
        """How the result is stored, if not as the input is."""
        return info

    def side_inputs(self) -> tuple[str, ...]:
        """Other files that the result depends on."""
        return ()

    def picture_file(self) -> str | None:
        """Where the run is to be drawn. It is among the `documents`, but the run makes it."""
        return None

    def documents(self) -> tuple[str, ...]:
        """Further files that it writes, which are no rasters."""
        return ()

    def side_outputs(self, info: RasterInfo) -> dict[str, RasterInfo]:
        """Further rasters that it writes, by location. For a series of files that is a folder."""
        return {}

    @property
    def has_side_outputs(self) -> bool:
        return bool(self.given_options("one_scene") or self.given_options("per_output"))

    def option_values(self) -> dict[str, Any]:
        return {declared.name: getattr(self, declared.name) for declared in fields(self)}

    def given_options(self, trait: str) -> dict[str, Any]:
        """The options with this trait that differ from their defaults."""
        chosen = (
            f for f in fields(self) if f.metadata[trait] and getattr(self, f.name) != f.default
        )
        return {f.name: getattr(self, f.name) for f in chosen}

    def as_flags(self) -> str:
        """Only the options that bear on the pixels, so that equal results carry equal tags."""
        return command_line(self.given_options("affects_pixels"), self.given_options("repeat"))

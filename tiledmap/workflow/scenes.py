"""One scene of a batch, from its name to its output: restored, skipped or failed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..engine.destination import clear_leftovers, is_finished
from ..errors import ClusterError, TiledmapError
from ..methods.base import Method
from ..raster.series.dates import Series
from ..raster.source import Source
from ..raster.storage.locations import last_name
from . import restoring
from .finished import checked_cube, checked_output, is_other_command, may_hold_cloud
from .opening import open_input
from .report import Report
from .resources import storage_errors
from .run_options import RunOptions
from .side_outputs import check_described, side_files


class BatchScene(NamedTuple):
    number: int
    source: str
    target: str
    label: str

    def __repr__(self) -> str:
        return self.label  # Dask logs the arguments of a task that fails


@dataclass(frozen=True)
class Settled:
    """With neither a report nor an error, the scene was done before."""

    number: int
    report: Report | None = None
    error: TiledmapError | None = None
    made_with: str = ""  # the options that an output which was there records
    notes: tuple[str, ...] = ()  # those that are yet to be shown


def settle(method: Method, options: RunOptions, scene: BatchScene) -> Settled:
    """Restore it, skip it or fail it, whatever becomes of the other scenes."""
    try:
        return _settled(
            method, options, scene, open_input([scene.source], scene.target, method, options)
        )
    except ClusterError:
        raise  # the others would fail in the same way
    except TiledmapError as error:
        return Settled(scene.number, error=error.with_traceback(None))


def settle_if_small(
    method: Method, options: RunOptions, most_samples: int, scene: BatchScene
) -> Settled | int:
    """The whole of a scene as one task. It gives the number of one that needs more than a task.

    That includes any that fails here: it may fit in the memory of a run of its own, or be
    out of this worker's reach only.
    """
    try:
        source = open_input([scene.source], scene.target, method, options)
        dates = source.dates if isinstance(source, Series) else [source]
        samples = sum(date.info.bounds.area * len(date.info.bands) for date in dates)
        if samples > most_samples and not _is_done(scene, options):
            return scene.number
        settled = _settled(method, options, scene, source)
    except TiledmapError:
        return scene.number
    return replace(settled, notes=tuple(settled.report.notes)) if settled.report else settled


def _is_done(scene: BatchScene, options: RunOptions) -> bool:
    with storage_errors():
        return not options.overwrite and is_finished(scene.target)


def _settled(
    method: Method, options: RunOptions, scene: BatchScene, source: Source | Series
) -> Settled:
    sides: dict[str, Any] = side_files(method, last_name(scene.target))
    method = replace(method, **sides) if sides else method
    if not _is_done(scene, options):
        return Settled(scene.number, restoring.restore(source, scene.target, method, options))
    if isinstance(source, Series):
        made = checked_cube(source, scene.target)
    else:
        made = checked_output(source, scene.target)
    with storage_errors():
        check_described(scene.target, sides)
        clear_leftovers(scene.target)
    recorded = made.tags.get("", {}).get("TILEDMAP_OPTIONS", "")
    note = f"{scene.target} was made with other options ({recorded}), and is kept."
    differs = bool(recorded) and is_other_command(recorded, method, options)
    old = may_hold_cloud(scene.target, made, method) if isinstance(source, Series) else ()
    return Settled(scene.number, made_with=recorded, notes=(note,) * differs + old)

"""The way from source to output: check, plan, stage, restore, stitch, report."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import TypeVar

from .engine.destination import check_distinct
from .engine.job import Job
from .engine.planning import Footprint
from .engine.scene import Staged
from .engine.staging import stage
from .errors import UsageError
from .locations import normalised
from .methods.base import Method, Outcome
from .options import for_each_band
from .raster.capacity import check_output
from .raster.info import RasterInfo
from .raster.provenance import SOURCE_TAG, fingerprint
from .raster.selection import Selection
from .raster.sink import Request
from .raster.source import Source
from .report import Report
from .run import Context, Run, flags
from .settings import Settings
from .version import __version__

Result = TypeVar("Result")


def check_method(method: object) -> None:
    if not isinstance(method, Method):
        raise UsageError(f"the method must be an instance such as tiledmap.Clean(), not {method!r}")


def _footprint(method: Method, source: Selection) -> Footprint:
    """Also refuses a method that does not suit the raster."""
    check_method(method)
    info = source.info
    if info.has_palette and info.bit_depth > 1 and not method.keeps_labels:
        raise UsageError(
            f"{source.name} has a colour table, so its values are labels; use sample, or clean "
            "without noise options, or expand it with gdal_translate -expand"
        )
    for name, value in method.given_options("per_band").items():
        for_each_band(name, value, len(info.data_bands))
    return method.load_rounds().footprint(method, info)


def _outputs(
    output: str | None, method: Method, info: RasterInfo, settings: Settings
) -> dict[str, tuple[RasterInfo, Request]]:
    """By location, the main one first. Only that one takes the format's options."""
    options = {key.upper(): value for key, _, value in (x.partition("=") for x in settings.co)}
    main = {output: (method.output_info(info), Request(settings.cog, options))} if output else {}
    sides = {name: (layout, Request()) for name, layout in method.side_outputs(info).items()}
    check_distinct([*main, *map(normalised, sides)], ())
    return main | sides


def restore(
    source: Source,
    output: str | None,
    method: Method,
    context: Context,
    take: Callable[[Outcome], object] = lambda outcome: None,
    keeper: ExitStack | None = None,
) -> Report:
    """Restore into the file `output`, or else let `take` have the result.

    The work directory is removed on return, unless a `keeper` is given to hold it for longer.
    """
    chosen, settings = context.select(source), context.settings
    footprint = _footprint(method, chosen)
    outputs = _outputs(output, method, chosen.info, settings)
    remarks = [remark for name, wish in outputs.items() for remark in check_output(name, *wish)]
    with ExitStack() as stack:
        run = Run(stack, chosen, context)
        run.claim(list(outputs), method.side_inputs())
        identity = run.identity(method) if output else None
        job = run.open_job(footprint, identity, run.destinations.get(output or ""), keeper or stack)
        run.check_disk(job, footprint, {name: layout for name, (layout, _) in outputs.items()})
        for remark in remarks:
            job.note(remark)

        def drive() -> Report:
            staged = stage(job, chosen)
            origin = (
                fingerprint(chosen.info, staged.scene.layer.read, settings.bands) if outputs else ""
            )
            outcome = method.load_rounds().run(method, job, staged)
            command = f"{method.command} {flags(outcome.used, settings)}".strip()
            tags = {
                "TILEDMAP_VERSION": __version__,
                "TILEDMAP_OPTIONS": command,
                SOURCE_TAG: origin,
            }
            for name, (layout, request) in outputs.items():
                layer = outcome.side_layers.get(name, outcome.layer)
                request = replace(request, categorical=outcome.categorical and name == output)
                run.write(job, name, layer, layout.with_tags(tags), request)
            take(outcome)
            return run.report(job, staged, outcome, output)

        return run.publish(job.complete(drive))


def inspect(
    source: Source,
    needs: Callable[[RasterInfo], Footprint],
    context: Context,
    examine: Callable[[Job, Staged], Result],
) -> Result:
    """Stage a raster and look at it, writing nothing."""
    chosen = context.select(source)
    footprint = needs(chosen.info)
    with ExitStack() as stack:
        run = Run(stack, chosen, context)
        job = run.open_job(footprint, None, None, stack)
        run.check_disk(job, footprint, {})
        return job.complete(lambda: examine(job, stage(job, chosen)))

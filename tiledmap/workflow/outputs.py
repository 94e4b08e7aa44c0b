"""The files that a run writes: checked and claimed before the work, and published after it."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path

from ..engine.destination import check_distinct, claim, overlays
from ..engine.job import Job
from ..engine.stitching import stitch
from ..methods.base import Method, Outcome
from ..raster.capacity import check_output
from ..raster.locations import normalised
from ..raster.sink import Request
from ..raster.source import Source
from .report import Report
from .run_options import RunOptions


class Outputs:
    """The main raster, if there is one, any further ones of the method, and the report."""

    def __init__(self, main: str | None, source: Source, method: Method, options: RunOptions):
        """Refuses a format that cannot hold the result."""
        self.main, self.options, info = main, options, source.info
        pairs = (option.partition("=") for option in options.co)
        request = Request(options.cog, {key.upper(): value for key, _, value in pairs})
        sides = {name: (layout, Request()) for name, layout in method.side_outputs(info).items()}
        check_distinct([*filter(None, [main]), *map(normalised, sides)], ())
        self.rasters = ({main: (method.output_info(info), request)} if main else {}) | sides
        self.remarks = [x for name, form in self.rasters.items() for x in check_output(name, *form)]
        own = (source.name, *source.files) if source.files else ()
        self.inputs = (*own, *map(normalised, method.side_inputs()))

    def claim(self, stack: ExitStack) -> None:
        """Lock the outputs against other runs until `stack` closes."""
        names = [*self.rasters, *filter(None, [self.options.report])]
        places = list(map(normalised, names))
        check_distinct([*places, *chain(*map(overlays, places))], self.inputs)
        claims = (stack.enter_context(claim(place, self.options.overwrite)) for place in places)
        self.destinations = dict(zip(names, claims, strict=True))

    def draft_bytes(self) -> dict[str, float]:
        copies = 2.4 if self.options.cog else 1  # a GeoTIFF, its copy, and the overviews
        return {
            os.path.dirname(self.destinations[name].draft): copies * x.bounds.area * x.pixel_bytes
            for name, (x, _) in self.rasters.items()
        }

    def write_drafts(self, job: Job, outcome: Outcome, tags: dict[str, str]) -> None:
        for name, (layout, request) in self.rasters.items():
            layer = outcome.side_layers.get(name, outcome.layer)
            destination = self.destinations[name]
            categorical = outcome.categorical and name == self.main
            request = replace(request, categorical=categorical, threads=job.tiling.threads)
            stitch(job, layer, layout.with_tags(tags), destination.draft, request)
            check_distinct(sides := list(destination.side_files()), self.inputs)
            for side in sides:
                job.note(f"Some metadata is in {os.path.basename(side)}; keep it with the raster.")

    def publish(self, report: Report) -> None:
        if self.options.report:
            Path(self.destinations[self.options.report].draft).write_text(report.to_json(), "utf-8")
        for destination in reversed(self.destinations.values()):  # the main output marks success
            destination.publish()

"""The files that a run writes: checked and claimed before the work, and published after it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.bundles import run_in_order
from ..engine.destination import (
    Destination,
    check_distinct,
    claim,
    claim_series,
    overlays,
    publishing_series,
)
from ..engine.job import Job
from ..engine.layer import Planes, View
from ..engine.planning import Footprint
from ..engine.stitching import copies_on_disk, stitch, stitch_cube
from ..engine.workspace import digest
from ..errors import UsageError
from ..geometry import Window
from ..methods.base import Method, Outcome
from ..raster.formats.capacity import check_output
from ..raster.info import Georeferencing, RasterInfo
from ..raster.provenance import SOURCE_TAG, fingerprint, of_bands
from ..raster.series.cube import Variable
from ..raster.series.cube_output import CUBE_FORMATS
from ..raster.series.dates import Series
from ..raster.sink import Request
from ..raster.source import band_of
from ..raster.storage.locations import extension, last_name, normalised, parent_of
from .inputs import Inputs
from .report import Report
from .run_options import RunOptions
from .side_outputs import plan_side_outputs, side_cube

SERIES_TAG = "TILEDMAP_SERIES"
_MOST_NAMED = 3


def series_tag(series: Series) -> str:
    """`VERSION:DATES:DIGEST`, by which each file knows the series that it was restored with."""
    return f"1:{len(series.file_names)}:{digest(repr(sorted(series.outputs)) + series.made_from)}"


def _fingerprint(source: tuple[RasterInfo, Sequence[int] | None, Planes]) -> str:
    info, bands, planes = source
    return fingerprint(info, planes.read, bands, planes.grid)


def _one_band(planes: Planes, band: int, layout: RasterInfo) -> Planes:
    """Its last plane is the mask that all bands share, if there is one."""
    chosen = [band, -1][: layout.planes]
    return View(planes.url, planes.grid, len(chosen), partial(_read_planes, planes, chosen))


def _read_planes(planes: Planes, chosen: list[int], window: Window) -> np.ndarray:
    return planes.read(window)[chosen]


class Outputs:
    """The main raster, cube or folder of dates; any further rasters of the method; the report."""

    def __init__(
        self,
        main: str | None,
        inputs: Inputs,
        method: Method,
        options: RunOptions,
        place: Georeferencing | None = None,
    ):
        """Refuses a format that cannot hold the result."""
        self.main, self.options, self.read = main, options, inputs
        self.file_names, self.cube = list(inputs.series.outputs), inputs.series.cube
        pairs = (option.partition("=") for option in options.co)
        request = Request(options.cog, {key.upper(): value for key, _, value in pairs})
        self.sides = plan_side_outputs(method, inputs, place)
        self.documents = method.documents()
        asked = dict.fromkeys(side.asked for side in self.sides.values())
        check_distinct([*filter(None, [main]), *map(normalised, [*asked, *self.documents])], ())
        self.mains = self._main_parts()
        self.layouts = {
            name: method.output_info(self._layout(*x)) for name, x in self.mains.items()
        }
        self.rasters = {name: (x, request) for name, x in self.layouts.items() if not self.cube}
        self.rasters |= {k: (x.layout, Request()) for k, x in self.sides.items() if not x.is_cube}
        self.remarks = [x for name, form in self.rasters.items() for x in check_output(name, *form)]
        if self.cube:
            self._check_cube(request)
        own = *inputs.named, *inputs.files, *inputs.mask_files
        self.inputs = (*dict.fromkeys(own), *map(normalised, method.side_inputs()))

    def _main_parts(self) -> dict[str, tuple[int, int | None]]:
        """As `Series.outputs`, by location."""
        if self.main is None:
            return {}
        files = self.read.series.outputs.items()
        return {f"{self.main}/{name}": x for name, x in files} or {self.main: (0, None)}

    def _layout(self, date: int, band: int | None) -> RasterInfo:
        source = self.read.whole or self.read.chosen[date]
        return source.info if band is None else band_of(source, band).info.with_shared_nodata()

    def _check_cube(self, request: Request) -> None:
        assert self.cube
        self.cube.result(self.read.bands, None)
        if self.main and extension(self.main) not in CUBE_FORMATS:
            names = ", ".join(str(x.name) for x in self.cube.variables)
            raise UsageError(
                f"{self.cube.name} is a cube ({names}) that {self.main} cannot hold; "
                "write a .zarr or a .nc, or name one variable of (time, y, x) as the input"
            )
        if request != Request():
            raise UsageError("--cog and --co do not apply to a cube; drop them")

    def claim(self, stack: ExitStack) -> None:
        """Lock the outputs against other runs until `stack` closes."""
        overwrite = self.options.overwrite
        names = [*self.layouts, *self.sides, *self.documents, *filter(None, [self.options.report])]
        places = list(map(normalised, names))
        check_distinct([*places, *chain(*map(overlays, places))], self.inputs)
        claims: list[Destination] = []
        if self.main and self.file_names:
            claims += stack.enter_context(claim_series(self.main, self.file_names, overwrite))
            # A run that was cut off while it published its dates has published its report.
            overwrite |= any(destination.overwrite for destination in claims)
        if self.file_names:
            claims += self._claim_side_folders(stack, overwrite)
        claims += [stack.enter_context(claim(place, overwrite)) for place in places[len(claims) :]]
        self.destinations = dict(zip(names, claims, strict=True))

    def _claim_side_folders(self, stack: ExitStack, overwrite: bool) -> Iterator[Destination]:
        for folder, files in groupby(self.sides, parent_of):
            names = list(map(last_name, files))
            yield from stack.enter_context(claim_series(folder, names, overwrite))

    def home(self) -> Destination | None:
        """The main output, or the first date of it, beside which the work is kept."""
        return next((self.destinations[name] for name in self.layouts), None)

    def draft_bytes(self) -> dict[str, float]:
        return {os.path.dirname(x.draft): draft for x, draft, _ in self._bytes_on_disk()}

    def with_writing(self, footprint: Footprint) -> Footprint:
        """Outputs are written one by one, when the method has no more use for its own disk."""
        most = max((work for *_, work in self._bytes_on_disk()), default=0)
        area = self.read.info.bounds.area * len(self.read.dates)
        return replace(footprint, disk=max(footprint.disk, most / area))

    def _bytes_on_disk(self) -> Iterator[tuple[Destination, float, float]]:
        """What each output takes uncompressed, as a draft and in the work directory."""
        for name, layout in (self.layouts | {k: x.layout for k, x in self.sides.items()}).items():
            request = self.rasters[name][1] if name in self.rasters else Request()
            dates = 1 if name in self.rasters else len(self.read.dates)
            size = dates * layout.bounds.area * layout.pixel_bytes
            draft, work = copies_on_disk(self.destinations[name], request)
            yield self.destinations[name], draft * size, work * size

    def origins(
        self, job: Job, staged: Sequence[Planes], outcomes: Sequence[Outcome]
    ) -> list[dict[str, str]]:
        """For each main raster, the tags by which it knows its source."""
        inputs = self.read
        if not self.rasters:
            return []
        series = {SERIES_TAG: series_tag(inputs.series)} if self.file_names else {}
        if inputs.series.made_from:  # a period has no one source
            return [series] * len(outcomes)
        sources = list(zip(inputs.chosen, staged, strict=True))
        if inputs.whole:
            sources = [(inputs.whole, inputs.joined(staged))]
        if len(outcomes) == 1 and outcomes[0].fingerprint:
            found = [of_bands(outcomes[0].fingerprint, inputs.bands)]
        else:
            found = run_in_order(
                job.executor, _fingerprint, [(x.info, x.numbers, y) for x, y in sources]
            )
        return [{SOURCE_TAG: each} | series for each in found]

    def write_drafts(
        self,
        job: Job,
        outcomes: Sequence[Outcome],
        results: Sequence[Planes],
        tags: dict[str, str],
        origins: list[dict[str, str]],
    ) -> None:
        """`results` are the dates' planes, as their own rasters have them."""
        for name in self.documents:
            Path(self.destinations[name].draft).write_bytes(outcomes[0].documents[name])
        if self.cube and self.main:
            like = self.cube.result(self.read.bands, self.layouts[self.main].nodata)
            self._write_cube(job, self.main, like, results, tags)
        for name, side in self.sides.items():
            if self.cube and side.is_cube:
                like = side_cube(self.cube, self.read.bands, side.layout)
                self._write_cube(job, name, like, side.planes(self.read, outcomes), tags)
        results = [self.read.joined(results)] if self.read.whole else results
        side_files: list[str] = []
        for name, (layout, request) in self.rasters.items():
            number, band = self.mains.get(name) or (self.sides[name].date or 0, None)
            destination = self.destinations[name]
            (layer,) = (
                [results[number]]
                if name in self.mains
                else self.sides[name].planes(self.read, outcomes)
            )
            layer = layer if band is None else _one_band(layer, band, layout)
            request = replace(request, threads=job.tiling.threads)
            if request.cog:
                outcome = outcomes[number]
                if band is not None:
                    outcome = replace(outcome, class_bands=[0] * (band in outcome.class_bands))
                request = self._with_codes(request, layout, outcome)
            stitch(job, layer, layout.with_tags(tags | origins[number]), destination, request)
            side_files += destination.side_files()
        check_distinct(side_files, self.inputs)
        if len(side_files) > _MOST_NAMED:
            first = os.path.basename(side_files[0])
            job.note(f"Some metadata is in files such as {first}; keep them with the rasters.")
        for file in side_files if len(side_files) <= _MOST_NAMED else ():
            job.note(f"Some metadata is in {os.path.basename(file)}; keep it with the raster.")

    def _with_codes(self, request: Request, layout: RasterInfo, outcome: Outcome) -> Request:
        """Tell the overviews which bands hold labels or flags."""
        from ..methods.survey import code_bands  # it loads the models of damage, which is slow

        bands = layout.data_bands
        are_all = outcome.categorical or len(outcome.class_bands) == len(self.read.info.data_bands)
        codes = {*code_bands(layout), *(bands[at] for at in outcome.class_bands)}
        return replace(request, categorical=are_all, codes=tuple(sorted(codes)))

    def _write_cube(
        self,
        job: Job,
        name: str,
        like: tuple[Any, list[Variable]],
        results: Sequence[Planes],
        tags: dict[str, str],
    ) -> None:
        layout = self.layouts[name] if name in self.layouts else self.sides[name].layout
        dataset, variables = like[0].assign_attrs(tags), like[1]
        stitch_cube(job, results, layout, self.destinations[name], dataset, variables)

    def publish(self, report: Report) -> None:
        if self.options.report:
            Path(self.destinations[self.options.report].draft).write_text(report.to_json(), "utf-8")
        with ExitStack() as stack:
            if self.main and self.file_names and (first := self.home()):
                stack.enter_context(publishing_series(self.main, self.file_names, first.lock))
            for destination in reversed(self.destinations.values()):  # the main one marks success
                destination.publish()

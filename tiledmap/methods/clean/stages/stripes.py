"""The stage for dead lines and stripes, which go before any other damage is judged."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from ....engine.planning import Footprint
from ....raster.info import RasterInfo
from .. import Clean
from ..saved.model import Model, Restorer
from ..stack import Stack, in_batches
from ..stage import Finding, Stage
from ..wording import dropped_stripes, stripes_summary
from .dead_lines import find_dead_lines
from .fading_lines import find_fading
from .stripe_search import Found, find_stripes, measure
from .wide_bands import find_wide_bands

Reports = dict[int, list[dict[str, Any]]]  # of each date's lines
_SEARCHES: dict[Any, Any] = {
    "dead": find_dead_lines,
    "fading": find_fading,
    "banding": find_wide_bands,
}
_DIRECTIONS = 2  # in which a sensor may have stripes


class Stripes(Stage):
    label, is_read_again = "destriping", True

    def footprint(self, options: Clean, info: RasterInfo, dates: int) -> Footprint | None:
        return Footprint(0, 0, 2 * info.pixel_bytes) if _asked(options) != "none" else None

    def examine(self, stack: Stack, options: Clean) -> Iterator[list[Finding]]:
        """A series is destriped date by date, if one of its fullest dates has stripes."""
        if (asked := _asked(options)) == "none":
            return
        judged = stack.fullest_dates()
        ways = [asked] * _DIRECTIONS
        turns = ["dead", "fading", *ways, "banding"] if asked == "auto" else ["dead", *ways]
        reports = yield from _destripe(stack, judged, turns)
        if found := next(filter(None, reports.values()), []):
            words = stripes_summary(found, len(stack.info.data_bands))
            words += " Each date is destriped alone." * stack.is_series
            yield [Finding("stripes", words, (), {"stripes": found}, {"stripes": asked})]
            for dates in in_batches([x for x in range(len(stack.dates)) if x not in judged]):
                yield from _destripe(stack, dates, turns)

    def recall(self, stack: Stack, options: Clean, model: Model) -> Iterator[list[Finding]]:
        """Another raster is searched only for the sorts of line that the model's own had."""
        found = model.estimates["stripes"]
        if model.destripers and stack.dates[0].tiles:
            if stack.take_fingerprint() == model.fingerprint:
                yield [_finding(0, restorer) for restorer in model.destripers]
            else:
                stack.job.note("Stripes belong to one raster, so this one's own are measured.")
                ways = dict.fromkeys(
                    x["kind"] if x["kind"] in _SEARCHES else x["degrees"] for x in found
                )
                found = []
                for way in ways:
                    found += (yield from _destripe(stack, [0], [_NAMES.get(way, way)]))[0]
        yield [Finding("stripes", parameters={"stripes": found})]


_NAMES: dict[Any, str] = {0: "columns", 90: "rows"}


def _asked(options: Clean) -> str | float:
    """`--noise none` is a way to copy pixels exactly, so by default it leaves stripes too."""
    default = "none" if options.noise == "none" else "auto"
    return default if options.stripes is None else options.stripes


def _destripe(
    stack: Stack, dates: Sequence[int], turns: Sequence[str | float]
) -> Generator[list[Finding], None, Reports]:
    """Each turn looks for one of `_SEARCHES`, or for stripes in one more direction."""
    reports: Reports = {date: [] for date in dates}
    dates = [date for date in dates if stack.dates[date].tiles]
    tried: dict[int, list[float]] = {date: [] for date in dates}
    for asked in turns:
        found: Mapping[int, list[Found]]
        if asked in _SEARCHES:
            found = stack.look(dict.fromkeys(dates, _SEARCHES[asked]))
            for each in (x for own in found.values() for x in own if x.objection):
                stack.job.note(dropped_stripes(each.report["degrees"], each.objection))
            found = {date: [x for x in own if not x.objection] for date, own in found.items()}
        else:
            seen = stack.look({at: partial(find_stripes, asked, x) for at, x in tried.items()})
            tried = {at: [*tried[at], x] for at, (x, _) in seen.items() if x is not None}
            found = measure(stack.job, stack.dates, {at: x for at, (_, x) in seen.items()})
        for date, own in found.items():
            reports[date] += [x.report for x in own]
        yield [_finding(date, x.restorer) for date, own in found.items() for x in own]
    return reports


def _finding(date: int, restorer: Restorer) -> Finding:
    return Finding("stripes", steps=[restorer.step(date)], is_general=False)

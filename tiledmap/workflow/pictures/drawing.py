"""The picture of one run: of a scene, or of a series."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...engine.job import Job
from ...engine.scene import Staged
from ...methods.base import Method, Outcome
from ...raster.storage.locations import extension, last_name
from ...redaction import redact
from ..inputs import Inputs
from ..run_options import RunOptions
from . import page
from .colouring import Choice, Colouring
from .plots import plots
from .sheet import Panel, sheet
from .views import Pair, Shown, View, gather

_MOST_DATES, _DATES_ON_A_SHEET = 200, 8


def command_of(
    sources: Sequence[str], output: str | None, method: Method, options: RunOptions
) -> str:
    paths = [shlex.quote(redact(x)) for x in (*(sources or ["IN"]), output or "OUT")]
    return " ".join(["tiledmap", method.command, *paths, options.flags_with(method)]).strip()


def draw(
    job: Job,
    name: str,
    command: str,
    inputs: Inputs,
    written: Inputs,
    staged: Sequence[Staged],
    outcomes: Sequence[Outcome],
) -> bytes:
    """The content of the file `name`."""
    first, is_series = outcomes[0], len(outcomes) > 1
    choice = Choice.of(written.chosen[0].info, first.estimates.get("bands", ()), first.class_bands)
    days, dates = _sources(inputs, len(outcomes))
    order = np.argsort(days, kind="stable")
    order = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_DATES)).astype(int)]
    pairs, are_periods = [], bool(inputs.schedule and inputs.schedule.periods)
    for at in order.tolist():
        sides, date = outcomes[at].side_layers, dates[at]
        before = Shown(staged[date].scene.layer, inputs.dates[date], choice.bands)
        after = Shown(outcomes[at].layer, written.dates[at], choice.bands)
        title = written.series.labels[at] * (len(inputs.dates) > 1)
        title += f" (as on {inputs.labels[date]})" * are_periods
        pairs.append(
            Pair(
                title,
                before,
                after,
                sides.get(name),
                sides.get(getattr(first.used, "uncertainty", None) or ""),
            )
        )
    with job.working("writing"):
        views, places, step = gather(job, pairs)
    detail = places[0].after if places else None
    colouring = Colouring.learn(written.chosen[0].info, choice, [x.after for x in views], detail)
    if extension(name) == ".png":
        shown = np.linspace(0, len(views) - 1, min(len(views), _DATES_ON_A_SHEET)).astype(int)
        return sheet([panels(x, colouring) for x in (*(views[at] for at in shown), *places)])
    words = f"In {colouring.kind}. " + f"One pixel in {step} is shown along each side. " * (
        step > 1
    )
    words += f"{len(views)} of the {len(outcomes)} are shown. " * (len(views) < len(outcomes))
    words += "Drag across a picture: before is on the left, and after on the right."
    words += " Before is the date nearest to the period's middle." * are_periods
    body = [page.findings(job.notes, command), f"<h2>The whole scene</h2><p>{words}</p>"]
    if is_series:
        body += [
            page.stepped(views, colouring),
            plots(views, days[order], step, colouring, not are_periods),
        ]
    else:
        body += [
            page.wiped(
                replace(views[0], title=views[0].title or "Before and after"), colouring, True, True
            )
        ]
    body += ["<h2>Where most changed, pixel for pixel</h2>"] * bool(places)
    body += [page.wiped(x, colouring, True, True) for x in places]
    return page.page(last_name(redact(inputs.name)), body)


def panels(view: View, colouring: Colouring) -> list[Panel]:
    removed, words = colouring.removed(view.before, view.after)
    return [
        (f"before {view.title}", colouring(view.before)),
        ("after", colouring(view.after)),
        (f"removed: {words}", removed),
    ]


def _sources(inputs: Inputs, count: int) -> tuple[np.ndarray, Sequence[int]]:
    """The day of each result, and the date that it is shown beside."""
    days = np.array(inputs.days)
    if not inputs.schedule:
        return days, range(count)
    if not inputs.schedule.periods:
        return days[inputs.schedule.written], inputs.schedule.written
    middles = np.array([(start + stop) / 2 for start, stop, _ in inputs.as_staged(()).periods])
    return middles, [int(np.abs(days - x).argmin()) for x in middles]

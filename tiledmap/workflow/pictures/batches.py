"""The picture of a batch: its scenes, the doubtful and the most changed first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import TiledmapError, for_shell
from ...geometry import Window
from ...methods.base import Method
from ...raster.patch import Patch
from ...raster.source import Source
from ...raster.storage.gdal_access import with_keys
from ...raster.storage.locations import extension, last_name
from ..inputs import Inputs
from ..ledger import Ledger
from ..opening import open_input
from ..run_options import RunOptions
from ..scenes import BatchScene
from . import page
from .colouring import Choice, Colouring
from .drawing import panels
from .sheet import sheet
from .views import PLACE, View, floats

_MOST_DRAWN, _MOST_LISTED, _ON_A_SHEET = 60, 2000, 10
_SURE = 0.8
_LONGEST = 400  # of a scene's name, and of its notes


@dataclass(frozen=True)
class _Entry:
    scene: BatchScene
    state: str
    words: str = ""
    rank: tuple[int, float] = (3, 0.0)


def draw_batch(
    name: str, command: str, scenes: Sequence[BatchScene], ledger: Ledger, options: RunOptions
) -> bytes:
    entries = sorted(_entries(scenes, ledger), key=lambda x: x.rank)
    is_sheet = extension(name) == ".png"
    made = [x.scene for x in entries if x.state != "failed"]
    drawn = {
        x.number: _middle(x, ledger, options)
        for x in made[: _ON_A_SHEET if is_sheet else _MOST_DRAWN]
    }
    if is_sheet:
        blank = [("no scene could be drawn", np.full((1, 1, 3), 255, np.uint8))]
        return sheet([panels(*x) for x in drawn.values() if x] or [blank])
    rows = ["<table><tr><th>Scene<th>State<th>Findings<th>Its middle, before and after"]
    for entry in entries[:_MOST_LISTED]:
        cells = [page.text(x, _LONGEST) for x in (entry.scene.label, entry.state, entry.words)]
        figure = page.wiped(*x, False, False) if (x := drawn.get(entry.scene.number)) else ""
        rows.append("<tr><td>" + "<td>".join([*cells, figure]))
    notes = ["Wrote {}, skipped {}, failed {}.".format(*ledger.counts)]
    notes += [f"The first {_MOST_LISTED:,} are listed."] * (len(entries) > _MOST_LISTED)
    return page.page(f"{len(scenes):,} scenes", [page.findings(notes, command), *rows, "</table>"])


def _entries(scenes: Sequence[BatchScene], ledger: Ledger) -> Iterator[_Entry]:
    failed = ledger.failed
    for scene in scenes:
        if report := ledger.report_of(scene.number):
            bands, counts = report.estimates.get("bands", ()), report.counts
            share = (counts.get("samples_changed", 0) + counts.get("samples_filled", 0)) / max(
                counts["valid_samples"], 1
            )
            in_doubt = any(x["runner_up"] or x["confidence"] < _SURE for x in bands)
            state = "in doubt, " * in_doubt + f"{min(share, 1):.1%} changed"
            yield _Entry(scene, state, " ".join(report.notes), (2 - in_doubt, -share))
        elif scene.label in failed:
            yield _Entry(scene, "failed", for_shell(failed[scene.label]), (0, 0.0))
        else:
            yield _Entry(scene, "done before")


def _middle(
    scene: BatchScene, ledger: Ledger, options: RunOptions
) -> tuple[View, Colouring] | None:
    """From the files themselves; of a cube, its first date. None if they cannot be read again."""
    report = ledger.report_of(scene.number)
    verdicts = report.estimates.get("bands", ()) if report else ()
    try:
        with with_keys(scene.target):
            before, after = (
                Inputs(open_input([x], scene.target, Method(), how), Method(), how).chosen[0]
                for x, how in ((scene.source, options), (scene.target, RunOptions()))
            )
            classes = [at for at, x in enumerate(verdicts) if x["noise"] == "labels"]
            choice = Choice.of(after.info, verdicts, classes)
            view = View(last_name(scene.target), *(_read(x, choice.bands) for x in (before, after)))
    except TiledmapError:
        return None
    return view, Colouring.learn(after.info, choice, [view.after])


def _read(source: Source, bands: list[int]) -> np.ndarray:
    top, left = (max((side - PLACE) // 2, 0) for side in source.info.bounds.shape)
    window = Window(top, left, top + PLACE, left + PLACE) & source.info.bounds
    rows = window._replace(left=0, right=source.info.width) if source.layout == "stream" else window
    with source.open() as read:
        return floats(Patch(source.info, rows, read(rows)).cropped(window), bands)

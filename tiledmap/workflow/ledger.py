"""What became of the scenes of a batch: shown as it happens, and kept for the result."""

from __future__ import annotations

import json
import tempfile
from collections import Counter
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from textwrap import indent
from typing import IO

from ..engine.progress import Listener, Progress
from ..errors import TiledmapError, for_shell
from ..redaction import redact
from .report import FORMAT_VERSION, Report, to_json
from .scenes import BatchScene, Settled

_STEPS = 100  # of the bar for each scene, so that it also moves during a large one
_STAGES = {"staging": (0, 15), "estimating": (15, 20), "writing": (85, 99)}
_OTHER_STAGES = (20, 85)


@dataclass(frozen=True, kw_only=True)
class Batch:
    """What became of each input.

    Attributes:
        restored: The report of each one that was restored.
        skipped: Those whose output was already there.
        failed: The error of each one that could not be restored.
        notes: What was left out of a folder, and which skipped outputs other options made.
    """

    restored: dict[str, Report] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    failed: dict[str, TiledmapError] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Ledger:
    """Reports wait in a temporary file, so that a long batch does not grow in memory."""

    def __init__(self, stack: ExitStack) -> None:
        self._spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._offsets: dict[int, int] = {}
        self._skipped: set[int] = set()
        self._failed: dict[int, TiledmapError] = {}
        self._notes: list[tuple[int, str]] = []
        self._running: Counter[int] = Counter()  # the steps made in scenes that have not ended
        self._speaker: int | None = None

    def begin(self, scenes: list[BatchScene], tell: Listener, notes: list[str]) -> None:
        self._scenes, self._tell = scenes, tell
        for text in notes:
            self._notes.append((-1, redact(text)))
            tell(Progress("", note=text))
        self._show_bar()

    def hear(self, scene: BatchScene, event: Progress) -> None:
        """A scene's notes stand under its name, and its stages move the one bar."""
        if event.note:
            self._introduce(scene)
            self._tell(event)
            return
        first, last = _STAGES.get(event.stage, _OTHER_STAGES)
        steps = first + (last - first) * event.done // max(event.total, 1)
        self._running[scene.number] = max(self._running[scene.number], steps)
        self._show_bar()

    def enter(self, settled: Settled) -> None:
        scene = self._scenes[settled.number]
        if settled.report:
            self._introduce(scene)
            self._offsets[scene.number] = self._spool.seek(0, 2)
            self._spool.write(json.dumps(asdict(settled.report)).encode() + b"\n")
        elif settled.error:
            self._failed[scene.number] = settled.error
            self._introduce(scene, ": failed; going on with the rest.")
        else:
            self._skipped.add(scene.number)
            made_with = f" ({settled.made_with})" * bool(settled.made_with)
            self._introduce(scene, f": already done{made_with}")
            self._notes += [(scene.number, redact(text)) for text in settled.notes]
        for text in settled.notes:
            self._tell(Progress("", note=text))
        del self._running[scene.number]
        self._show_bar()

    def _introduce(self, scene: BatchScene, ending: str = "") -> None:
        if ending or self._speaker != scene.number:
            heading = f"[{scene.number + 1}/{len(self._scenes)}] {scene.label}"
            self._tell(Progress("", note=heading + ending))
        self._speaker = scene.number

    def _show_bar(self) -> None:
        steps = _STEPS * sum(self.counts) + self._running.total()
        self._tell(Progress("scenes", steps, _STEPS * len(self._scenes)))

    @property
    def counts(self) -> tuple[int, int, int]:
        """How many were restored, skipped and failed."""
        return len(self._offsets), len(self._skipped), len(self._failed)

    @property
    def failed(self) -> dict[str, TiledmapError]:
        return {self._scenes[x].label: self._failed[x] for x in sorted(self._failed)}

    def report_of(self, number: int) -> Report | None:
        return self._report(number) if number in self._offsets else None

    def _report(self, number: int) -> Report:
        self._spool.seek(self._offsets[number])
        return Report(**json.loads(self._spool.readline()))

    def _without_reports(self) -> Batch:
        skipped = [self._scenes[number].label for number in sorted(self._skipped)]
        notes = [text for _, text in sorted(self._notes, key=lambda note: note[0])]
        return Batch(skipped=skipped, failed=self.failed, notes=notes)

    def batch(self) -> Batch:
        """Everything, in the order of the inputs."""
        batch = self._without_reports()
        for number in sorted(self._offsets):
            batch.restored[self._scenes[number].label] = self._report(number)
        return batch

    def write_json(self, file: IO[str]) -> None:
        """The fields of `batch`, with errors as text and one report in memory at a time."""
        file.write(f'{{\n  "format_version": {FORMAT_VERSION},\n  "restored": {{')
        for at, number in enumerate(sorted(self._offsets)):
            entry = to_json({self._scenes[number].label: asdict(self._report(number))})
            file.write("," * bool(at) + indent(entry[1:-3], "  "))
        rest = self._without_reports()
        failed = {label: for_shell(error) for label, error in rest.failed.items()}
        file.write(
            "\n  }," + to_json({"skipped": rest.skipped, "failed": failed, "notes": rest.notes})[1:]
        )

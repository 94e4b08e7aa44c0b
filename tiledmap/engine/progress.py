"""What a run tells its caller while it works, and a display of that on stderr."""

from __future__ import annotations

import io
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from ..redaction import redact


@dataclass(frozen=True)
class Progress:
    """`done` of `total` steps of `stage` are finished; or, if `note` is set, a remark to show.

    `stage` and `note` are words for people, and may change between releases.
    """

    stage: str
    done: int = 0
    total: int = 0
    note: str = ""


Listener = Callable[[Progress], object]


@contextmanager
def listening(callback: Listener | None, quiet: bool) -> Iterator[Listener]:
    """One listener that serves the caller's, and the display unless `quiet`."""
    display = Display()

    def tell(event: Progress) -> None:
        event = replace(event, note=redact(event.note))
        if callback:
            callback(event)
        if not quiet:
            display(event)

    try:
        yield tell
    finally:
        display.close()


class Display:
    """A bar with the time left on a terminal; in a log file, a line now and then."""

    _FORMAT = "{desc}: {percentage:3.0f}% |{bar:30}| {remaining} left"
    _SECONDS_BETWEEN_LINES = 15

    def __init__(self) -> None:
        self._bar: Any = None
        self._last_line = time.monotonic()

    def __call__(self, event: Progress) -> None:
        from tqdm import tqdm

        if event.note:
            tqdm.write(event.note, file=sys.stderr)
            return
        if self._bar is None or event.stage != self._bar.desc or event.done < self._bar.n:
            self.close()
            screen = sys.stderr if sys.stderr.isatty() else io.StringIO()
            self._bar = tqdm(
                desc=event.stage,
                total=event.total,
                initial=event.done,
                leave=False,
                file=screen,
                bar_format=self._FORMAT,
            )
        self._bar.update(event.done - self._bar.n)
        due = time.monotonic() - self._last_line > self._SECONDS_BETWEEN_LINES
        if due and not sys.stderr.isatty():
            self._last_line = time.monotonic()
            print(self._bar, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

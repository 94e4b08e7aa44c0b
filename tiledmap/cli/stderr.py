"""Keeping an error to one line, although libraries report the same failure in their own words."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr

from ..errors import TiledmapError
from ..redaction import redact


@contextmanager
def other_voices_held_back() -> Iterator[None]:
    """What C libraries print, as libtiff does on a full disk, is dropped if an error follows."""
    if sys.stderr is not sys.__stderr__ or not hasattr(os, "memfd_create"):
        yield
        return
    logging.disable(logging.CRITICAL)  # distributed logs a lost scheduler with tracebacks
    explained = False
    with (
        open(os.memfd_create("stderr"), "w+", errors="replace") as held,
        open(os.dup(2), "w", buffering=1, errors="backslashreplace") as screen,
        redirect_stderr(screen),
    ):
        os.dup2(held.fileno(), 2)
        try:
            yield
        except TiledmapError:
            explained = True
            raise
        finally:
            os.dup2(screen.fileno(), 2)
            held.seek(0)
            screen.write("" if explained else redact(held.read()))

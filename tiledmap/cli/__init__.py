"""The command line. It parses and reports, and imports the rest only when a command runs."""

from __future__ import annotations

import atexit
import gc
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from ..errors import TiledmapError, UsageError, for_shell
from ..redaction import redact
from .commands import tiledmap
from .stderr import other_voices_held_back


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    atexit.register(gc.freeze)  # searching the libraries for garbage delays the exit by 0.3 s
    gc.set_threshold(20_000)  # at Python's 700, such searches take a thirtieth of a long run
    try:
        with other_voices_held_back():
            status = tiledmap.main(arguments, prog_name="tiledmap", standalone_mode=False)
        sys.exit(status or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        sys.exit(2)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "tiledmap"
        message = " ".join(error.format_message().split()).rstrip(".")
        _fail(
            f"{message}{' See' if message.endswith(('?', '?)')) else '; see'} {command} --help", 2
        )
    except TiledmapError as error:
        _fail(for_shell(error), 2 if isinstance(error, UsageError) else 1)
    except click.Abort:
        _fail("interrupted; the same command resumes the run", 1)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"tiledmap: {redact(message)}", err=True)
    sys.exit(status)

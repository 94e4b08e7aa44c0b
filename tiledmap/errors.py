"""Expected failures. Each message is one line that names the cause and the remedy.

A message is written once, with options as `--memory-limit`, `--noise=impulse` or `--fill=True`.
The shell shows them as flags, and Python as arguments.
"""

import re

from .redaction import redact

_OPTION = re.compile(r"(?<![^ (])--([a-z]+(?:-[a-z]+)*)(?:=([\w-]+))?(?=[,;:.)]*(?: |$))")


class TiledmapError(Exception):
    """The base of every failure that tiledmap expects."""

    def __init__(self, message: str) -> None:
        super().__init__(re.sub(r"\s*\n\s*", " ", redact(message)))

    def __str__(self) -> str:
        return _OPTION.sub(_as_argument, super().__str__())


def for_shell(error: TiledmapError) -> str:
    """The message as the command prints it."""
    return _OPTION.sub(_as_flag, error.args[0])


def _as_argument(option: re.Match[str]) -> str:
    name, value = option[1].replace("-", "_"), option[2]
    if value is None:
        return f"`{name}`"
    return f"{name}={value}" if value == "True" or value.isdigit() else f'{name}="{value}"'


def _as_flag(option: re.Match[str]) -> str:
    return option[0].removesuffix("=True").replace("=", " ")


class UsageError(TiledmapError, ValueError):
    """A wrong call: a bad option, a missing input, or a method that does not suit the raster."""


class InputError(TiledmapError):
    """An input cannot be read."""


class OutputError(TiledmapError):
    """The output or the work directory cannot be written."""


class ResourceError(TiledmapError):
    """The job does not fit in memory or on disk."""


class ClusterError(TiledmapError):
    """The scheduler or its workers cannot do the job."""


def root_cause(error: BaseException) -> str:
    """The first words of the innermost exception, which is the one that says what happened."""
    while error.__cause__ is not None:
        error = error.__cause__
    if isinstance(error, TiledmapError):
        return str(error.args[0])
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return text.strip().splitlines()[0].rstrip(".")

"""Expected failures. Each message is one line that names the cause and the remedy."""

import re

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@|(?<=://)[^/\s:@]+:[^\s@]*@")
_QUERY = re.compile(r"((?:://|/vsi)[^\s?]*)\?[^\s'\"]*")
_PASSWORD = re.compile(r"(?i)\b(password|pwd)=\S+")


def redact(text: object) -> str:
    """Drop what may be a credential: the user, password and query of every URL in the text."""
    return _PASSWORD.sub(r"\1=***", _QUERY.sub(r"\1", _USER_INFO.sub("", str(text))))


class TiledmapError(Exception):
    """The base of every failure that tiledmap expects."""

    def __init__(self, message: str) -> None:
        super().__init__(re.sub(r"\s*\n\s*", " ", redact(message)))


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
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return text.strip().splitlines()[0].rstrip(".")

"""One method for each command: its options, its estimates and its rounds."""

from .bitplane import BitPlane
from .clean import Clean

__all__ = ["BitPlane", "Clean"]

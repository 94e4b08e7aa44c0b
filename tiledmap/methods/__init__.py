"""One method for each command: its options, its estimates and its rounds."""

from .bitplane import BitPlane

__all__ = ["BitPlane"]

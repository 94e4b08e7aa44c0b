"""One method for each command: its options, its estimates and its rounds."""

from .anneal import Anneal
from .bitplane import BitPlane
from .clean import Clean
from .deblur import Deblur
from .sample import Sample

__all__ = ["Anneal", "BitPlane", "Clean", "Deblur", "Sample"]

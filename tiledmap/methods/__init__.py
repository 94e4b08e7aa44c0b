"""One method for each command: its options, its estimates and its rounds."""

from .anneal import Anneal
from .bitplane import BitPlane
from .clean import Clean
from .deblur import Deblur
from .sample import Sample

METHODS = (Clean, BitPlane, Anneal, Sample, Deblur)  # in the order of `tiledmap --help`

__all__ = ["METHODS", "Anneal", "BitPlane", "Clean", "Deblur", "Sample"]

"""Bayesian restoration of satellite rasters far larger than memory."""

from typing import TYPE_CHECKING, Any

from .engine.progress import Progress
from .errors import (
    ClusterError,
    InputError,
    OutputError,
    ResourceError,
    TiledmapError,
    UsageError,
)
from .methods import Anneal, BitPlane, Clean, Deblur, Sample
from .version import __version__
from .workflow.report import Report

if TYPE_CHECKING:
    from .api import estimate, restore, restore_array, restore_many
    from .workflow.ledger import Batch

__all__ = [
    "Anneal",
    "Batch",
    "BitPlane",
    "Clean",
    "ClusterError",
    "Deblur",
    "InputError",
    "OutputError",
    "Progress",
    "Report",
    "ResourceError",
    "Sample",
    "TiledmapError",
    "UsageError",
    "__version__",
    "estimate",
    "restore",
    "restore_array",
    "restore_many",
]


def __getattr__(name: str) -> Any:
    # The functions load Dask, zarr and GDAL, which `tiledmap --help` should not wait for.
    if name in __all__:
        from . import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""The `--psf` option that several methods share."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..errors import UsageError
from ..options import location

if TYPE_CHECKING:
    import numpy as np

Psf = str | tuple[tuple[float, ...], ...]
HELP = (
    "The blur: gaussian:SIGMA, uniform:SIDE, disc:RADIUS, motion:LENGTH[,ANGLE], paper:NAME, "
    "or a text, .npy or raster file."
)


def parse_psf(value: Any) -> Psf:
    """A name, a file, or from Python the rows of a kernel."""
    try:
        if isinstance(value, str | os.PathLike):
            return location(value)
        rows = tuple(tuple(map(float, row)) for row in value)
        (_,) = set(map(len, rows))
    except (TypeError, ValueError):
        raise ValueError("a name such as gaussian:1.4, a file, or a 2-D array") from None
    return rows


def psf_files(psf: Psf | None) -> tuple[str, ...]:
    from ..damage.blur.psf import is_name

    return (psf,) if isinstance(psf, str) and not is_name(psf) else ()


def load_psf(psf: Psf, note: Callable[[str], object] = lambda text: None) -> np.ndarray:
    """A normalised convolution kernel with odd sides."""
    import numpy as np

    from ..damage.blur.psf import NAMES, centred, is_name, named
    from ..raster.formats.tables import read_table

    if not isinstance(psf, str):
        kernel, name = np.array(psf), "array"
    elif is_name(psf):
        kernel, name = named(psf), psf
    elif os.path.exists(psf) or "://" in psf or psf.startswith("/vsi"):
        kernel, name = read_table(psf), psf
    else:
        raise UsageError(f"the PSF {psf} is neither a file nor a name; write {NAMES}, or a path")
    result = centred(kernel, name)
    if abs(kernel.sum() - 1) > 1e-4:
        note(f"The PSF summed to {kernel.sum():.6g}, and was divided by that.")
    return result

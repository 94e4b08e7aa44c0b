"""Point spread functions by name, and the checks that every kernel passes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...errors import UsageError

LARGEST_SIDE = 65
NAMES = "gaussian:SIGMA, uniform:SIDE, disc:RADIUS, motion:LENGTH[,ANGLE] or paper:NAME"
_FINE = 16  # steps within a pixel, for shapes that cover only part of one


def _gaussian(sigma: float) -> np.ndarray:
    reach = math.ceil(3 * sigma)
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.outer(profile, profile)


def _uniform(side: float) -> np.ndarray:
    if side != int(side):
        raise ValueError
    return np.ones((int(side), int(side)))


def _disc(radius: float) -> np.ndarray:
    side = 2 * math.ceil(radius - 0.5) + 1
    fine = (np.arange(side * _FINE) + 0.5) / _FINE - side / 2
    inside = np.hypot(fine[:, None], fine) <= max(radius, 1 / _FINE)
    return inside.reshape(side, _FINE, side, _FINE).mean(axis=(1, 3))


def _motion(length: float, angle: float = 0.0) -> np.ndarray:
    """A straight track through the centre, `angle` degrees anticlockwise from the rows."""
    steps = math.ceil(4 * _FINE * length)
    along = ((np.arange(steps) + 0.5) / steps - 0.5) * length
    rows = np.rint(-along * math.sin(math.radians(angle))).astype(int)
    columns = np.rint(along * math.cos(math.radians(angle))).astype(int)
    kernel = np.zeros((2 * rows.max() + 1, 2 * columns.max() + 1))
    np.add.at(kernel, (rows + rows.max(), columns + columns.max()), 1)
    return kernel


def _repeated_box(times: int) -> np.ndarray:
    profile = np.ones(1)
    for _ in range(times):
        profile = np.convolve(profile, np.ones(3))
    return np.outer(profile, profile)


_SHAPES: dict[str, Callable[..., np.ndarray]] = {
    "gaussian": _gaussian,
    "uniform": _uniform,
    "disc": _disc,
    "motion": _motion,
}
_PAPER = {  # Geman and Reynolds' four
    "gaussian7": _repeated_box(3),
    "gaussian9": _repeated_box(4),
    "uniform7": np.ones((7, 7)),
    "motion30": np.ones((1, 30)),
}


def is_name(text: str) -> bool:
    return text.partition(":")[0] in (*_SHAPES, "paper") and ":" in text


def named(text: str) -> np.ndarray:
    shape, _, arguments = text.partition(":")
    if shape == "paper":
        if arguments not in _PAPER:
            raise UsageError(f"the PSF {text} is unknown; the paper's are {', '.join(_PAPER)}")
        return _PAPER[arguments] / _PAPER[arguments].sum()
    try:
        size, *rest = map(float, arguments.split(","))
        if not (size > 0 and np.isfinite([size, *rest]).all()):
            raise ValueError
        kernel = _SHAPES[shape](min(size, 2 * LARGEST_SIDE), *rest)
    except (TypeError, ValueError):
        raise UsageError(
            f"cannot make the PSF {text}; write {NAMES}, with a positive size"
        ) from None
    return kernel / kernel.sum()


def centred(kernel: np.ndarray, name: str) -> np.ndarray:
    """The kernel normalised, with odd sides. An even side of n is centred on cell n/2, from 0."""
    if kernel.ndim != 2 or not kernel.size:
        raise UsageError(f"the PSF {name} is empty or is not a table; give rows of numbers")
    if max(kernel.shape) > LARGEST_SIDE:
        raise UsageError(
            f"the PSF {name} is more than {LARGEST_SIDE} cells across; crop it, or resample both"
        )
    if not np.isfinite(kernel).all():
        raise UsageError(f"the PSF {name} holds NaN or infinity; replace them with numbers")
    if abs(kernel.sum()) <= 1e-6 * np.abs(kernel).sum():
        raise UsageError(f"the PSF {name} sums to zero; give a blur, whose weights have a sum")
    return np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape]) / kernel.sum()


def margin_for(kernel: np.ndarray) -> int:
    """How much to see around a block: by there, undoing the blur has died away."""
    return max(24, 2 * max(kernel.shape))

"""Fully developed speckle: intensity times a gamma variable of mean 1 and shape `looks`."""

from __future__ import annotations

import numpy as np
from scipy import special

DECIBEL = 10 / np.log(10)  # decibels in a unit of log intensity


def log_mean(looks: float) -> float:
    return float(special.digamma(looks) - np.log(looks))


def log_variance(looks: float) -> float:
    return float(special.polygamma(1, looks))


def moment(looks: float, power: float) -> float:
    return float(
        np.exp(special.gammaln(looks + power) - special.gammaln(looks) - power * np.log(looks))
    )


def looks_of(variance: float) -> float:
    """From the variance of log intensity."""
    candidates = np.geomspace(1e4, 0.2, 600)
    return float(np.interp(variance, special.polygamma(1, candidates), candidates))


def looks_of_roots(variance: float) -> float:
    """From the variance of the cube root of intensity, over its squared mean."""
    candidates = np.geomspace(1e4, 0.2, 600)
    logs = [special.gammaln(candidates + power) for power in (0, 1 / 3, 2 / 3)]
    return float(np.interp(variance, np.expm1(logs[0] - 2 * logs[1] + logs[2]), candidates))


def rare_ratio(looks: float, chance: float) -> float:
    """The ratio of intensity to its mean that speckle exceeds with this chance."""
    return float(special.gammainccinv(looks, chance) / looks)

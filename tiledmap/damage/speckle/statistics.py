"""Fully developed speckle: intensity times a gamma variable of mean 1 and shape `looks`."""

from __future__ import annotations

import numpy as np
from scipy import special

DECIBEL = 10 / np.log(10)  # decibels in a unit of log intensity


def log_mean(looks: float) -> float:
    return float(special.digamma(looks) - np.log(looks))


def log_variance(looks: float) -> float:
    return float(special.polygamma(1, looks))


def log_skewness(looks: float) -> float:
    return float(special.polygamma(2, looks)) / log_variance(looks) ** 1.5


def moment(looks: float, power: float) -> float:
    return float(
        np.exp(special.gammaln(looks + power) - special.gammaln(looks) - power * np.log(looks))
    )


def looks_of(variance: float) -> float:
    """From the variance of log intensity."""
    candidates = np.geomspace(1e4, 0.2, 600)
    return float(np.interp(variance, special.polygamma(1, candidates), candidates))


def rare_ratio(looks: float, chance: float) -> float:
    """The ratio of intensity to its mean that speckle exceeds with this chance."""
    return float(special.gammainccinv(looks, chance) / looks)

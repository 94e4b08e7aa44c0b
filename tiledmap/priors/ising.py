"""Exact correlations of the Ising model, and Frigessi and Piccioni's estimates from them.

A bit plane is taken as spins s = ±1 with the prior p(s) ∝ exp(β Σ sᵢ sⱼ) over neighbours, so an
unequal pair costs 2β. Noise flips a bit with chance ε. Two correlations go in; β and ε come out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy.special import ellipe, ellipk

LOWEST_BETA, HIGHEST_BETA = 0.02, 1.5
_SIGNIFICANT = 4  # standard errors that a correlation must stand above zero


def axial_correlation(beta: float) -> float:
    modulus = 2 * math.sinh(2 * beta) / math.cosh(2 * beta) ** 2
    # At the critical point K is infinite, and its factor vanishes faster.
    integral = float(ellipk(min(modulus**2, 1 - 1e-16)))
    return (
        (1 + 2 / math.pi * (2 * math.tanh(2 * beta) ** 2 - 1) * integral) / 2 / math.tanh(2 * beta)
    )


def diagonal_correlation(beta: float) -> float:
    modulus = math.sinh(2 * beta) ** 2
    if modulus >= 1:
        return 2 / math.pi * float(ellipe(modulus**-2))
    square = modulus**2
    return 2 / (math.pi * modulus) * float(ellipe(square) - (1 - square) * ellipk(square))


def _invert(rising: Callable[[float], float], value: float) -> float:
    low, high = LOWEST_BETA, HIGHEST_BETA
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < value else (low, middle)
    return (low + high) / 2


@dataclass(frozen=True)
class PlaneStatistics:
    """The mean spin product of a noisy plane over axial and over diagonal pairs."""

    axial: float
    diagonal: float
    pairs: int

    @property
    def is_usable(self) -> bool:
        """Whether both correlations stand clearly above those of pure noise."""
        return min(self.axial, self.diagonal) * math.sqrt(self.pairs) > _SIGNIFICANT

    def estimate(self) -> tuple[float, float]:
        """β and ε. Noise scales both correlations by (1 - 2ε)², so their ratio gives β."""
        ratio = self.diagonal / self.axial
        beta = _invert(lambda b: diagonal_correlation(b) / axial_correlation(b), ratio)
        return beta, max((1 - math.sqrt(self.axial / axial_correlation(beta))) / 2, 0.0)

    def beta_at(self, rate: float) -> float:
        return _invert(axial_correlation, self.axial / (1 - 2 * rate) ** 2)

    def rate_at(self, beta: float) -> float:
        return max((1 - math.sqrt(self.axial / axial_correlation(beta))) / 2, 0.0)


def alpha_for(beta: float, rate: float) -> float:
    """α: the cost of contradicting the data, in unequal pairs."""
    return math.log((1 - rate) / rate) / (2 * beta) if rate > 0 else math.inf

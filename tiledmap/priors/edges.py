"""The prior of `deblur`: p(x) ∝ exp(-Σ φ(D x / Δ)), with φ(u) = -1 / (1 + |u|).

D x is a clique's difference of order 1, 2 or 3. As φ is concave, a sharp edge costs less than a
slope. Geman and Reynolds, "Constrained Restoration and the Recovery of Discontinuities", 1992.
"""

from __future__ import annotations

import math

import numpy as np

_ROWS = ([[1, -1]], [[1, -2, 1]], [[1, -3, 3, -1]])
# The clique types of each order, as the weights of their pixels.
DIFFERENCES = {
    1: [np.array(_ROWS[0]), np.array(_ROWS[0]).T],
    2: [np.array(_ROWS[1]), np.array(_ROWS[1]).T, np.outer(_ROWS[0], _ROWS[0])],
    3: [
        np.array(_ROWS[2]),
        np.array(_ROWS[2]).T,
        np.outer(_ROWS[0], _ROWS[1]),
        np.outer(_ROWS[1], _ROWS[0]),
    ],
}
_STEP_EDGE_MARGIN = {1: 2, 2: 5, 3: 14}  # the constant c in the paper's Theorem 2
_DEVIATIONS = 3  # the constant d in the same theorem


def potential(u: np.ndarray) -> np.ndarray:
    return -1 / (1 + np.abs(u))


def bond_strength(u: np.ndarray) -> np.ndarray:
    """The b at which the dual touches the potential: 1 where the clique is smooth, 0 at an edge."""
    return potential(u) ** 2


def data_weight(order: int, delta: float, sigma: float, power: float) -> float:
    """Equation 4.3: the largest λ that keeps a step edge. Its β is `power`, the PSF's Σ h²."""
    margin, noise = _STEP_EDGE_MARGIN[order], _DEVIATIONS * sigma
    blur = math.sqrt(power) * delta / 2
    return margin / (4 * blur * noise) if noise <= blur else margin / (blur + noise) ** 2

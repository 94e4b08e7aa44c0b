"""The prior for a spectrum of many bands: it lies near a subspace of a few dimensions.

    spectrum = centre + σ · (axes · components + white noise of unit variance)

A band is predicted so well by all the others that what is left is its noise, which gives σ. The
axes are the principal components of the bands over σ that stand above what noise alone would give.
`Subspace.fit` takes spectra as columns.

Bioucas-Dias and Nascimento, "Hyperspectral Subspace Identification", 2008.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_MOST_AXES = 32
_ROUNDS = 3


@dataclass(frozen=True)
class Subspace:
    sigmas: np.ndarray
    axes: np.ndarray  # (band, component), orthonormal among the bands over their sigmas

    @classmethod
    def fit(cls, spectra: np.ndarray, sigmas: np.ndarray | None = None) -> Subspace:
        """From centred spectra. Without `sigmas`, those are estimated too."""
        bands, count = spectra.shape
        spectra = spectra.astype(float)
        covariance = spectra @ spectra.T / count
        own, ratio = np.diag(covariance) + 1e-12, bands / count
        variances = np.square(sigmas) if sigmas is not None else None
        if variances is None:
            inverse = np.linalg.inv(covariance + np.diag(1e-7 * own))
            variances = 1 / np.diag(inverse) / (1 - ratio)
        for turn in reversed(range(_ROUNDS if sigmas is None else 1)):
            strengths, axes = np.linalg.eigh(covariance / np.sqrt(np.outer(variances, variances)))
            # Marchenko and Pastur's edge, which the eigenvalues of pure noise do not pass.
            above = np.count_nonzero(strengths > 1.02 * (1 + ratio**0.5) ** 2)
            kept = -1 - np.arange(np.clip(above, 1, min(_MOST_AXES, bands // 2)))
            strengths, axes = strengths[kept], axes[:, kept]
            if turn:  # the other bands' noise enters a regression, but little of it the subspace
                outside = own / variances - axes**2 @ strengths
                variances = variances * (outside / (1 - (axes**2).sum(axis=1) + 1e-6)).clip(0.5, 1)
        return cls(np.sqrt(variances), axes)

    def outside(self, whitened: np.ndarray) -> np.ndarray:
        """What the subspace does not hold of spectra over their sigmas, as (band, ...)."""
        axes = self.axes.astype(np.float32)
        return whitened - np.tensordot(axes, np.tensordot(axes.T, whitened, 1), 1)

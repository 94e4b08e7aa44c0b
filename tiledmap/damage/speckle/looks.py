"""Measuring speckle: its looks, and how far neighbouring pixels and bands share it.

The cube root of intensity, over its mean in a small block, is nearly Gaussian. Its spectrum on the
flattest blocks is speckle plus what texture is left even there. Texture gives itself away twice:
its power falls steeply with frequency, and the bands have it in common.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from ...priors.images import Cells
from ..measuring.correlation import Correlation, cut_blocks
from . import statistics

_FLAT_SHARE, _LEAST_BLOCKS = 0.15, 8
_TEXTURE_SLOPE = 2.3  # the power of ground falls with about this power of frequency
_WHITE_SHARES = (0.0, 0.03, 0.09)  # left by deep fades and by resampling to the nearest pixel
# Added to the data and the model alike, so that frequencies with almost no power decide nothing.
_HUSH = 0.1
_LEAST_CORRELATION = 0.06
# Texture is not this coherent in the finest detail of the flattest ground. Speckle can be, between
# HH and VV or between HV and VH.
_SHARED_SPECKLE = 1 / 3
_OWN_TEXTURE = 1.2  # a band's texture, over the part that another band has too


@dataclass(frozen=True)
class SpeckleModel:
    """The speckle of a group of bands."""

    looks: tuple[float, ...]
    correlation: Correlation
    between_bands: np.ndarray  # the matrix of correlations

    @classmethod
    def measure(cls, intensity: Cells, known: Correlation | None = None) -> SpeckleModel:
        speckle = _measure(intensity, 8, known)
        # A small block holds too little coarse speckle to tell it from texture.
        if speckle and max(speckle.correlation.down, speckle.correlation.across) > 0.5:
            speckle = _measure(intensity, 16, known) or speckle
        if speckle:
            return speckle
        looks = tuple(map(_looks_of_neighbours, intensity.pixels, intensity.valid))
        return cls(looks, known or Correlation(), np.eye(len(looks)))


@dataclass(frozen=True)
class _Spectrum:
    """Of one band's flattest blocks, without the constant term."""

    power: np.ndarray
    texture: np.ndarray  # the part of it that other bands show to be texture
    shared: np.ndarray  # the correlation of its speckle with that of each band


def _measure(intensity: Cells, side: int, known: Correlation | None) -> SpeckleModel | None:
    terms, usable = _block_terms(intensity, side)
    bands = np.flatnonzero(usable.sum(axis=1) >= _LEAST_BLOCKS).tolist()
    if not bands:
        return None
    roughness = _roughness(terms[bands], usable[bands], side)
    spectra = [_spectrum(terms, usable[band], roughness, band, side) for band in bands]
    correlation, variances = _fit(spectra, side, known)
    looks, shared = [0.0] * len(terms), np.zeros((len(terms), len(terms)))
    for band, spectrum, variance in zip(bands, spectra, variances, strict=True):
        looks[band], shared[band] = statistics.looks_of_roots(variance), spectrum.shared
    for band in np.setdiff1d(range(len(terms)), bands):
        looks[band] = _looks_of_neighbours(intensity.pixels[band], intensity.valid[band])
    return SpeckleModel(tuple(looks), correlation, _as_correlations(shared))


def _block_terms(intensity: Cells, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The DCT as (band, block, frequency), and which blocks are whole. The others are 0."""
    size = intensity.pixels[0].size
    step = side // 4 if size < 30_000 else side // 2 if size < 200_000 else side
    blocks = cut_blocks(np.cbrt(intensity.pixels).astype(np.float32), side, step)
    usable = cut_blocks(intensity.valid, side, step).all(axis=(2, 3))
    usable &= np.ptp(blocks, axis=(2, 3)) > 0
    terms = fft.dctn(blocks, axes=(2, 3), norm="ortho").reshape(*usable.shape, side * side)
    means = np.where(usable, terms[..., 0] / side, np.inf)
    return terms[..., 1:] / means[..., None], usable


def _frequencies(side: int) -> np.ndarray:
    """The row and the column of each term."""
    return np.indices((side, side)).reshape(2, -1)[:, 1:]


def _roughness(terms: np.ndarray, usable: np.ndarray, side: int) -> np.ndarray:
    """Of each block, twice: for the even terms by the odd ones, and for the odd by the even.

    Ranking blocks by the terms that are then measured would favour those with mild speckle.
    """
    order, found = _frequencies(side).sum(axis=0), []
    for parity in (1, 0):
        power = np.log((terms[..., (order % 2 == parity) & (order < side)] ** 2).mean(-1) + 1e-30)
        excess = [(x - np.median(x[ok])) * ok for x, ok in zip(power, usable, strict=True)]
        found.append(np.sum(excess, axis=0) / np.maximum(usable.sum(axis=0), 1))
    return np.array(found)


def _spectrum(
    terms: np.ndarray, usable: np.ndarray, roughness: np.ndarray, band: int, side: int
) -> _Spectrum:
    order, count = _frequencies(side).sum(axis=0), int(usable.sum())
    ranked = np.flatnonzero(usable)[np.argsort(roughness[:, usable], axis=1, kind="stable")]
    even, odd = ranked[:, : max(int(_FLAT_SHARE * count), min(count // 2, 40))]
    flat = np.where(order % 2 == 0, terms[:, even], terms[:, odd])
    powers, crosses = ((flat * x).mean(axis=1, dtype=float) for x in (flat, flat[band]))
    finest = np.maximum(powers[:, order >= side].sum(axis=1), 1e-30)
    coherence = crosses[:, order >= side].sum(axis=1) / np.sqrt(finest * finest[band])
    shared = np.where(coherence > _SHARED_SPECKLE, coherence, 0)
    in_common = crosses[(shared == 0) & powers.any(axis=1)]
    power = powers[band] + 1e-30
    texture = _OWN_TEXTURE * in_common.sum(axis=0) / max(len(in_common), 1)
    # What chance alone makes the bands share is left in, of either sign, so that it cancels.
    return _Spectrum(power, np.clip(texture, -0.3 * power, 0.9 * power), shared)


def _fit(
    spectra: list[_Spectrum], side: int, known: Correlation | None
) -> tuple[Correlation, np.ndarray]:
    """The likeliest correlation, on a coarse grid and then a fine one, and each band's variance."""

    def best(downs: np.ndarray, acrosses: np.ndarray) -> tuple[Correlation, np.ndarray]:
        pairs = product(*(np.unique(x.clip(0, 0.95).round(2)).tolist() for x in (downs, acrosses)))
        candidates = [
            Correlation(down, across, white=white)
            for down, across in pairs
            for white in (_WHITE_SHARES if max(down, across) > 0.45 else _WHITE_SHARES[:1])
        ]
        shapes = np.array([_shape(x, side) for x in candidates], np.float32)
        costs, variances = np.array([_whittle(x, shapes, side) for x in spectra]).swapaxes(0, 1)
        chosen = int(costs.sum(axis=0).argmin())
        return candidates[chosen], variances[:, chosen]

    if known is not None:
        return best(np.array([known.down]), np.array([known.across]))
    coarse, steps = np.arange(0.06, 0.95, 0.14), np.arange(-0.08, 0.09, 0.02)
    found = best(coarse, coarse)[0]
    found, variances = best(found.down + steps, found.across + steps)
    if max(found.down, found.across) < _LEAST_CORRELATION:
        return best(np.zeros(1), np.zeros(1))
    return found, variances


def _shape(correlation: Correlation, side: int) -> np.ndarray:
    """The spectrum of speckle of unit variance."""
    white = correlation.white
    smooth = (min(x / (1 - white), 0.97) for x in (correlation.down, correlation.across))
    cosines = fft.dct(np.eye(side), axis=0, norm="ortho")
    down, across = (((cosines @ correlation.along(x, side)) * cosines).sum(axis=1) for x in smooth)
    return (1 - white) * np.outer(down, across).ravel()[1:] + white


def _whittle(spectrum: _Spectrum, shapes: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """For each shape that speckle may have: the misfit, and the speckle's variance."""
    unit = spectrum.power.mean()
    power = ((spectrum.power - spectrum.texture) / unit + _HUSH).astype(np.float32)
    # The radar blurs the ground just as it blurs the speckle.
    ground = shapes * (np.hypot(*_frequencies(side)) ** -_TEXTURE_SLOPE).astype(np.float32)
    speckle, texture = np.ones((2, len(shapes), 1), np.float32)
    for _ in range(60):
        inverse = 1 / (speckle * shapes + texture * ground + _HUSH)
        pull = power * inverse * inverse
        speckle *= ((shapes * pull).sum(axis=1) / (shapes * inverse).sum(axis=1))[:, None]
        texture *= ((ground * pull).sum(axis=1) / (ground * inverse).sum(axis=1))[:, None]
    return (power * inverse - np.log(inverse)).mean(axis=1), speckle[:, 0] * unit


def _as_correlations(shared: np.ndarray) -> np.ndarray:
    """Estimates for single pairs need not make a matrix that can be inverted."""
    matrix = (shared + shared.T) / 2
    np.fill_diagonal(matrix, 1)
    strengths, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(strengths, 0.02)) @ axes.T


def _looks_of_neighbours(intensity: np.ndarray, valid: np.ndarray) -> float:
    """For a band that holds too few whole blocks."""
    return statistics.looks_of(deviation(np.log(np.where(valid, intensity, 1)), valid, 1) ** 2)


def deviation(values: np.ndarray, valid: np.ndarray, lag: int) -> float:
    """Roughly, that of the noise in (cell, y, x), from pixels this far apart."""
    steps = []
    for axis in (1, 2):
        line, ok = np.moveaxis(values, axis, 0), np.moveaxis(valid, axis, 0)
        steps.append((line[lag:] - line[:-lag])[ok[lag:] & ok[:-lag]])
    found = np.abs(np.concatenate(steps))
    return float(np.median(found)) / (0.6745 * np.sqrt(2)) if len(found) else 0.0

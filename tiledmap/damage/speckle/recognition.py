"""Telling speckle from other noise, and its scales from one another."""

from __future__ import annotations

import numpy as np

from ..measuring.blocks import brightness_exponent
from ..measuring.measures import BandMeasure, Measures
from . import statistics

_MOST_LOOKS = 100  # beyond this, speckle cannot be told from texture, which also scales with light


def is_multiplicative(measures: Measures) -> bool:
    def contrast(band: BandMeasure) -> float:
        return np.median([x.variance / (x.brightness**2 or 1) for x in band.levels])

    return (
        measures.typical(lambda band: brightness_exponent(band.levels)) > 1.55
        and measures.typical(contrast) > 1 / _MOST_LOOKS
    )


def _skewness(measures: Measures) -> float:
    return measures.typical(lambda band: band.blocks.flattest(0.3).skewness())


def is_log_speckle(measures: Measures) -> bool:
    """Whether the noise has the dark tail, and only the tail, of speckle's logarithm."""

    def core(band: BandMeasure) -> float:
        flat = band.blocks[np.argsort(band.blocks.rank)[: len(band.blocks) // 2 + 1]]
        residual = flat.pixels - np.median(flat.pixels, axis=(1, 2), keepdims=True)
        return float(np.median(np.abs(residual)) / 0.6745 / (residual.std() or 1))

    return measures.typical(core) > 0.75 and -1.6 < _skewness(measures) < 0.1


def speckle_scale(measures: Measures, is_integer: bool) -> str:
    """From logs: amplitude has the variance of an intensity with more looks, but not its skew.

    Where the two are close, custom decides: amplitudes are stored as integers.
    """
    variance = measures.typical(lambda band: band.variance_everywhere)
    as_intensity, as_amplitude = statistics.looks_of(variance), statistics.looks_of(4 * variance)
    skews = np.array([statistics.log_skewness(looks) for looks in (as_intensity, as_amplitude)])
    # Small blocks and the scene's own texture hide some of the skew.
    middle = 0.8 * skews @ ((0.9, 0.1) if is_integer else (0.4, 0.6))
    by_custom = is_integer and as_intensity > 12
    return (
        "amplitude"
        if as_amplitude > 0.8 and (by_custom or _skewness(measures) < middle)
        else "intensity"
    )


def is_speckle_in_decibels(measures: Measures) -> bool:
    looks = statistics.looks_of(
        min(measures.typical(lambda band: band.sigma) / statistics.DECIBEL, 9) ** 2
    )
    expected = statistics.log_skewness(looks)
    return 0.7 < looks < 12 and 1.3 * expected < _skewness(measures) < 0.45 * expected


def is_speckle_for_display(measures: Measures) -> bool:
    """Logarithms stretched to bytes: the dark tail survives only in the brightest parts."""

    def bright_skew(band: BandMeasure) -> float:
        peaks = band.blocks.pixels.max(axis=(1, 2))
        unsaturated = band.blocks[peaks < peaks.max()]  # clipping would mimic the tail
        if len(unsaturated) < 8:
            return 0.0
        return unsaturated.by_brightness()[-1].flattest(0.3).skewness()

    return (
        measures.typical(bright_skew) < -0.3
        and measures.typical(lambda band: band.sigma / band.unit) > 0.4
    )

"""Choosing a kind of damage for each band from the odds of all of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

_OWN_WAY = 0.01  # the chance, before its pixels are seen, that a band has damage unlike the others'
_CLOSE = 0.25  # a kind that is at least this likely is a contender
_CLOSE_IF_HARMLESS = 0.15  # harming a sound band costs more than leaving a noisy one


@dataclass(frozen=True)
class Verdict:
    noise: str
    confidence: float = 1.0
    runner_up: str | None = None  # the other contender, if the evidence is close
    runner_up_confidence: float = 0.0


def pooled(log_odds: np.ndarray) -> np.ndarray:
    """The chances of (band, hypothesis), as the bands of a file mostly share their damage.

    The other bands set a band's prior. They show the same ground, so they count as one opinion
    between them, and a band with plain evidence of its own goes its own way.
    """
    chances = special.softmax(log_odds, axis=1)
    for _ in range(4 * (len(log_odds) > 1)):
        others = (chances.sum(axis=0) - chances).clip(0) / (len(chances) - 1)
        # Half steps keep two bands that disagree from swapping their verdicts for ever.
        chances = (chances + special.softmax(log_odds + np.log(others + _OWN_WAY), axis=1)) / 2
    return chances


def choose(chances: Mapping[str, float], strengths: Mapping[str, int]) -> Verdict:
    """Of the contenders, the one whose remedy changes least."""
    ranked = sorted(chances, key=lambda name: -chances[name])
    least = {name: _CLOSE if strengths[name] else _CLOSE_IF_HARMLESS for name in ranked}
    contenders = [ranked[0], *(name for name in ranked[1:] if chances[name] >= least[name])]
    chosen = min(contenders, key=lambda name: strengths[name])
    rival = next((name for name in contenders if name != chosen), None)
    return Verdict(chosen, chances[chosen], rival, chances[rival] if rival else 0.0)

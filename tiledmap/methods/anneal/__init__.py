"""Algorithm A: simulated annealing whose candidates are drawn from the likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...errors import UsageError
from ...options import PerBand, band_option, integer, number, one_of, option, positive
from ..base import Method, Rounds

_MOST_SWEEPS = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Anneal(Method):
    """Remove Gaussian noise from piecewise flat scenes by annealing.

    Minimises Σ (f - g)² / 2σ² - h · Σ max(1 - |Δ|/d, 0), where Δ runs over the differences of
    8-neighbours. Candidates are drawn around the data g and accepted with chance exp(ΔU₀ - ΔU/T),
    where U₀ is the generator's own energy. A larger width d or depth h smooths more. With no
    option but --sigma, both are chosen by trial on a sample of the raster.

    This is "Algorithm A", stochastic relaxation with a likelihood generator.
    """

    command = "anneal"

    sigma: PerBand = band_option(
        number(0), "S", "Standard deviation of the noise. Default: estimated."
    )
    generator_sigma: PerBand = band_option(
        positive, "S", "Standard deviation of the candidates. Default: σ."
    )
    width: PerBand = band_option(
        positive, "D", "Differences above this are edges. Default: by trial, else 3σ."
    )
    depth: float | None = option(
        None, number(0), "H", "What an equal pair of neighbours gains. Default: by trial, else 0.6."
    )
    t_start: float = option(1.0, positive, "T", "First temperature.")
    t_end: float = option(0.02, positive, "T", "Cooling stops at this temperature.")
    cooling: float = option(0.95, number(0, 1, ends=False), "R", "Each temperature over the last.")
    sweeps: int = option(1, integer(1), "N", "Sweeps at each temperature.")
    generator: str = one_of(
        ("gaussian", "uniform"),
        "uniform draws from the band's whole range, as plain Metropolis does.",
        "gaussian",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.t_end > self.t_start:
            raise UsageError(
                "--t-end is above --t-start; cooling goes from the higher to the lower"
            )
        if self.generator == "uniform" and self.generator_sigma is not None:
            raise UsageError("--generator-sigma does not apply to --generator=uniform; drop one")
        if self._steps() * self.sweeps > _MOST_SWEEPS:
            raise UsageError(
                f"that is more than {_MOST_SWEEPS:,} sweeps; lower --cooling or --sweeps"
            )

    def _steps(self) -> int:
        """The temperatures above `t_end`, or the first alone."""
        return max(math.ceil(math.log(self.t_end / self.t_start, self.cooling) - 1e-9), 1)

    def load_rounds(self) -> Rounds:
        from . import rounds

        return rounds

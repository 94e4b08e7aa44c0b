"""Murthy, Janani and Priya: Markov chain Monte Carlo over a few levels or labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...errors import UsageError
from ...options import (
    PerBand,
    band_option,
    flag_name,
    integer,
    number,
    one_of,
    option,
    positive,
    side_output,
)
from ..base import Method, Rounds

if TYPE_CHECKING:
    from ...raster.info import RasterInfo

MOST_LEVELS = 256
LIKELIHOODS = ("hamming", "gaussian", "poisson", "kl")
SITE_SAMPLERS = ("greedy", "metropolis", "gibbs")
CLUSTER_SAMPLERS = ("swendsen-wang", "wolff")
_BELONGS_TO = {
    "rate": ("hamming",),
    "sigma": ("gaussian",),
    "gain": ("gaussian",),
    "pseudocount": ("poisson", "kl"),
}


@dataclass(frozen=True, kw_only=True)
class Sample(Method):
    """Sample the posterior of a class map or an image of few levels.

    The chain's law is exp(-β_L · F - β_P · E), where F measures the distance from the data and E
    the roughness over 4-neighbours. The levels are the raster's own values, 256 at the most,
    unless --levels is given. A larger β_P smooths more. For hamming and gaussian it is chosen by
    trial on a sample of the raster, if the options describe only the data.

    Murthy, Janani and Priya, "Bayesian Restoration of Digital Images Employing Markov Chain Monte
    Carlo".
    """

    command = "sample"

    likelihood: str = one_of(LIKELIHOODS, "How the data were damaged.", "hamming")
    prior: str | None = one_of(
        ("ising", "potts", "geman-mcclure"), "Default: ising for two levels, else potts."
    )
    sampler: str = one_of(SITE_SAMPLERS + CLUSTER_SAMPLERS, "How the chain moves.", "gibbs")
    estimator: str | None = one_of(
        ("map", "mpm", "tpm"),
        "The best state, commonest level or mean level. Default: mpm; map for greedy.",
    )
    beta_likelihood: float | None = option(
        None, number(0, 1e4), "B", "β_L. Default: from --rate for hamming, else 1."
    )
    beta_prior: float | None = option(
        None, number(0, 1e4), "B", "β_P. Default: by trial, else 1.3 times the critical ln(1 + √Q)."
    )
    temperature: float | None = option(
        None, number(1e-3), "T", "The paper's one parameter: sets β_P = β_L / 2T."
    )
    rate: float | None = option(
        None,
        number(0, 1, ends=False),
        "P",
        "hamming: the share of wrong labels. Default: estimated.",
    )
    sigma: PerBand = band_option(
        positive, "S", "gaussian: the noise's standard deviation. Default: estimated."
    )
    gain: float | None = option(
        None, positive, "A", "gaussian: the data's mean is this times the level. Default: 1."
    )
    pseudocount: float | None = option(
        None,
        positive,
        "V",
        "poisson and kl: added to the levels, as 0 has no logarithm. Default: 0.5.",
    )
    sharpness: float | None = option(
        None,
        positive,
        "C",
        "geman-mcclure: C in -1 / (1 + C·Δ²). Default: from the noise and the levels' spacing.",
    )
    levels: int | None = option(None, integer(2), "Q", "Restore to the levels 0 to Q-1.")
    sweeps: int = option(200, integer(1, 60_000), "N", "Sweeps in all.")
    burn_in: int | None = option(
        None, integer(0), "N", "First sweeps that are not counted. Default: a quarter."
    )
    uncertainty: str | None = side_output(
        "Write each label's chance of being wrong (hamming), or else the standard deviation.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, likelihoods in _BELONGS_TO.items():
            if getattr(self, name) is not None and self.likelihood not in likelihoods:
                raise UsageError(f"{flag_name(name)} needs --likelihood {' or '.join(likelihoods)}")
        is_potts = self.prior != "geman-mcclure"
        has_two_rates = None not in (self.rate, self.beta_likelihood)
        has_two_betas = None not in (self.temperature, self.beta_prior)
        is_all_burn_in = (self.burn_in or 0) >= self.sweeps
        too_many = (self.levels or 0) > MOST_LEVELS
        moves_clusters = self.sampler in CLUSTER_SAMPLERS
        needs_counts = self.uncertainty or self.estimator in ("mpm", "tpm")
        refusals = {
            "--sharpness needs --prior geman-mcclure": self.sharpness and is_potts,
            "--rate and --beta-likelihood say the same; give one": has_two_rates,
            "--temperature sets --beta-prior; give one": has_two_betas,
            "--burn-in leaves no sweep to count; raise --sweeps": is_all_burn_in,
            f"sample takes at most {MOST_LEVELS} levels; for more, use anneal or clean": too_many,
            "cluster moves need a prior that only asks whether neighbours are equal, which "
            "geman-mcclure does not; use --prior potts or --sampler gibbs": moves_clusters
            and not is_potts,
            "the greedy search draws no samples to count, as mpm, tpm and --uncertainty need; "
            "use --sampler gibbs": self.sampler == "greedy" and needs_counts,
        }
        for reason, applies in refusals.items():
            if applies:
                raise UsageError(reason)

    @property
    def keeps_labels(self) -> bool:
        return True

    def side_outputs(self, info: RasterInfo) -> dict[str, RasterInfo]:
        is_hamming = self.likelihood == "hamming"
        meaning = "chance of a wrong label" if is_hamming else "posterior standard deviation"
        return {self.uncertainty: info.companion(meaning)} if self.uncertainty else {}

    def load_rounds(self) -> Rounds:
        from . import rounds

        return rounds

"""From the options and the raster to each band's levels and energy."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.job import Job
from ...engine.process import one_blas_thread
from ...engine.scene import Staged
from ...errors import UsageError
from ...kernels.energies import Posterior
from ...options import for_each_band, rounded
from ..noise_levels import gaussian_sigmas, label_error_rate, with_estimates
from ..rehearsal import cell_count
from ..survey import distinct_values, sample_cells, value_range
from . import LIKELIHOODS, MOST_LEVELS, Sample
from .band_model import BandModel
from .tuning import USUAL, critical_beta, least_risk_beta, sigma_around_levels

_LEAST_RATE = 1e-4  # a map in which no error shows still gets a finite β_L
_MOST_RATE = 0.45
_ABOUT_THE_DATA = {"likelihood", "rate", "sigma", "gain", "levels"}


def settle(
    method: Sample, job: Job, staged: Staged
) -> tuple[Sample, list[BandModel], dict[str, Any]]:
    """The method with every default and estimate filled in, the models, and the estimates alone."""
    labels = _labels(method, job, staged)
    is_plain = method.given_options("affects_pixels").keys() <= _ABOUT_THE_DATA
    count = max(2, *map(len, labels))
    found: dict[str, Any] = {}
    if method.prior == "ising" and count > 2:
        raise UsageError(f"the Ising prior has two levels, not {count}; use --prior=potts")
    if method.likelihood == "hamming" and method.rate is None and method.beta_likelihood is None:
        estimate = label_error_rate(job, staged)
        found["rate"] = min(max(estimate, _LEAST_RATE), _MOST_RATE)
        if estimate > _MOST_RATE:
            job.note("This does not look like a class map; try --likelihood gaussian, or clean.")
    if method.likelihood == "gaussian" and method.sigma is None:
        found["sigma"] = _sigmas(method, job, staged)
    method = replace(method, **found)
    weight = 1.0 if method.beta_likelihood is None else method.beta_likelihood
    if method.rate is not None:
        if method.rate >= 1 - 1 / count:
            raise UsageError(
                f"with {count} levels the labels say nothing at that rate; lower --rate"
            )
        weight = math.log((count - 1) * (1 / method.rate - 1))
    if method.temperature:
        beta = weight / (2 * method.temperature)
    else:
        usual = rounded(USUAL * critical_beta(count))
        beta = usual if method.beta_prior is None else method.beta_prior
    sigmas = for_each_band("sigma", method.sigma, len(labels))
    models = [
        _model(method, own, sigma, weight, beta) for own, sigma in zip(labels, sigmas, strict=True)
    ]
    if is_plain and method.likelihood in ("hamming", "gaussian"):
        # A sweep's cost grows with the levels, so many levels get fewer cells.
        cells = sample_cells(job, staged, cell_count(min(24, 400 // count), len(labels)))
        with job.working("estimating"), one_blas_thread():
            beta = least_risk_beta(job, cells, models, method.rate, sigmas)
        found["beta_prior"] = beta
        models = [replace(x, energy=x.energy._replace(beta=beta)) for x in models]
    if found:
        method = with_estimates(job, method, **found)
    method = replace(
        method,
        prior=method.prior or ("ising" if count == 2 else "potts"),
        estimator=method.estimator or ("map" if method.sampler == "greedy" else "mpm"),
        burn_in=method.sweeps // 4 if method.burn_in is None else method.burn_in,
    )
    estimates = {**found, "beta_likelihood": weight, "beta_prior": beta, "labels": labels}
    return method, models, estimates


def _sigmas(method: Sample, job: Job, staged: Staged) -> tuple[float, ...]:
    sigmas, gain = [sigma or 0.1 for sigma in gaussian_sigmas(job, staged)], method.gain or 1.0
    # Rounding to integers hides the distance from levels that are as close together.
    if method.levels and (gain >= 4 or not staged.scene.info.is_integer):
        cells = sample_cells(job, staged, 24)
        for band, sigma in enumerate(sigmas):
            if len(values := cells.values(band) / gain):
                sigmas[band] = rounded(
                    gain * sigma_around_levels(values, method.levels, sigma / gain)
                )
    return tuple(sigmas)


def _model(
    method: Sample, labels: np.ndarray, sigma: float | None, weight: float, beta: float
) -> BandModel:
    gain, sharpness = method.gain or 1.0, 0.0
    if method.prior == "geman-mcclure":
        steps = np.diff(labels.astype(float))
        known = {"gaussian": (sigma or 0) / gain, "hamming": 0}
        noise = known.get(method.likelihood, np.sqrt(labels.mean()))
        spacing = np.median(steps) if len(steps) else 1
        sharpness = method.sharpness or float(max(spacing, 1.5 * noise)) ** -2
    weight = weight / (2 * sigma**2) if sigma else weight
    kind = LIKELIHOODS.index(method.likelihood)
    energy = Posterior(kind, float(weight), gain, method.pseudocount or 0.5, float(beta), sharpness)
    return BandModel(labels, energy)


def _labels(method: Sample, job: Job, staged: Staged) -> list[np.ndarray]:
    info = staged.scene.info
    if method.levels and method.likelihood != "hamming":
        present = value_range(job, staged)
    elif (values := distinct_values(job, staged, MOST_LEVELS)) is not None:
        present = values
    else:
        raise UsageError(
            f"the raster has more than {MOST_LEVELS} values; use anneal or clean, "
            "or give --levels with --likelihood=gaussian"
        )
    if method.likelihood in ("poisson", "kl") and any((band < 0).any() for band in present):
        raise UsageError(
            f"--likelihood={method.likelihood} needs values of 0 or more; try gaussian"
        )
    if not method.levels:
        return [band if len(band) else np.zeros(1, info.dtype) for band in present]
    levels = np.arange(method.levels)
    if method.likelihood == "hamming" and not all(np.isin(band, levels).all() for band in present):
        raise UsageError(
            f"the raster has values outside 0 to {levels[-1]}; drop --levels to use its own"
        )
    return [levels[levels != info.nodata].astype(info.dtype)] * len(present)

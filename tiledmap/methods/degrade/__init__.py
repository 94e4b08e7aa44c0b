"""Seeded damage, for trying things out. It runs on the same engine, so it takes any size."""

from __future__ import annotations

import math
from dataclasses import MISSING, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from ...errors import UsageError
from ...options import flag_name, for_each_band, number, one_of, option, per_band, positive, rounded
from ..base import Method, Outcome
from ..blur import HELP, Psf, load_psf, parse_psf, psf_files

if TYPE_CHECKING:
    from ...engine.job import Job
    from ...engine.planning import Footprint
    from ...engine.scene import Staged
    from ...raster.info import RasterInfo

# The options of each kind and their defaults; None is taken from the raster.
KINDS: dict[str, dict[str, Any]] = {
    "gaussian": {"sigma": None},
    "poisson": {"gain": None, "sigma": 0.0},
    "speckle": {"looks": 1.0},
    "bitflip": {"rate": 0.01},
    "impulse": {"rate": 0.05},
    "salt-and-pepper": {"rate": 0.05},
    "labels": {"rate": 0.05},
    "blur": {"psf": "gaussian:1.4", "sigma": 0.0},
    "gaps": {"rate": 0.1, "pattern": "stripes"},
}


@dataclass(frozen=True, kw_only=True)
class Degrade(Method):
    """Add seeded damage to a raster, for trying things out."""

    _command = "degrade"

    noise: str = one_of(KINDS, "The kind of damage.", MISSING)
    sigma: float | tuple[float, ...] | None = option(
        None,
        per_band(number(0)),
        "S",
        "Gaussian noise, alone (default: a fifth of each band's spread) or after poisson or blur.",
    )
    gain: float | tuple[float, ...] | None = option(
        None,
        per_band(positive),
        "G",
        "The value of one photon. Default: as noisy as gaussian's default.",
    )
    looks: float | None = option(None, positive, "L", "Looks of intensity speckle. Default: 1.")
    rate: float | None = option(
        None,
        number(0, 1),
        "P",
        "Share of the bits (0.01), samples (0.05) or area (0.1) that is hit.",
    )
    psf: Psf | None = option(None, parse_psf, "PSF", HELP + " Default: gaussian:1.4.")
    pattern: str | None = one_of(
        ("stripes", "lines", "pixels"),
        "Gaps: stripes through all bands (default), or lines or pixels in each.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in self._values().items():
            if value is not None and name not in ("noise", *KINDS[self.noise]):
                takes = " and ".join(map(flag_name, KINDS[self.noise]))
                raise UsageError(f"--noise {self.noise} takes {takes}, not {flag_name(name)}")

    def _side_inputs(self) -> tuple[str, ...]:
        return psf_files(self.psf)

    def _output_info(self, info: RasterInfo) -> RasterInfo:
        if self.noise != "gaps" or info.nodata is not None:
            return info
        return replace(info, nodata=info.limits[0] if info.is_integer else math.nan)

    def _footprint(self, info: RasterInfo) -> Footprint:
        from ...engine.planning import Footprint

        if self.noise == "bitflip" and not info.is_integer:
            raise UsageError(f"bit errors need integers, not {info.dtype}; try --noise impulse")
        reach = max(load_psf(self.psf or "gaussian:1.4").shape) // 2 if self.noise == "blur" else 0
        return Footprint(reach, 60 + 12 * len(info.data_bands))

    def _run(self, job: Job, staged: Staged) -> Outcome:
        from ...engine.survey import distinct_values, sample_cells
        from .tiles import BandFacts, damage_tile

        info, cells = staged.scene.info, sample_cells(job, staged)
        bands = [cells.values(band).astype(float) for band in range(len(info.data_bands))]
        bands = [band if len(band) else band.sum(keepdims=True) for band in bands]
        sigmas = [band.std() / 5 or 1.0 for band in bands]
        gains = [s**2 / (abs(band.mean()) or 1.0) for s, band in zip(sigmas, bands, strict=True)]
        measured = {"sigma": tuple(map(rounded, sigmas)), "gain": tuple(map(rounded, gains))}
        missing: dict[str, Any] = {
            name: measured[name] if default is None else default
            for name, default in KINDS[self.noise].items()
            if getattr(self, name) is None
        }
        used = replace(self, **missing)
        classes = distinct_values(job, staged, 4096) if self.noise == "labels" else bands
        if classes is None:
            raise UsageError("the raster has too many values for a class map; try --noise impulse")
        sigma, gain = (for_each_band(n, getattr(used, n), len(bands)) for n in ("sigma", "gain"))
        facts = [
            BandFacts(
                band.min(),
                band.max(),
                sigma[i],
                gain[i],
                classes[i] if self.noise == "labels" else None,
            )
            for i, band in enumerate(bands)
        ]
        kernel = load_psf(used.psf, job.note) if used.psf else None
        result = staged.result_layer(job)
        task = partial(damage_tile, staged.scene, used, facts, kernel, job.seed, result)
        job.run("damaging", task, staged.tiles)
        job.note(f"Damaged with {used._flags()}.")
        return Outcome(result, used, categorical=self.noise == "labels")

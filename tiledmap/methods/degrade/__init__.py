"""Seeded damage, for trying things out. It runs on the same engine, so it takes any size."""

from __future__ import annotations

import math
from dataclasses import MISSING, dataclass, replace
from typing import TYPE_CHECKING

from ...damage.registry import KINDS, OfferedBy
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
    switch,
)
from ..base import Method, Reading, Rounds, SeriesRounds
from ..psf_option import HELP, Psf, parse_psf, psf_files

if TYPE_CHECKING:
    from ...raster.info import RasterInfo

_PATTERNS = {
    "gaps": ("stripes", "lines", "pixels"),
    "stripes": ("lines", "detectors", "broken"),
    "clouds": ("masked", "unmasked", "exact"),
}


def _degrees(value: object) -> float:
    return number(-180, 180)({"columns": 0, "rows": 90}.get(str(value).lower(), value))


@dataclass(frozen=True, kw_only=True)
class Degrade(Method):
    """Add seeded damage to a raster, for trying things out."""

    command = "degrade"

    noise: str = one_of(OfferedBy("degrade"), "The kind of damage.", MISSING)
    sigma: PerBand = band_option(
        number(0),
        "S",
        "Gaussian noise, alone (default: a fifth of each band's spread) or after poisson or blur; "
        "or the size of stripes.",
    )
    gain: PerBand = band_option(
        positive,
        "G",
        "The value of one photon. Default: as noisy as gaussian's default.",
    )
    looks: float | None = option(None, positive, "L", "Looks of intensity speckle. Default: 1.")
    rate: float | None = option(
        None,
        number(0, 1),
        "P",
        "Share of the bits (0.01), samples (0.05) or area (gaps 0.1, clouds 0.3) that is hit.",
    )
    psf: Psf | None = option(None, parse_psf, "PSF", HELP + " Default: gaussian:1.4.")
    pattern: str | None = one_of(
        ("stripes", "lines", "pixels", "detectors", "broken", *_PATTERNS["clouds"]),
        "Gaps: stripes through all bands (default), or lines or pixels in each. Stripes: on all "
        "lines (default), repeating with 16 detectors, or broken. Clouds: masked (default) makes "
        "their cores nodata and leaves their rims, haze and shadows; unmasked leaves all; exact "
        "makes only holes.",
    )
    stripes: float | None = option(
        None, _degrees, "columns|rows|DEGREES", "The direction of stripes. Default: columns."
    )
    series: bool = switch("Take the rasters as dates of one place, and damage each in its own way.")
    dates: int | None = option(
        None,
        integer(2, 10_000),
        "N",
        "Make a series from one raster: N dates, ten days apart, that change with the seasons. "
        "OUT is a folder.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        taken = KINDS[self.noise].degrade or {}
        for name, value in self.option_values().items():
            if value is not None and name not in ("noise", "series", "dates", *taken):
                takes = " and ".join(map(flag_name, taken))
                raise UsageError(f"--noise={self.noise} takes {takes}, not {flag_name(name)}")
        if self.pattern and self.pattern not in _PATTERNS[self.noise]:
            raise UsageError(
                f"--pattern of {self.noise} is one of {', '.join(_PATTERNS[self.noise])}"
            )

    @property
    def keeps_labels(self) -> bool:
        return True

    @property
    def makes_gaps(self) -> bool:
        return self.noise in ("gaps", "clouds") and self.pattern != "unmasked"

    def how_to_read(self) -> Reading:
        is_series = self.series or bool(self.dates)
        return Reading(is_series, time_axis=self.noise == "clouds", copies=self.dates)

    def side_inputs(self) -> tuple[str, ...]:
        return psf_files(self.psf)

    def output_info(self, info: RasterInfo) -> RasterInfo:
        if not self.makes_gaps or info.nodata is not None:
            return info
        return replace(info, nodata=info.limits[0] if info.is_integer else math.nan)

    def load_rounds(self) -> Rounds:
        from . import rounds

        return rounds

    def load_series_rounds(self) -> SeriesRounds:
        from . import series

        return series

"""One prior over space-by-band cliques, learned from the scene, under each kind of damage."""

from __future__ import annotations

from dataclasses import dataclass

from ...damage.registry import KINDS, SENSOR_NOISE, OfferedBy
from ...errors import UsageError
from ...options import (
    PerBand,
    band_option,
    flag_name,
    integer,
    listed,
    number,
    one_of,
    option,
    switch,
)
from ..base import Method, Rounds
from ..psf_option import HELP, Psf, parse_psf, psf_files

PARAMETERS = ("rate", "looks", "sar_scale", *SENSOR_NOISE)


@dataclass(frozen=True, kw_only=True)
class Clean(Method):
    """Work out what is wrong with a raster, and restore it. Start here.

    The prior is a Gaussian mixture over small space-by-band cliques, learned from the scene
    itself, under the likelihood of the damage found. Options override the estimates. Values are in
    the raster's units: one for all bands, or a comma-separated list with one for each.
    """

    command = "clean"

    noise: str = one_of(OfferedBy("clean", ("auto",)), "The kind of damage.", "auto")
    sigma: PerBand = band_option(
        number(0), "S", "Standard deviation of Gaussian noise; larger smooths more."
    )
    rate: float | None = option(
        None, number(0, 0.95), "P", "Share of the bits, samples or labels that are wrong."
    )
    looks: PerBand = band_option(
        number(0.2, 10_000), "L", "Looks of the speckle; fewer smooths more."
    )
    sar_scale: str | None = one_of(
        ("intensity", "amplitude", "db", "display"),
        "How SAR values are stored; display is decibels stretched by any factor.",
    )
    gain: PerBand = band_option(
        number(0),
        "G",
        "Poisson noise has a variance of gain · (value - offset) + sigma².",
    )
    offset: PerBand = band_option(number(), "V", "The value that stands for no photons.")
    correlation: PerBand = option(
        None,
        listed(number(0, 0.95)),
        "R",
        "Of the noise between neighbours: one value, or down,across.",
    )

    psf: Psf | None = option(None, parse_psf, "PSF", HELP)
    fill: bool = switch("Fill nodata inside the scene: stripes, dropped lines, dead pixels.")
    max_gap: int = option(24, integer(1, 128), "N", "The widest gap that --fill fills, in pixels.")

    @property
    def keeps_labels(self) -> bool:
        given = self.given_options("affects_pixels").keys() - {"noise", "rate", "fill", "max_gap"}
        return self.noise in ("auto", "labels", "none") and not given

    def side_inputs(self) -> tuple[str, ...]:
        return psf_files(self.psf)

    def __post_init__(self) -> None:
        super().__post_init__()
        additive = self.noise in ("auto", "gaussian", "bitflip", "impulse")
        if self.psf and not (
            additive and not (self.looks or self.sar_scale or self.gain or self.correlation)
        ):
            raise UsageError(
                "--psf takes the noise to be white and Gaussian; remove other noise first"
            )
        if self.max_gap != Clean.max_gap and not self.fill:
            raise UsageError("--max-gap applies to --fill=True; add that")
        taken = PARAMETERS if self.noise == "auto" else KINDS[self.noise].clean or ()
        for name in PARAMETERS:
            if getattr(self, name) is not None and name not in taken:
                raise UsageError(
                    f"{flag_name(name)} does not apply to --noise={self.noise}; drop one"
                )
        if isinstance(self.correlation, tuple) and len(self.correlation) != 2:
            raise UsageError("--correlation takes one value, or two: down,across")
        if self.noise == "bitflip" and (self.rate or 0) >= 0.5:
            raise UsageError(
                "bits that are wrong half the time say nothing; give a --rate below 0.5"
            )

    def load_rounds(self) -> Rounds:
        from . import rounds

        return rounds

"""Geman and Reynolds: deconvolution that recovers discontinuities."""

from __future__ import annotations

from dataclasses import MISSING, dataclass
from typing import TYPE_CHECKING

from ...options import PerBand, band_option, integer, one_of, option, positive, side_output, switch
from ..base import Method, Rounds
from ..psf_option import HELP, Psf, parse_psf, psf_files

if TYPE_CHECKING:
    from ...raster.info import RasterInfo


@dataclass(frozen=True, kw_only=True)
class Deblur(Method):
    """Undo a known blur, keeping edges sharp. For natural terrain, prefer clean --psf.

    Minimises Σ φ(D/Δ) + λ · Σ (data - blurred image)², where φ(u) = -1 / (1 + |u|) and D runs over
    the differences of one order: 1 favours flat areas, 2 planes, 3 quadrics. A difference well
    above Δ counts as an edge. λ is the largest that keeps a step edge under the noise. With no
    option but --psf and --sigma, the order, Δ and λ are chosen by trial on a sample of the raster.

    Geman and Reynolds, "Constrained Restoration and the Recovery of Discontinuities".
    """

    command = "deblur"

    psf: Psf = option(MISSING, parse_psf, "PSF", HELP, kw_only=False)
    sigma: PerBand = band_option(
        positive, "S", "Standard deviation of the noise. Default: estimated."
    )
    order: int | None = option(
        None,
        integer(1, 3),
        "1|2|3",
        "Run the orders from 1 up to this, each from the last one's result. "
        "Default: by trial, else 2.",
    )
    single_order: bool = switch("Run only that order, from the data.")
    delta: PerBand = band_option(
        positive,
        "D",
        "Δ of every order. Default: by trial, else a quarter of the band's spread for order 1, "
        "then an eighth.",
    )
    fidelity: float | None = option(
        None,
        positive,
        "F",
        "Multiplies λ; more keeps more texture, and more noise. Default: by trial, else 1.",
    )
    solver: str = one_of(
        ("anneal", "dual"), "Gibbs sampling with cooling, or the half-quadratic dual.", "dual"
    )
    sweeps: int = option(
        200,
        integer(1, 100_000),
        "N",
        "For each order: sweeps of annealing, or steps of the dual (more for a wide PSF).",
    )
    edges: str | None = side_output(
        "Write the last order's bond strengths: 1 where smooth, near 0 at edges.",
    )

    def side_inputs(self) -> tuple[str, ...]:
        return psf_files(self.psf)

    def side_outputs(self, info: RasterInfo) -> dict[str, RasterInfo]:
        return {self.edges: info.companion("bond strength")} if self.edges else {}

    def load_rounds(self) -> Rounds:
        from . import rounds

        return rounds

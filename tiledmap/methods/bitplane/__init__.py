"""Ferrari, Gubitoso and Neves: the exact MAP of each bit plane, by minimum cut."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ...errors import UsageError
from ...options import listed, location, number, one_of, option, several, switch
from ..base import Method, Rounds


def plane_mask(value: Any) -> int:
    try:
        mask = int(value, 0) if isinstance(value, str) else value.__index__()
    except (AttributeError, ValueError):
        mask = 0
    if not 0 < mask < 2**16:
        raise ValueError("a mask of up to 16 bits, such as 0xF0, 0b11000000 or 128")
    return mask


@dataclass(frozen=True, kw_only=True)
class BitPlane(Method):
    """Undo bit errors with the exact MAP of each bit plane.

    Each plane of each band minimises α · (pixels that differ from the data) + (unequal
    4-neighbour pairs); ties go to the fewest ones. A smaller α smooths more, and above 4 nothing
    changes. With no options, each plane gets the α that is expected to leave the least error. The
    paper's α is ln((1 - ε)/ε) / 2β, from the error rate ε and each plane's Ising β, which are
    estimated unless given. For integers of up to 16 bits.

    Ferrari, Gubitoso and Neves, "Reconstruction of Gray-scale Images".
    """

    command = "bitplane"

    alpha: float | None = option(None, number(0.0001), "A", "Weight of the data, to four decimals.")
    plane_alphas: float | tuple[float, ...] | None = option(
        None,
        listed(number(0.0001)),
        "A,A,...",
        "An α for each plane from the highest down; planes beyond the list are left alone.",
    )
    alpha_from: str | None = one_of(
        ("risk", "ising"),
        "Choose α by the expected error, or as the paper does. Default: risk if no other option "
        "of the model is given and the data have more than one bit, else ising.",
    )
    beta: float | None = option(
        None, number(0.001, 20), "B", "Ising β of the prior. Default: estimated for each plane."
    )
    rate: float | None = option(
        None, number(0, 0.5, ends=False), "P", "Chance that a bit is wrong. Default: estimated."
    )
    planes: int | None = option(
        None,
        plane_mask,
        "MASK",
        "Planes to restore, as a bit mask: 0xF0 is the top four of a byte. Default: all.",
    )
    plane_weights: str = one_of(
        ("equal", "halving"),
        "halving doubles α from each plane to the next lower one. Needs --alpha or --beta.",
        "equal",
    )
    hierarchical: bool = switch("Couple neighbours only where their restored higher planes agree.")
    also: tuple[str, ...] = option(
        (),
        several(location),
        "FILE",
        "Another observation of the same scene.",
        repeat=True,
        one_scene=True,
    )
    solver: str = one_of(
        ("grid", "pymaxflow"),
        "Both give the same pixels; grid is faster.",
        "grid",
        affects_pixels=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None and (self.beta is not None or self.rate is not None):
            raise UsageError("--alpha stands for --beta and --rate together; give it or them")
        ways = self.alpha, self.plane_alphas, self.alpha_from
        if sum(way is not None for way in ways) > 1:
            raise UsageError("--alpha, --plane-alphas and --alpha-from each set α; give one")
        has_weights = self.beta is not None or self.plane_weights != "equal"
        if self.plane_alphas is not None and has_weights:
            raise UsageError("--plane-alphas sets every α; drop --beta and --plane-weights")
        if self.alpha_from == "risk" and (has_weights or self.hierarchical or self.also):
            raise UsageError(
                "--alpha-from risk takes only --rate and --planes; drop the other options, "
                "or give --alpha"
            )

    def side_inputs(self) -> tuple[str, ...]:
        return self.also

    def load_rounds(self) -> Rounds:
        from . import rounds

        return rounds

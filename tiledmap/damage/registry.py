"""Every kind of damage. `clean`, `estimate`, `degrade`, their help and the reference follow it.

`--help` reads this file, so it imports nothing heavy: a kind's code is loaded when it is used.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .base import Damage


@dataclass(frozen=True)
class Kind:
    code: str  # the class, as module:name; a leading dot means this package
    # The options of `clean` that apply to it; None if `clean --noise` does not offer it.
    clean: tuple[str, ...] | None
    # The options of `degrade` with their defaults, where None is taken from the raster.
    degrade: Mapping[str, Any] | None
    across_dates: str = ""  # a module that removes it from a series with the help of other dates

    def load(self) -> type[Damage]:
        return load(self.code)


def load(code: str) -> Any:
    return resolve_name(__package__ * code.startswith(".") + code)


SENSOR_NOISE = ("sigma", "gain", "offset", "correlation")
PARAMETERS = ("rate", "looks", "sar_scale", *SENSOR_NOISE)
KINDS = {
    "gaussian": Kind(".gaussian:Gaussian", ("sigma", "correlation"), {"sigma": None}),
    "poisson": Kind(".poisson:Poisson", SENSOR_NOISE, {"gain": None, "sigma": 0.0}),
    "speckle": Kind(
        ".speckle:Speckle",
        ("looks", "sar_scale", "correlation"),
        {"looks": 1.0},
        ".speckle.across_dates",
    ),
    "bitflip": Kind(".bitflip:BitErrors", ("rate", *SENSOR_NOISE), {"rate": 0.01}),
    "impulse": Kind(".impulse:Impulses", ("rate", *SENSOR_NOISE), {"rate": 0.05}),
    "salt-and-pepper": Kind(".impulse:SaltAndPepper", None, {"rate": 0.05}),
    "specks": Kind(".outliers.specks:Specks", ("rate", *SENSOR_NOISE), {"rate": 0.02}),
    "labels": Kind(".labels:WrongLabels", ("rate",), {"rate": 0.05}),
    "probabilities": Kind(".probabilities:Probabilities", ("rate",), None),
    "stripes": Kind(".stripes:Stripes", None, {"sigma": None, "stripes": 0.0, "pattern": "lines"}),
    "blur": Kind(".blur:Blur", None, {"psf": "gaussian:1.4", "sigma": 0.0}),
    "gaps": Kind(".gaps:Gaps", None, {"rate": 0.1, "pattern": "stripes"}),
    "clouds": Kind(".clouds.simulation:Clouds", None, {"rate": 0.3, "pattern": "masked"}),
    "none": Kind(".base:NoDamage", (), None),
}
# Each may take a set of bands for one thing, before the bands are judged one by one.
CLAIMS = (".probabilities.claiming:claim", ".spectra.claiming:claim")


@dataclass(frozen=True)
class OfferedBy:
    """The names of the kinds that a command takes, as the registry stands when they are read."""

    command: str
    first: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[str]:
        yield from self.first
        yield from (name for name, kind in KINDS.items() if getattr(kind, self.command) is not None)

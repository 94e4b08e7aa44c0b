"""What `clean` found, in plain words."""

from __future__ import annotations

from typing import Any

from . import Clean


def _figures(value: Any) -> str:
    values = value if isinstance(value, tuple) else (value,)
    low, high = (f"{x:.3g}" if x < 1000 else f"{x:.0f}" for x in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def _percent(rate: float | None) -> str:
    return f"{100 * (rate or 0):.2g}%"


def summary(used: Clean, given: Clean) -> str:
    grain = ""
    if used.gain:
        grain = f"noise that grows with the signal (gain {_figures(used.gain)})"
    elif used.sigma:
        grain = f"Gaussian noise (σ = {_figures(used.sigma)})"
    if used.looks:
        unit = {"db": "decibels", "display": "decibels stretched for display"}.get(
            used.sar_scale or "", used.sar_scale
        )
        grain = f"SAR speckle in {unit} (looks: {_figures(used.looks)})"
    if grain and used.correlation:
        grain += f", correlated between neighbours by {_figures(used.correlation)}"
    outliers = {
        "bitflip": f"bit errors in {_percent(used.rate)} of the bits",
        "impulse": f"impulses in {_percent(used.rate)} of the samples",
        "labels": f"a class map with about {_percent(used.rate)} of its labels wrong",
    }.get(used.noise)
    found = ", on top of ".join(filter(None, [outliers, grain]))
    found += " over the blur" * bool(used.psf)
    if not found:
        return "Found no noise worth removing." if given.noise != "none" else "Leaving any noise."
    return f"{'Found' if given.noise == 'auto' and not given.sigma else 'Removing'} {found}."


def advice(used: Clean, given: Clean) -> str:
    if used.noise != "none":
        return f" To repeat or adjust: {used._flags()}"
    return " Valid pixels stay as they are; --noise gaussian smooths faint noise too." * (
        given.noise == "auto"
    )


GAPS_HINT = "There are narrow gaps in the data, which --fill would fill."


def gaps_summary(filled: int, wide: int, at_edges: int, widest: int) -> str:
    if not (filled or wide or at_edges):
        return "There is no nodata to fill; if a value marks the gaps, name it with --nodata."
    left = [f"{wide:,} in the collar or in gaps wider than {widest} pixels (see --max-gap)"] * bool(
        wide
    )
    left += [f"{at_edges:,} along the scene's edge, with data on one side only"] * bool(at_edges)
    return f"Filled {filled:,} samples." + f" Left {', and '.join(left)}." * bool(left)

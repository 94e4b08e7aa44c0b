"""What `clean` found, in plain words."""

from __future__ import annotations

from . import Clean


def summary(found: str, given: Clean) -> str:
    if not found:
        return "Found no noise worth removing." if given.noise != "none" else "Leaving any noise."
    return f"{'Found' if given.noise == 'auto' and not given.sigma else 'Removing'} {found}."


def advice(used: Clean, given: Clean) -> str:
    if used.noise != "none":
        return f" To repeat or adjust: {used.as_flags()}"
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

"""What `clean` found, in plain words."""

from __future__ import annotations

from collections import defaultdict
from itertools import groupby
from typing import Any

from ...damage.diagnosis import Diagnosis
from . import Clean

_LONGEST_FLAGS = 160
_MOST_RANGES, _MOST_DATES = 4, 8


def band_names(bands: list[int]) -> str:
    """From indices to words, such as "bands 1-3 and 7"; if they are scattered, only how many."""
    runs = [
        [x for _, x in run] for _, run in groupby(enumerate(sorted(bands)), lambda x: x[1] - x[0])
    ]
    if len(runs) > _MOST_RANGES:
        return f"{len(bands)} bands"
    *others, last = (f"{run[0] + 1}" + f"-{run[-1] + 1}" * (len(run) > 1) for run in runs)
    return f"band{'s' * (len(bands) > 1)} {', '.join(others)}{' and ' * bool(others)}{last}"


def summary(diagnosis: Diagnosis, given: Clean) -> str:
    count, parts = len(diagnosis.judgements), []
    for finding in diagnosis.findings:
        if words := finding.words:
            is_named = len(finding.bands) == count or "spectrum" in words
            words += f" in {band_names(finding.bands)}" * (not is_named)
            parts.append(
                words + f" at 1/{finding.enlarged_by} resolution" * (finding.enlarged_by > 1)
            )
    if not parts:
        return (
            "Found no noise worth removing."
            if given.noise != "none"
            else "No noise is removed, as asked."
        )
    verb = "Found" if given.noise == "auto" and not given.sigma else "Removing"
    copied = [band for band, x in enumerate(diagnosis.judgements) if not x.is_image]
    aside = f" Copying {band_names(copied)}, as no image." if copied else ""
    return f"{verb} {'; '.join(parts)}.{aside}"


def dropped_remedy(kind: str, bands: list[int], count: int, why: str) -> str:
    where = f" in {band_names(bands)}" * (len(bands) < count)
    if kind == "labels":
        return (
            f"Found a class map{where}, which stays as it is, as {why}; --noise labels smooths it."
        )
    return (
        f"The remedy for {kind} noise{where} was tried and dropped, as {why}; "
        f"--noise {kind} applies it all the same."
    )


def dropped_stripes(degrees: float, why: str) -> str:
    way = {0: "columns", 90: "rows"}.get(round(degrees, 1), f"{degrees:.1f}")  # type: ignore[call-overload]
    return f"Some lines look striped, but stay, as {why}; --stripes {way} removes them."


def unsuited_model(bands: list[int], why: str) -> str:
    return (
        f"The model does not suit {band_names(bands)} of this raster, as {why}, and is not "
        "applied there; without --model the raster is judged alone."
    )


def stripes_summary(found: list[dict[str, Any]], count: int) -> str:
    """Groups of bands whose stripes are alike are named together."""
    bands: dict[str, list[int]] = defaultdict(list)
    for stripes in found:
        way = {0: "columns", 90: "rows"}.get(
            stripes["degrees"], f"lines at {stripes['degrees']:.1f}°"
        )
        words = {"dead": f"dead {way}", "broken": f"stripes that start and stop along {way}"}
        words["fading"] = f"{stripes['lines']} {way} with more noise than the rest"
        period = f" that repeat every {stripes['period']} lines" if stripes["period"] else ""
        words["banding"] = f"wide bands along {way}{period}"
        bands[words.get(stripes["kind"], f"stripes along {way}{period}")] += stripes["bands"]
    parts = [
        x + f" in {band_names([b - 1 for b in own])}" * (len(own) < count)
        for x, own in bands.items()
    ]
    values = [x["fill_value"] for x in found if "fill_value" in x]
    hint = (
        f" For wider gaps that data surrounds, add --nodata {values[0]:g} --fill." if values else ""
    )
    return f"Found {'; '.join(parts)}.{hint}"


def doubts(diagnosis: Diagnosis) -> str:
    """The likeliest other reading of the evidence, with the option that picks it."""
    rivals = defaultdict(list)
    for band, judgement in enumerate(diagnosis.judgements):
        if judgement.verdict.runner_up:
            rivals[judgement.verdict.runner_up].append(band)
    if not rivals:
        return ""
    rival, bands = max(rivals.items(), key=lambda pair: len(pair[1]))
    kinds = [rival if i in bands else x.verdict.noise for i, x in enumerate(diagnosis.judgements)]
    option = rival if len(set(kinds)) == 1 or len(kinds) > 13 else ",".join(kinds)
    chance = max(diagnosis.judgements[band].verdict.runner_up_confidence for band in bands)
    where = f" in {band_names(bands)}" * (len(bands) < len(kinds))
    return (
        f" The evidence{where} is close, so the gentler remedy is taken; "
        f"--noise {option} picks the other ({chance:.0%} likely)."
    )


def advice(used: Clean, given: Clean, in_doubt: bool) -> str:
    if used.noise == "none" and used.stripes in (None, "none"):
        hint = " Valid pixels stay as they are; --noise gaussian smooths faint noise too."
        return hint if given.noise == "auto" and not in_doubt else ""
    flags = used.as_flags()
    if len(flags) > _LONGEST_FLAGS:
        return " --report has the options that repeat this, and each band's verdict."
    return f" To repeat or adjust: {flags}"


def unlikely_scale(given: str, seen: str) -> str:
    return (
        f"The values do not look as --sar-scale {given} says; "
        f"if the result is wrong, give --sar-scale {seen}."
    )


MASK_HINT = "The masked samples stay as they are; --fill replaces them."
FILL_HINT = "Any clouds stay as they are; --fill finds and fills them."
SERIES_HINT = " One date cannot show what lies under a wide cloud; give several, and --series."
GAPS_HINT = "There are gaps in the data; --fill fills those up to --max-gap pixels wide."


def gaps_summary(filled: int, too_wide: int, unbounded: int, max_gap: int, widest_left: int) -> str:
    if not (filled or too_wide or unbounded):
        return "There is no nodata to fill; if a value marks the gaps, name it with --nodata."
    left = []
    if too_wide:
        left.append(
            f"{too_wide:,} in holes wider than {max_gap} pixels, "
            f"which --max-gap {widest_left} would fill"
        )
    if unbounded:
        left.append(f"{unbounded:,} around the scene, or in holes open to the outside")
    return f"Filled {filled:,} samples." + f" Left {', and '.join(left)}." * bool(left)


def series_gaps_summary(filled: int, left: int, options: Clean) -> str:
    if not (filled or left):
        return "There is nothing to fill; if a value marks the gaps, name it with --nodata."
    reach = " in or near --between" * bool(options.between)
    if options.max_days is not None:
        reach = f" within {options.max_days:g} days (see --max-days)"
    if options.every:
        return f"Left {left:,} samples as nodata, or else as 0, which no date{reach} shows." * bool(
            left
        )
    rest = f" Left {left:,} as they were, which no other date{reach} can supply."
    return f"Filled {filled:,} samples." + rest * bool(left)


def periods_summary(periods: list[dict[str, Any]]) -> str:
    """From the rows of the report."""
    words = f"Making {len(periods)} period{'s' * (len(periods) > 1)}."
    unseen = [x["period"] for x in periods if x["clear_dates"] < 0.5]
    return words + f" Mostly made up from dates outside them: {_some(unseen)}." * bool(unseen)


def _some(dates: list[str]) -> str:
    more = len(dates) - _MOST_DATES
    return ", ".join(dates[:_MOST_DATES]) + f" and {more} more (see --report)" * (more > 0)


def clouds_summary(dates: list[dict[str, Any]], options: Clean) -> str:
    """From the rows of the report."""
    total = sum(x["pixels"] for x in dates) or 1
    masked, cloud, shadow, margin = (
        sum(x[key] * x["pixels"] for x in dates) / total
        for key in ("masked", "cloud", "shadow", "margin")
    )
    words = f"The mask covers {masked:.1%} of the pixels. " * bool(masked)
    if not cloud + shadow + margin:
        words += f"Found no {'more ' * bool(masked)}cloud."
    else:
        words += (
            f"Found cloud or haze in {'another ' * bool(masked)}{cloud:.1%} and shadow in "
            f"{shadow:.1%}, with margins of {margin:.1%}."
        )
    if lost := [x["date"] for x in dates if x["kept"] < 0.5 and not options.every]:
        words += f" Mostly {'made up' if options.fill else 'hidden'}: {_some(lost)}."
    return words

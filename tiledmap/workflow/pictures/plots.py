"""A few pixels of a series through time, as SVG."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from .colouring import Colouring
from .views import View

_WIDTH, _HEIGHT, _MARGIN = 900, 170, 56
_RESTLESSNESS = (0.5, 0.85, 0.99)  # the quantiles, over the scene, of the pixels that are plotted
_NINE_IN_TEN = 1.645


def plots(
    views: Sequence[View], days: np.ndarray, step: int, colouring: Colouring, are_dates: bool
) -> str:
    """What was given is plotted too, if the views `are_dates` and not periods."""
    after: Any = np.ma.masked_invalid([x.after[0] for x in views]).astype(float)
    counts, unrest = after.count(axis=0), after.std(axis=0).filled(0)
    width = counts.shape[1]
    places = np.flatnonzero(counts >= max(0.9 * counts.max(), 2))
    if not len(places) or colouring.kind == "classes":
        return ""
    places = places[np.argsort(unrest.take(places), kind="stable")]
    chosen = dict.fromkeys(places[(np.array(_RESTLESSNESS) * len(places)).astype(int)].tolist())
    words = (
        "Dots are the result, and crosses what it replaced. " * are_dates
        + "The band should hold the truth nine times in ten"
    )
    if views[0].deviations is None:
        words += (
            ", as judged from that pixel's kept dates alone; --uncertainty gives the model's own"
        )
    figures = (_plot(views, days, x // width, x % width, step, are_dates) for x in chosen)
    return f"<h2>Pixels through time</h2><p>{words}.</p>" + "".join(figures)


def _plot(
    views: Sequence[View], days: np.ndarray, y: int, x: int, step: int, are_dates: bool
) -> str:
    before, after = (
        np.array([getattr(view, name)[0, y, x] for view in views], float)
        for name in ("before", "after")
    )
    known, kept = np.isfinite(after), before == after
    deviations = np.array(
        [np.nan if view.deviations is None else view.deviations[y, x] for view in views]
    )
    if views[0].deviations is None:
        deviations = _walk_deviations(days, after, kept if are_dates else known)
    reach = _NINE_IN_TEN * np.nan_to_num(deviations, posinf=0)
    low, high = (after - reach)[known].min(), (after + reach)[known].max()
    across = _MARGIN + (days - days[0]) / (np.ptp(days) or 1) * (_WIDTH - _MARGIN - 10)

    def points(values: np.ndarray, where: np.ndarray) -> list[str]:
        shares = (0.1 + 0.8 * (high - values) / ((high - low) or 1)).clip(0.02, 0.98)
        return [
            f"{a:.1f},{b:.1f}"
            for a, b in zip(across[where], (_HEIGHT - 20) * shares[where], strict=True)
        ]

    band = " ".join(points(after + reach, known) + points(after - reach, known)[::-1])
    dots = "".join(f"M{at}h0" for at in points(after, known))
    replaced = np.isfinite(before) & ~kept & are_dates
    crosses = "".join(f"M{at}m-3,-3l6,6m0,-6l-6,6" for at in points(before, replaced))
    labels = [(0, 20, "start", f"{high:.4g}"), (0, _HEIGHT - 32, "start", f"{low:.4g}")]
    labels += [
        (_MARGIN, _HEIGHT - 4, "start", views[0].title),
        (_WIDTH - 10, _HEIGHT - 4, "end", views[-1].title),
    ]
    texts = "".join(
        f'<text x="{a}" y="{b}" text-anchor="{side}">{escape(text[:60])}</text>'
        for a, b, side, text in labels
    )
    return (
        f"<figure><figcaption>Row {y * step}, column {x * step}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img"><polygon points="{band}"/>'
        f'<polyline points="{" ".join(points(after, known))}"/><path class="dots" d="{dots}"/>'
        f'<path class="crosses" d="{crosses}"/>{texts}</svg></figure>'
    )


def _walk_deviations(days: np.ndarray, values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Under a random walk through the kept dates."""
    own = days[kept]
    if len(own) < 3:
        return np.zeros(len(days))
    rate = np.mean(np.diff(values[kept]) ** 2 / np.maximum(np.diff(own), 1))
    ends, after = np.r_[-np.inf, own, np.inf], np.searchsorted(own, days) + 1
    with np.errstate(divide="ignore"):
        return np.asarray(np.sqrt(rate / (1 / (days - ends[after - 1]) + 1 / (ends[after] - days))))

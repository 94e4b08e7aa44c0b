"""One HTML file that needs no network. All text from files and users is escaped here."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template

import numpy as np
from PIL import Image

from ...redaction import redact
from ...version import __version__
from .colouring import Colouring
from .views import View

_MOST_NOTES, _LONGEST_TEXT = 100, 2000
_SKY = {
    1: ("cloud or haze", (255, 210, 0)),
    2: ("shadow", (0, 150, 255)),
    3: ("margin or mask", (255, 90, 160)),
}


def page(title: str, body: Iterable[str]) -> bytes:
    frame = Template(Path(__file__).with_name("page.html").read_text("utf-8"))
    return frame.substitute(title=text(title), version=__version__, body="\n".join(body)).encode(
        "utf-8", "replace"
    )


def text(words: str, longest: int = _LONGEST_TEXT) -> str:
    words = redact(words)
    return escape(words[:longest] + "…" * (len(words) > longest))


def findings(notes: Sequence[str], command: str) -> str:
    items = "".join(f"<li>{text(x)}</li>" for x in notes[:_MOST_NOTES])
    return (
        f"<ul>{items}</ul><p>To repeat the run:</p><pre>{text(command, 50 * _LONGEST_TEXT)}</pre>"
    )


def image(colours: np.ndarray, name: str, is_exact: bool) -> str:
    picture, content = Image.fromarray(colours), io.BytesIO()
    kind = "png" if is_exact or colours.shape[-1] == 4 else "jpeg"
    picture.save(content, kind, quality=82)
    encoded = base64.b64encode(content.getvalue()).decode()
    return f'<img class="{name}" alt="{name}" src="data:image/{kind};base64,{encoded}">'


def wiped(
    view: View, colouring: Colouring, is_exact: bool, with_removed: bool, attributes: str = ""
) -> str:
    """Before on the left of a slider, and after on its right."""
    layers = [image(colouring(getattr(view, x)), x, is_exact) for x in ("after", "before")]
    if view.sky is not None:
        colours = np.zeros((256, 4), np.uint8)
        for code, (_, colour) in _SKY.items():
            colours[code] = (*colour, 110)
        layers.append(image(colours[view.sky], "sky", True))
    height, width = view.after.shape[1:]
    frame = f'<div class="wipe" style="--shape:{width / height:.5g}">'
    slider = '<input type="range" value="50" step="any" aria-label="before and after">'
    figure = _figure(text(view.title, 200), frame + "".join(layers) + slider, attributes)
    if not with_removed:
        return figure
    colours, words = colouring.removed(view.before, view.after)
    removed = _figure(f"What was removed: {words}", frame + image(colours, "removed", is_exact))
    return f'<div class="pair">{figure}{removed}</div>'


def _figure(caption: str, framed: str, attributes: str = "") -> str:
    return f"<figure {attributes}><figcaption>{caption}</figcaption>{framed}</div></figure>"


def stepped(views: Sequence[View], colouring: Colouring) -> str:
    """One date at a time."""
    steps = f'<input id="date" type="range" value="0" max="{len(views) - 1}" aria-label="date">'
    buttons = f'<button id="earlier">earlier</button>{steps}<button id="later">later</button>'
    if views[0].sky is not None:
        keys = "".join(
            f'<span style="background:rgba{(*x, 0.45)}">{name}</span>' for name, x in _SKY.values()
        )
        buttons += f'<label><input id="sky" type="checkbox" checked> found {keys}</label>'
    figures = (
        wiped(x, colouring, False, False, 'class="date"' + " hidden" * bool(at))
        for at, x in enumerate(views)
    )
    return f"<nav>{buttons}</nav>" + "".join(figures)

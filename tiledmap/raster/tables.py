"""Small tables of numbers, as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

import numpy as np

from ..errors import InputError, UsageError, root_cause
from ..locations import extension, is_url, normalised
from .formats import open_source
from .netpbm import is_netpbm

_LARGEST_FILE = 4_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_table(location: str) -> np.ndarray:
    """From a text, .npy or single-band raster file."""
    path = normalised(location)
    if is_url(path) or path.startswith("/vsi") or Path(path).is_dir():
        return _raster(path)
    try:
        if Path(path).stat().st_size > _LARGEST_FILE:
            raise UsageError(
                f"{location} is too large for a kernel; check that it is the right file"
            )
        if extension(path) == ".npy":
            return np.atleast_2d(
                np.load(path, allow_pickle=False).astype(float, casting="same_kind")
            )
        content = Path(path).read_bytes()
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(f"cannot read {location} ({root_cause(error)}); save it again") from None
    text = _decode(content)
    if text is None or is_netpbm(content[:8]) or extension(path) in (".vrt", ".asc"):
        return _raster(path)
    return parse_table(text, location)


def _raster(location: str) -> np.ndarray:
    source = open_source(location)
    if len(source.info.bands) != 1 or source.info.bounds.area > _LARGEST_FILE:
        raise UsageError(f"{location} has several bands or is very large; give one small band")
    with source.open() as read:
        return read(source.info.bounds)[0].astype(float)


def _decode(content: bytes) -> str | None:
    """None if it is not text. Digits are the same in every code page."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return None if "\0" in text else text


def parse_table(text: str, name: str) -> np.ndarray:
    # A spreadsheet's #DIV/0! or #N/A is a cell that went wrong, not a comment.
    cleaned = re.sub(
        r"[\"'\[\]\x1a\ufeff]|#(?![A-Z/0]+[!?]|N/A).*|^sep=.", "", "\n".join(text.splitlines())
    )
    lines = cleaned.replace("\N{MINUS SIGN}", "-").split("\n")
    # Commas are decimal where something else parts the numbers, unless a point or ", " denies it.
    parted_otherwise = re.search(r";|\d[^\S\n]+[-+\d]", cleaned)
    decimal_commas = parted_otherwise and not re.search(r"\.|,\s|,\d+,", cleaned)
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        line = line.replace(",", ".") if decimal_commas else line
        if ";" in line.rstrip("; \t") and "," in line:
            raise UsageError(
                f"line {number} of {name} mixes commas and semicolons; use one notation"
            )
        cells = re.split(r"\s*[,;]\s*|\s+", line.strip().rstrip(",; \t"))
        if cells == [""]:
            continue
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError:
            raise UsageError(
                f"line {number} of {name} is not a row of numbers ({line.strip()[:30]!r}); "
                "correct it, or start it with #"
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise UsageError(
                f"line {number} of {name} has {len(rows[-1])} numbers where the first row has "
                f"{len(rows[0])}; make the rows equally long"
            )
    return np.array(rows)

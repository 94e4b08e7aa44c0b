"""Small tables of numbers, as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

import numpy as np

from ...errors import InputError, UsageError, root_cause
from ..storage.locations import extension, is_url, normalised
from .netpbm import is_netpbm
from .registry import open_source

_LARGEST_FILE = 4_000_000
_FAILED_CELL = r"#(?:[A-Z/0]+[!?]|N/A)"  # a spreadsheet's #DIV/0! or #N/A is not a comment
_NUMBER = r"[-+\N{MINUS SIGN}]?[\d.]+([eE][-+]?\d+)?"
_WORD = r"(?i)\(?(?!(nan|inf|infinity|na|n/a|null)\b)[^\W\d]"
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
            stored = np.load(path, allow_pickle=False)
            return np.atleast_2d(stored.astype(float, casting="same_kind"))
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


def _without_framing(lines: list[str]) -> list[str]:
    """Blank out a title and what lies around a code fence. Lines keep their numbers."""
    fences = [at for at, line in enumerate(lines) if line.lstrip().startswith(("```", "~~~"))]
    if len(fences) == 2:
        lines = [line * (fences[0] < at < fences[1]) for at, line in enumerate(lines)]
    first = next((at for at, line in enumerate(lines) if not _is_title(line)), 0)
    return [""] * first + lines[first:]


def _is_title(line: str) -> bool:
    """Words, as against a row of numbers of which some went wrong: that must not be dropped."""
    cells = [cell for cell in re.split(r"[\s,;\"'\[\]]+", line) if cell]
    numbers = sum(bool(re.fullmatch(_NUMBER, cell)) for cell in cells)
    words = sum(bool(re.match(_WORD, cell)) for cell in cells)
    is_comment = line.lstrip().startswith("#") and not re.search(_FAILED_CELL, line)
    return not cells or is_comment or words + bool(re.match(_WORD, cells[0])) > numbers


def parse_table(text: str, name: str) -> np.ndarray:
    table = "\n".join(_without_framing(text.splitlines()))
    cleaned = re.sub(rf"[\"'\[\]\x1a\ufeff]|(?!{_FAILED_CELL})#.*", "", table)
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

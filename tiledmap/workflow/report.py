"""What a run found and did."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass
from typing import Any

from ..redaction import redact
from ..version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Report:
    """The record of one run; `--report` writes `to_json()`.

    Attributes:
        method: The command's name.
        input, output: Locations without credentials; None for arrays.
        parameters: The method's options, estimated ones included; None stands for a default.
        flags: The command-line options that give the same pixels again.
        estimates: What was measured on the raster.
        counts: Tiles, tasks, samples, and what the method counted.
        timings: Seconds of `staging`, `estimating`, `restoring` and `writing`, and the `total`.
        diagnostics: Figures from inside a solver. Their names may change between releases.
        notes: The remarks that the command prints.
    """

    format_version: int = FORMAT_VERSION
    version: str = __version__
    method: str
    input: str | None
    output: str | None
    parameters: dict[str, Any]
    flags: str
    estimates: dict[str, Any]
    counts: dict[str, int]
    timings: dict[str, float]
    diagnostics: dict[str, int]
    notes: list[str]

    def to_json(self) -> str:
        return to_json(asdict(self))


def plain(value: Any) -> Any:
    """The value in JSON's types, with null for what is not finite, and without credentials."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return redact(value) if isinstance(value, str) else value


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2, ensure_ascii=False) + "\n"

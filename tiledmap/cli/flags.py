"""Command-line flags made from the fields of an options class."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import MISSING, fields
from typing import Any

import click

from ..options import flag_name


def flags_of(options: Any, only: Collection[str] | None = None) -> list[click.Parameter]:
    """Values stay text: the class parses them, so Python and the shell get the same errors."""
    flags: list[click.Parameter] = []
    for field in fields(options):
        if not field.metadata or (only is not None and field.name not in only):
            continue
        about, names = field.metadata, [flag_name(field.name)]
        if not about["metavar"]:
            flags.append(click.Option(names, is_flag=True, help=about["help"]))
            continue
        shown = "" if field.default in (None, (), MISSING) else f" Default: {field.default}."
        flags.append(
            click.Option(
                names,
                metavar=about["metavar"],
                multiple=about["repeat"],
                required=field.default is MISSING,
                help=about["help"] + shown,
            )
        )
    return flags


def values_for(options: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: given[field.name] for field in fields(options) if field.name in given}

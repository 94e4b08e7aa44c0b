"""Write docs/reference.md from the commands' help and the docstrings. A test keeps it current."""

import inspect
from collections import defaultdict
from dataclasses import fields
from pathlib import Path

import click

import tiledmap
from tiledmap.cli.commands import FILES_HELP
from tiledmap.cli.commands import tiledmap as commands
from tiledmap.workflow.run_options import RunOptions

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
SHARED = [field.name for field in fields(RunOptions) if field.metadata]
PAPERS = ("bitplane", "anneal", "sample", "deblur")
OPENING = f"""\
# Reference

Progress and remarks go to stderr. The exit status is 0, 1 for a run that failed or was interrupted,
and 2 for a wrong call.

{FILES_HELP}
"""
PYTHON = """\
## Python

The methods are the frozen dataclasses `Clean`, `BitPlane`, `Anneal`, `Sample` and `Deblur`. Their
fields are the commands' options, with `_` for `-`. Lists are sequences, and `co` may be a dict.

```python
import numpy as np

import tiledmap

report = tiledmap.restore("tiledmap-demo/damaged.tif", "cuts.tif", tiledmap.BitPlane(), tile=256)
print(report.flags)
pixels = tiledmap.restore_array(np.random.default_rng(0).normal(100, 5, (3, 64, 64)), workers=1)
```
"""
CLEAN = """\
### Clean

All fields are keywords, with the meanings and defaults of [the options](#tiledmap-clean-in-out).
`PerBand` is a number, or one for each band. `mask` also takes an array, `psf` a kernel, and
`between` two dates.

| Type | Fields |
|---|---|
{}
"""
ESTIMATES = """\
### A report's estimates

| Key | Holds |
|---|---|
| An option's name, such as `noise` or `sigma` | Its estimated value, if it was not given |
| `bands` | For each `band`: its `noise`, the `confidence` in that, any `runner_up`, `is_image`, \
`enlarged_by`, and the parameters of its noise |
| `stripes` | For each finding: its `kind` (`offsets`, `broken`, `dead`, `fading` or `banding`), \
`bands` and `degrees`; and any `period`, size `sigma`, number of `lines` or `fill_value` |
| `clouds` | For each `date`: the shares of its `pixels` that were `masked`, found to be \
`cloud` or `shadow`, distrusted as a `margin`, and `kept` |
| `periods` | For each `period`: its number of `dates`, and as `clear_dates` the sum of their \
clear shares |
| `planes`; `energy_by_round`, `least_energy`; `delta`, `lambda` | What `bitplane`, `sample` and \
`deblur` used or reached |
"""


def table(options):
    flags = [" ".join(filter(None, [option.opts[0], option.metavar])) for option in options]
    cells = [(f"`{flag}`", option.help) for flag, option in zip(flags, options, strict=True)]
    rows = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in cells]
    return "\n".join(["| Option | Meaning |", "|---|---|", *rows, ""]) if rows else ""


def command_section(name, command):
    options = [p for p in command.params if isinstance(p, click.Option)]
    arguments = [p.metavar or p.name.upper() for p in command.params if p not in options]
    text = inspect.cleandoc(command.help).removesuffix(FILES_HELP).strip()
    if name in PAPERS:
        text = f"{text.partition(chr(10))[0]} See [the method](papers.md#{name})."
    own = [option for option in options if option.name not in SHARED or name in ("compare", "demo")]
    return f"### tiledmap {' '.join([name, *arguments])}\n\n{text}\n\n{table(own)}"


def fields_section():
    """The options' table gives their meanings."""
    by_type = defaultdict(list)
    for field in fields(tiledmap.Clean):
        by_type[field.type.removesuffix(" | None").replace(" | ", " or ")].append(f"`{field.name}`")
    rows = [f"| `{kind}` | {', '.join(names)} |" for kind, names in by_type.items()]
    return CLEAN.format("\n".join(rows))


def python_section(name):
    text = inspect.getdoc(getattr(tiledmap, name))
    return f"### {name}\n\n```text\n{text}\n```\n"


def reference():
    shared = [p for p in commands.commands["clean"].params if p.name in SHARED]
    errors = [name for name in tiledmap.__all__ if name.endswith("Error")]
    names = ("restore", "restore_array", "restore_many", "estimate", "Report", "Batch", "Progress")
    return "\n".join(
        [
            OPENING,
            "## Options of every restoring command\n",
            "`estimate` takes those that concern no output.\n",
            table(shared),
            "## Commands\n",
            *(command_section(*item) for item in commands.commands.items()),
            PYTHON,
            fields_section(),
            *map(python_section, names),
            ESTIMATES,
            "### Errors\n\n| Class | Meaning |\n|---|---|",
            *(f"| `{name}` | {getattr(tiledmap, name).__doc__} |" for name in errors),
            "",
        ]
    )


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")

"""The commands."""

from __future__ import annotations

import inspect
import math
import re
from contextlib import ExitStack
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

import click

from ..errors import UsageError, for_shell
from ..methods import METHODS
from ..methods.base import Method
from ..methods.degrade import Degrade
from ..raster.storage.locations import extension, normalised
from ..redaction import redact
from ..version import __version__
from ..workflow.report import to_json
from ..workflow.run_options import ESTIMATE_OPTIONS, RunOptions
from .flags import flags_of, values_for

_JSON = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, message="%(prog)s %(version)s")
def tiledmap() -> None:
    """Clean satellite rasters of any size, by Bayesian inference on Markov random fields.

    Start with `tiledmap demo`, or with `tiledmap clean IN OUT`.
    """


FILES_HELP = """IN is a raster and OUT a .tif, .zarr, .png, .pgm, .ppm or .pbm. Or give several
rasters or a folder of them, and a folder as OUT: those already done there are skipped.
A zarr or netCDF cube with a time axis goes to a .zarr or a .nc. A downloaded product (Sentinel-2,
Landsat, HLS, OPERA RTC) or a file of STAC items is read as it came."""


def _restoring_command(method: type[Method]) -> click.Command:
    def run(paths: tuple[str, ...], **given: Any) -> int:
        if len(paths) < 2:
            raise click.UsageError("Missing argument 'OUT'")
        chosen, options = method(**values_for(method, given)), values_for(RunOptions, given)
        *sources, target = paths
        is_batch = _is_batch(sources, target) or chosen.how_to_read().copies
        return (_restore_many if is_batch else _restore_one)(sources, target, chosen, options)

    return click.Command(
        method.command,
        callback=run,
        params=[
            click.Argument(["paths"], nargs=-1, metavar="IN OUT"),
            *flags_of(method),
            *flags_of(RunOptions),
        ],
        help=f"{inspect.getdoc(method)}\n\n{FILES_HELP}",
    )


def _is_batch(sources: list[str], target: str) -> bool:
    from ..raster.formats.registry import WRITERS, is_folder_of_rasters

    if re.fullmatch(r"[\d.]+", target) and not all(Path(x).exists() or "://" in x for x in sources):
        raise UsageError(
            f"{target} is taken for OUT; write a list with commas, as in --bands 3,2,1"
        )
    if extension(target.rstrip("/")) in (*WRITERS, ".nc", ".nc4"):
        return False
    many = len(sources) > 1 or is_folder_of_rasters(normalised(sources[0]))
    return many or target.endswith("/") or Path(target).is_dir()


def _restore_one(sources: list[str], target: str, method: Method, options: dict[str, Any]) -> int:
    from ..api import restore

    report = restore(sources, target, method, **options)
    if not options["quiet"]:
        click.echo(f"Wrote {redact(target)} in {report.timings['total']:.1f} s.", err=True)
    return 0


def _restore_series(
    sources: list[str], target: str, method: Method, options: dict[str, Any]
) -> int:
    from ..api import restore_many

    report = next(iter(restore_many(sources, target, method, **options).restored.values()), None)
    if report and not options["quiet"]:
        counts, seconds = report.counts, report.timings["total"]
        dates = counts.get("dates_written", counts.get("dates", 1))
        written = f"{dates} {'period' if method.how_to_read().every else 'date'}{'s' * (dates > 1)}"
        click.echo(f"Wrote {written} to {redact(target)} in {seconds:.1f} s.", err=True)
    return 0


def _restore_many(sources: list[str], target: str, method: Method, options: dict[str, Any]) -> int:
    """Unlike `restore_many`, this never has all the reports in memory."""
    from ..workflow.batch import restore_all
    from ..workflow.ledger import Ledger

    if method.how_to_read().series:
        return _restore_series(sources, target, method, options)
    with ExitStack() as stack:
        how, ledger = RunOptions.of(options), Ledger(stack)
        restore_all(map(normalised, sources), normalised(target), method, how, ledger)
    if not options["quiet"]:
        click.echo("Wrote {}, skipped {}, failed {}.".format(*ledger.counts), err=True)
    for source, error in ledger.failed.items():
        cause = for_shell(error)
        click.echo(f"tiledmap: {cause if source in cause else f'{source}: {cause}'}", err=True)
    return int(bool(ledger.failed))


for _method in (*METHODS, Degrade):
    tiledmap.add_command(_restoring_command(_method))


@tiledmap.command(params=flags_of(RunOptions, ESTIMATE_OPTIONS))
@click.argument("source", metavar="IN")
@_JSON
def estimate(source: str, as_json: bool, **options: Any) -> None:
    """Say which noise each band has, how sure that is, and what to run.

    For bit errors and binary images it adds each bit plane's Ising β and error rate; --json has
    those for any integers of up to 16 bits.
    """
    from ..api import estimate

    found = estimate(source, **options)
    if as_json:
        click.echo(to_json(found), nl=False)
        return
    click.echo(f"{found['summary']}\n\n{_band_table(found['bands'])}\n\nRun: {found['command']}")
    planes = found["bit_planes"]["planes"] if found["bit_planes"] else []
    is_binary = (
        found["noise"] == "labels"
        and len({(x["band"], x["beta"]) for x in planes if x["beta"]}) == 1
    )
    if found["noise"] == "bitflip" or is_binary:
        click.echo("\nFor bitplane: Ising β / error rate of each plane, or - if it shows no order")
        click.echo(_plane_table(planes))


def _band_table(rows: list[dict[str, Any]]) -> str:
    """Neighbouring bands with one verdict share a line, which gives the least sure of them."""

    def verdict(row: dict[str, Any]) -> str:
        words = [row["noise"] if row["is_image"] else "not an image", row["sar_scale"]]
        words += [f"enlarged {row['enlarged_by']} times"] * (row["enlarged_by"] > 1)
        return ", ".join(filter(None, [*words, row["runner_up"] and f"or {row['runner_up']}"]))

    lines = [f"{'band':9} sure  verdict"]
    for words, run in groupby(rows, verdict):
        first, *rest = run
        bands = f"{first['band']}" + (f"-{rest[-1]['band']}" if rest else "")
        lines.append(f"{bands:9}{min(row['confidence'] for row in [first, *rest]):5.0%}  {words}")
    return "\n".join(lines)


def _plane_table(rows: list[dict[str, Any]]) -> str:
    bands = sorted({row["band"] for row in rows})[:6]  # --json has them all
    lines = {-1: "plane" + "".join(f"{f'band {band}':>16}" for band in bands)}
    for row in rows:
        if row["band"] in bands:
            cell = "-" if row["beta"] is None else f"{row['beta']:.3f} / {row['rate']:.4f}"
            lines[row["plane"]] = lines.get(row["plane"], f"{row['plane']:5}") + f"{cell:>16}"
    return "\n".join(lines.values())


@tiledmap.command()
@click.argument("reference")
@click.argument("other")
@_JSON
@click.option(
    "--picture",
    metavar="FILE.png",
    help="Draw both rasters and their difference; for large ones, their middle at full size too.",
)
@click.option("--overwrite", is_flag=True, help="Replace the picture if it exists.")
def compare(
    reference: str, other: str, as_json: bool, picture: str | None, overwrite: bool
) -> None:
    """Measure how far one raster is from another; for class maps, the share of wrong labels."""
    from ..workflow.comparison import compare

    found = compare(reference, other, picture, overwrite)
    if as_json:
        click.echo(to_json(asdict(found)), nl=False)
    elif found.psnr is None:
        click.echo("No pixel has data in both rasters.")
    else:
        if found.wrong_labels is None:
            psnr = "infinite" if math.isinf(found.psnr) else f"{found.psnr:.2f} dB"
            ssim = "needs 7 x 7 valid pixels" if found.ssim is None else f"{found.ssim:.4f}"
            click.echo(f"PSNR     {psnr} (peak {found.peak:g}, RMSE {found.rmse:.4g})")
            click.echo(f"SSIM     {ssim}")
        else:
            click.echo(f"Wrong    {found.wrong_labels:.2%} of the labels")
        share = found.changed_pixels / found.pixels
        click.echo(f"Changed  {found.changed_pixels:,} of {found.pixels:,} pixels ({share:.2%})")
        if found.samples_in_one_only:
            click.echo(f"Left out {found.samples_in_one_only:,} samples that only one raster has")


@tiledmap.command(params=flags_of(RunOptions, ("overwrite", "quiet")))
@click.argument("folder", default="tiledmap-demo")
def demo(folder: str, overwrite: bool, quiet: bool) -> None:
    """Make a scene, damage and restore it, and draw the result."""
    from .demo import run_demo

    run_demo(Path(folder), click.echo, overwrite=overwrite, quiet=quiet)

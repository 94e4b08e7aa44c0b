"""Run benchmarks one after another. Each figure is a ratio within its own run."""

import argparse
import ast
import importlib
import os
from pathlib import Path

# A part is a file in parts/, with a docstring for --help and a function main(bench).
PARTS = {path.stem: path for path in sorted(Path(__file__).with_name("parts").glob("[!_]*.py"))}
HEADLINES = ("clouds", "periods", "peers", "clean", "bitplane")


def summary(path):
    """The docstring's first line. The part is not imported, as its peer may not be installed."""
    return ast.get_docstring(ast.parse(path.read_text("utf-8"))).partition("\n")[0]


def make_parser():
    parser = argparse.ArgumentParser(
        prog="python scripts/benchmarks",
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:14}{summary(at)}" for name, at in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"default: {' '.join(HEADLINES)}")
    add("--scene", type=Path, help="a raster of unsigned integers; default: a made-up landscape")
    add("--quick", action="store_true", help="use tiny rasters, only to see that the parts run")
    return parser


def main():
    parser = make_parser()
    asked = parser.parse_args()
    if unknown := [part for part in asked.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]}; choose from {', '.join(PARTS)}")
    if asked.scene and not asked.scene.exists():
        parser.error(f"{asked.scene} does not exist; leave out --scene to use a made-up one")
    # The peers get one thread too. BLAS reads these when NumPy is first imported.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from benchmarking import Bench

    if asked.quick:
        print("With --quick the rasters are tiny, so the figures mean nothing.")
    for part in asked.parts or HEADLINES:
        importlib.import_module(f"parts.{part}").main(Bench(asked.scene, asked.quick))


if __name__ == "__main__":
    main()

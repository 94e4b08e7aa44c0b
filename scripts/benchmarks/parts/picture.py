"""What `--picture` adds to the time of a large scene and of a long series, and its page's size."""

from pathlib import Path

from benchmarking import show
from cloudy_cubes import write_cube
from whole_scenes import FOLDER, FULL, run, scene


def main(bench):
    home, side = Path(FOLDER.name), bench.side(2048)
    series = write_cube(bench, home / "in.zarr", 18, side, side), "--fill", "--mask", "scl"
    for name, words, output in (
        ("a whole scene", [scene(bench, "clean", FULL)], home / "out.tif"),
        ("a series", series, home / "out.zarr"),
    ):
        plain = run("clean", *words, output=output)[0]
        drawn = run("clean", *words, "--picture", home / "run.html", output=output)[0]
        size = f"{(home / 'run.html').stat().st_size / 1e6:.1f} MB"
        show(
            f"{name} in {plain:.0f} s, with a page of {size}",
            f"{drawn / plain - 1:+.0%}",
            "at most +10%",
        )

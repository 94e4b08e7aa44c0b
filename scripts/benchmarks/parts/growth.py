"""Memory and time as the raster grows tenfold. It needs about 6 GB of temporary files."""

from benchmarking import show
from whole_scenes import FULL, TENTH, run, scene


def main(bench):
    for command in ("clean", "bitplane"):
        run(command, scene(bench, command, 256))
        for layout, tiled in (("tiled", True), ("striped", False)):
            small, large = (
                run(command, "--workers", 2, scene(bench, command, side, tiled))
                for side in (TENTH, FULL)
            )
            name = f"{command}, {layout}"
            show(
                f"{name}, full scene in {large[0]:.0f} s: memory",
                f"{large[1] / 1e9:.2f} GB",
                "under 2 GB",
            )
            show(
                f"{name}, ten times the pixels: memory",
                f"{large[1] / small[1]:.2f}x",
                "at most 1.25x",
            )
            show(
                f"{name}, ten times the pixels: time", f"{large[0] / small[0]:.1f}x", "at most 11x"
            )
        peak = run(command, "--memory-limit", "600MB", scene(bench, command, TENTH))[1]
        show(
            f"{command}, memory under --memory-limit 600MB",
            f"{peak / 1e6:.0f} MB",
            "at most 600 MB",
        )

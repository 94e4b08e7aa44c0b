"""The memory that writing a cloud-optimised GeoTIFF takes, as the raster grows."""

from benchmarking import show
from whole_scenes import FULL, TENTH, run, scene


def main(bench):
    small, large = (
        run("clean", "--noise", "none", "--cog", scene(bench, "clean", side))[1]
        for side in (TENTH, FULL)
    )
    show(f"--cog, full scene in {large / 1e9:.2f} GB: over a tenth of it", f"{large / small:.2f}x")

"""A series of 30 and of 300 dates: time, memory, and the cost of a sample against one scene's."""

import rasterio
from benchmarking import show
from whole_scenes import FOLDER, run, scene

SIDE, BANDS, LIMIT = 256, 2, "1GB"
CASES = {
    "clouds": (("--noise", "clouds", "--pattern", "exact"), ("--fill", "--noise", "none")),
    "speckle": (
        ("--noise", "speckle", "--looks", 4),
        ("--noise", "speckle", "--sar-scale", "intensity"),
    ),
}


def clean_scene(bench):
    pixels, path = bench.pixels(SIDE)[:BANDS], f"{FOLDER.name}/scene.tif"
    place = {"crs": "EPSG:32612", "transform": rasterio.Affine(10, 0, 3e5, 0, -10, 4e6)}
    layout = (*pixels.shape[:0:-1], len(pixels))
    with rasterio.open(path, "w", "GTiff", *layout, dtype=pixels.dtype, **place) as target:
        target.write(pixels)
    return path, pixels.size


def main(bench):
    source, samples = clean_scene(bench)
    counts, side = (3, 6) if bench.quick else (30, 300), bench.side(SIDE)
    # The measures are one date alone, and one raster with as many samples as the short series.
    alone = {}
    for name, length in (("one date", side), ("as many samples", int(side * counts[0] ** 0.5))):
        report = run("clean", "--workers", 1, scene(bench, "clean", length, bands=BANDS))[2]
        alone[name] = report["timings"]["total"] / report["counts"]["valid_samples"]
    for name, (damage, remedy) in CASES.items():
        seconds = []
        for count in counts:
            dates, out = f"{FOLDER.name}/{name}-{count}", f"{FOLDER.name}/{name}-{count}-out"
            run("degrade", source, "--dates", count, *damage, output=dates)
            limits = "--workers", 1, "--memory-limit", LIMIT
            _, peak, report = run("clean", dates, "--series", *remedy, *limits, output=out)
            seconds.append(report["timings"]["total"])
            title = f"{name}, {count} dates in {seconds[-1]:.0f} s"
            show(f"{title}: memory", f"{peak / 1e6:.0f} MB", f"at most {LIMIT}")
            for against, cost in alone.items():
                ratio = seconds[-1] / (count * samples) / cost
                show(f"{title}: against {against}", f"{ratio:.2f}x", "at most 3x")
        show(f"{name}, ten times the dates: time", f"{seconds[1] / seconds[0]:.1f}x", "at most 11x")
